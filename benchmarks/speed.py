"""Time and peak memory of the default call, beside its peers in the same run."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
from common import best_seconds, duration, print_machine, print_table, seconds

from covrobust import estimate_covariance


def make_data(n, d):
    """Five factors plus unit noise; 5% of the rows get added noise of standard deviation 10."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((n, 5)) @ rng.standard_normal((5, d))
    for block in np.array_split(data, 20):
        block += rng.standard_normal(block.shape)
    bad = rng.choice(n, n // 20, replace=False)
    data[bad] += 10 * rng.standard_normal((bad.size, d))
    return data, np.isin(np.arange(n), bad)


def min_cov_det(data):
    from sklearn.covariance import MinCovDet

    MinCovDet(random_state=0).fit(data)


def robpy_estimator(name):
    def fit(data):
        import robpy.covariance

        getattr(robpy.covariance, name)().fit(data)

    return fit


def thin_svd(data):
    # LAPACK is faster on the tall orientation.
    np.linalg.svd(data if len(data) > data.shape[1] else data.T, full_matrices=False)


PEERS = {
    "MinCovDet": min_cov_det,
    "robpy OGK": robpy_estimator("OGK"),
    "robpy DetMCD": robpy_estimator("DetMCD"),
    "robpy FastMCD": robpy_estimator("FastMCD"),
    "robpy Wrapping": robpy_estimator("WrappingCovariance"),
    "thin SVD": thin_svd,
    "np.cov": lambda data: np.cov(data.T),
}
CASES = {
    (1000, 100): ["MinCovDet", "robpy OGK", "robpy DetMCD", "robpy FastMCD", "robpy Wrapping"],
    (5000, 50): ["MinCovDet"],
    (2500, 500): ["thin SVD"],
    (500, 20_000): ["thin SVD"],
    (1_000_000, 50): ["np.cov"],
}


def measure(data, bad):
    """Seconds, and the peak of what the call allocates over the size of the data."""
    estimate_covariance(data[:200, :200], refit=False)  # so that first imports are not counted
    tracemalloc.start()
    began = time.perf_counter()
    result = estimate_covariance(data)
    elapsed = time.perf_counter() - began
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if not result.diagnostics.converged or (result.is_outlier.values != bad).mean() > 1e-3:
        raise SystemExit(f"The fit at {data.shape} is wrong, so its time means nothing.")
    if elapsed < 5:
        elapsed = best_seconds(lambda: estimate_covariance(data), most=20)
    return elapsed, peak / data.nbytes


def beside_peers(measured):
    for (n, d), peers in CASES.items():
        data, bad = make_data(n, d)
        ours, memory = measured[n, d] = measure(data, bad)
        for peer in peers:
            theirs = best_seconds(lambda peer=peer, data=data: PEERS[peer](data), most=20)
            ratio = (
                f"{theirs / ours:,.{int(theirs < 10 * ours)}f}× faster"
                if theirs > ours
                else f"{ours / theirs:.2g}× as long"
            )
            yield f"{n:,} × {d:,}", duration(ours), f"{memory:.1f}×", peer, duration(theirs), ratio


def growth(measured):
    for (n, d), (before, _) in measured.items():
        grown = [measure(*make_data(*shape)) for shape in ((10 * n, d), (n, 10 * d))]
        yield (
            f"{n:,} × {d:,}",
            *(
                cell
                for after, memory in grown
                for cell in (f"{duration(after)} ({after / before:.1f}×)", f"{memory:.1f}×")
            ),
        )


def solver_crossover():
    """With the refit off, the outliers' pairs must all be visited, which is what costs."""
    for n in (1000, 3000, 10_000, 30_000):
        data, _ = make_data(n, 50)

        def fit(solver, data=data):
            return estimate_covariance(data, solver=solver, refit=False).low_rank.values

        exact = fit("pgd")
        error = np.linalg.norm(fit("spgd") - exact) / np.linalg.norm(exact)
        times = (seconds(lambda solver=solver: fit(solver)) for solver in ("pgd", "spgd"))
        yield f"{n:,} × 50", *map(duration, times), f"{error:.2%}"


def timed_in_new_process(setup, statement, **environment):
    code = f"from time import time\n{setup}\nt = time()\n{statement}\nprint(time() - t)"
    return float(
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    )


def interrupt_delay(shape, options, wait):
    code = f"""
import numpy, covrobust
data = numpy.random.default_rng(0).normal(size={shape})
covrobust.estimate_covariance(data[:50, :50], lambda2=0.1, refit=False)
print(flush=True)
covrobust.estimate_covariance(data, {options})
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    def restore_ctrl_c():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        [sys.executable, "-c", code], preexec_fn=restore_ctrl_c, **pipes
    ) as child:
        child.stdout.readline()
        time.sleep(wait)
        began = time.perf_counter()
        child.send_signal(signal.SIGINT)
        if "KeyboardInterrupt" not in child.communicate()[1]:
            raise SystemExit("The long fit was not the one that Ctrl-C ended.")
        return time.perf_counter() - began


def start_up():
    imports = [timed_in_new_process("import xarray", "import covrobust") for _ in range(5)]
    yield "`import covrobust` after `import xarray`", duration(min(imports))
    setup = "import covrobust\ndata = covrobust.simulate.paper_experiment()['data']"
    with tempfile.TemporaryDirectory() as cache:
        for label in ("compiling the kernels", "with the kernels cached"):
            call = "covrobust.estimate_covariance(data, refit=False)"
            yield (
                f"first call, {label}",
                duration(timed_in_new_process(setup, call, NUMBA_CACHE_DIR=cache)),
            )
    clipped = interrupt_delay((10_000, 200), "lambda2=1e-3, refit=False", 3)
    yield "from Ctrl-C to exit, in the kernels (10,000 × 200)", duration(clipped)
    yield (
        "from Ctrl-C to exit, in LAPACK (5,000 × 10,000)",
        duration(interrupt_delay((5000, 10_000), "", 2)),
    )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")  # the peers are talkative
    print_machine("numpy", "numba", "scikit-learn", "robpy")
    measured = {}
    header = ["n × d", "covrobust", "peak memory / data", "peer", "peer's time", "covrobust is"]
    print_table("Beside peers", header, beside_peers(measured))
    header = ["from n × d", "time at 10× n", "memory / data", "time at 10× d", "memory / data"]
    print_table("Growth", header, growth(measured))
    header = ["n × d", "pgd", "spgd", "spgd's distance from pgd"]
    print_table("Where auto switches, with refit=False", header, solver_crossover())
    print_table("Start-up and interruption", ["what", "time"], start_up())
