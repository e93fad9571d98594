"""Time and peak memory of the default call, beside its peers in the same run."""

import os
import signal
import subprocess
import sys
import time
import tracemalloc

import eofs
import numpy as np
import real_data
import rrcov
import xarray as xr
from common import best_seconds, duration, print_table, run_sections, seconds
from first_call import first_and_later_seconds

from covrobust import estimate_covariance, rolling_covariance, simulate

WINDOWS = 2000


def make_data(n, d):
    """Five factors plus unit noise; 5% of the rows get added noise of standard deviation 10."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((n, 5)) @ rng.standard_normal((5, d))
    for block in np.array_split(data, 20):
        block += rng.standard_normal(block.shape)
    bad = rng.choice(n, n // 20, replace=False)
    data[bad] += 10 * rng.standard_normal((bad.size, d))
    return data, np.isin(np.arange(n), bad)


def on_globe(values):
    _, rows, columns = values.shape
    coords = {"lat": np.linspace(-60, 60, rows), "lon": np.linspace(0, 240, columns)}
    return xr.DataArray(values, coords, ("time", "lat", "lon"))


def min_cov_det(data):
    from sklearn.covariance import MinCovDet

    MinCovDet(random_state=0).fit(data)


def robpy_fit(name, data):
    import robpy.covariance

    getattr(robpy.covariance, name)().fit(data)


def svd_seconds(data):
    """The thin SVD of whichever of X and Xᵀ is faster. For a large matrix, that is the tall one."""
    tall = data if len(data) > data.shape[1] else data.T
    both = [tall] if data.size > 2e7 else [tall, tall.T]
    return min(best_seconds(lambda x=x: np.linalg.svd(x, full_matrices=False)) for x in both)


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
    if elapsed < 10:
        elapsed = best_seconds(lambda: estimate_covariance(data), budget=5, most=20)
    return elapsed, f"{peak / data.nbytes:.1f}×"


def beside(own, theirs):
    if theirs > own:
        return duration(theirs), f"{theirs / own:,.{int(theirs < 10 * own)}f}× faster"
    return duration(theirs), f"{own / theirs:.2g}× as long"


def window_rows():
    returns = real_data.twenty_stocks()[-251 - WINDOWS :]
    ragged = returns.copy()
    for asset, listing in enumerate(range(300, len(returns), 300)):
        ragged.iloc[:listing, asset] = np.nan
    peer = best_seconds(lambda: min_cov_det(returns[-252:].to_numpy()))
    for label, data in (("", returns), (", ragged", ragged)):
        each = seconds(lambda data=data: rolling_covariance(data, window=252)) / WINDOWS
        yield (
            f"Daily windows of 252 × 20{label}, each",
            duration(each),
            "",
            "MinCovDet",
            *beside(each, peer),
        )


def main_rows():
    for (n, d), name, peer in (
        ((1000, 100), "MinCovDet", lambda data: best_seconds(lambda: min_cov_det(data))),
        ((500, 20_000), "thin SVD", svd_seconds),
        ((1_000_000, 50), "np.cov", lambda data: best_seconds(lambda: np.cov(data.T))),
        ((5000, 20_000), "thin SVD", svd_seconds),
    ):
        data, bad = make_data(n, d)
        own, memory = measure(data, bad)
        yield f"{n:,} × {d:,}", duration(own), memory, name, *beside(own, peer(data))
    data, bad = make_data(500, 20_000)
    (own, memory), peer = measure(on_globe(data.reshape(500, 100, 200)), bad), svd_seconds(data)
    yield "500 × 20,000 with places", duration(own), memory, "thin SVD", *beside(own, peer)
    few, more = (measure(*make_data(500, d))[0] for d in (12, 15))
    yield "500 × 12", duration(few), "", "its own 500 × 15", *beside(few, more)
    own, theirs = eofs.timed(500, 20_000)
    yield "Ten EOFs of 500 × 20,000", duration(own), "", "xeofs", *beside(own, theirs)
    yield from window_rows()
    data = simulate.paper_experiment()["data"]
    own = best_seconds(
        lambda: estimate_covariance(data, lambda1=3, lambda2=1, refit=False), most=50
    )
    yield (
        "The paper's call at 100 × 200",
        duration(own),
        "",
        "thin SVD",
        *beside(own, svd_seconds(data.values)),
    )


def main_table(_):
    header = ["work", "covrobust", "peak memory / data", "peer", "peer's time", "covrobust is"]
    print_table("Beside peers", header, main_rows())


def field_rows():
    from scipy.ndimage import gaussian_filter

    for side in (100, 158, 224, 317):
        noise = np.random.default_rng(0).standard_normal((2, 60, side, 2 * side))
        values = gaussian_filter(noise[0], (0, 3, 3)) + 0.003 * noise[1]
        field = on_globe(values)
        estimate_covariance(field[:, :40, :40])  # so that compiling is not counted
        tracemalloc.start()
        began = time.perf_counter()
        model = estimate_covariance(field).diagnostics.residual_model
        own, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        memory, peer = f"{peak / values.nbytes:.1f}×", svd_seconds(values.reshape(60, -1))
        yield f"60 × {values[0].size:,}", model, duration(own), memory, *beside(own, peer)


def with_places(_):
    header = [
        "smooth field",
        "model",
        "covrobust",
        "peak memory / data",
        "thin SVD",
        "covrobust is",
    ]
    print_table("With places", header, field_rows())


def robust_rows():
    data, bad = make_data(1000, 100)
    own = measure(data, bad)[0]
    for name in rrcov.CALLS if rrcov.version() else ():
        yield f"rrcov {rrcov.version()} {name}", *beside(own, rrcov.best_seconds(name, data))
    for name in ("FastMCD", "OGK", "WrappingCovariance"):
        yield f"robpy {name}", *beside(own, best_seconds(lambda name=name: robpy_fit(name, data)))


def robust_peers(_):
    print_table("Robust estimators at 1,000 × 100", ["peer", "time", "covrobust is"], robust_rows())
    if not rrcov.version():
        print("\nR's rrcov was not found. On Debian, it is the package r-cran-rrcov.")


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
    first, later = first_and_later_seconds()
    yield "import and fit of 300 × 20 with heavy tails, after installing", duration(first)
    yield "the same in a later process", duration(later)
    clipped = interrupt_delay((10_000, 200), "lambda2=1e-3, refit=False", 3)
    yield "from Ctrl-C to exit, in the kernels (10,000 × 200)", duration(clipped)
    yield (
        "from Ctrl-C to exit, in LAPACK (5,000 × 10,000)",
        duration(interrupt_delay((5000, 10_000), "", 2)),
    )


def crossover(_):
    header = ["n × d", "pgd", "spgd", "spgd's distance from pgd"]
    print_table("Where auto switches, with refit=False", header, solver_crossover())


def starting(_):
    print_table("Start-up and interruption", ["what", "time"], start_up())


if __name__ == "__main__":
    sections = [main_table, with_places, robust_peers, crossover, starting]
    run_sections(__doc__, sections, "numba", "scikit-learn", "robpy", "xeofs", one_thread=False)
