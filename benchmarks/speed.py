"""Time and peak memory, each beside a peer in the same run."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import catalogue
import numpy as np
import real_data
import xarray as xr
from common import best_seconds, duration, geometric_mean, print_table, run_sections, seconds
from solvers import dense_gradient, rank_one, reference
from threadpoolctl import threadpool_limits

from covrobust import estimate_covariance, forecast_covariance, rolling_covariance

WINDOWS = 300
# The time counts the import of covrobust, and all that the call imports or compiles.
FIRST_CALL = """
import time, numpy as np
rng = np.random.default_rng(0)
data = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 20)) + rng.normal(size=(300, 20))
data /= np.sqrt(rng.chisquare(3, size=(300, 1)) / 3)
began = time.perf_counter()
import covrobust
covrobust.estimate_covariance(data)
print(time.perf_counter() - began)
"""
# Unlike getrusage, VmHWM omits the parent's peak.
BACKTEST = """
import pathlib, numpy as np, covrobust
rng = np.random.default_rng(0)
loadings = rng.normal(size=(10, 500)) * 0.3 + np.eye(10, 1)
returns = rng.normal(size=(5000, 10)) @ loadings + rng.normal(size=(5000, 500))
returns *= rng.uniform(0.5, 2, 500)
covrobust.forecast_covariance(returns).backtest(np.ones(500))
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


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


def thin_svd(data):
    """Of whichever of X and Xᵀ is tall, which is the faster."""
    np.linalg.svd(data if len(data) > data.shape[1] else data.T, full_matrices=False)


def min_cov_det(data):
    from sklearn.covariance import MinCovDet

    MinCovDet(random_state=0).fit(data)


def robpy_fit(name, data):
    import robpy.covariance

    getattr(robpy.covariance, name)().fit(data)


def measure(data, bad):
    """Seconds, and the peak of what the call allocates over the size of the data."""
    estimate_covariance(data[:200, :200], refit=False)  # so that first imports are not counted
    tracemalloc.start()
    result = estimate_covariance(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if not result.diagnostics.converged or (result.is_outlier.values != bad).mean() > 1e-3:
        raise SystemExit(f"The fit at {data.shape} is wrong, so its time means nothing.")
    elapsed = best_seconds(lambda: estimate_covariance(data), budget=5, most=20)
    return elapsed, f"{peak / data.nbytes:.1f}×"


def beside(own, theirs):
    if theirs > own:
        return duration(theirs), f"{theirs / own:,.{int(theirs < 10 * own)}f}× faster"
    return duration(theirs), f"{own / theirs:.{int(own < 10 * theirs)}f}× as long"


def field_rows(folder):
    ratios = []
    for name, load in catalogue.fields(folder).items():
        field = load()
        estimate_covariance(field)
        own = seconds(lambda field=field: estimate_covariance(field), budget=1.5)
        rows = field.values.reshape(len(field), -1)
        rows = np.nan_to_num(rows[:, ~np.isnan(rows).all(axis=0)])
        ratios.append(own / seconds(lambda rows=rows: thin_svd(rows)))
        yield name, "{:,} × {:,}".format(*rows.shape), duration(own), f"{ratios[-1]:.0f}×"
    yield "geometric mean", "", "", f"{geometric_mean(ratios):.0f}×"


def real_fields(folder):
    header = ["data", "n × d", "covrobust", "over a thin SVD"]
    with threadpool_limits(1):
        print_table("Real fields, on one thread", header, field_rows(folder))


def peer_rows():
    robust = {"MinCovDet": min_cov_det} | {
        f"robpy {name}": lambda data, name=name: robpy_fit(name, data)
        for name in ("FastMCD", "OGK", "WrappingCovariance")
    }
    for (n, d), has_places, peers in (
        ((1000, 100), False, robust),
        ((500, 20_000), False, {"thin SVD": thin_svd}),
        ((500, 20_000), True, {"thin SVD": thin_svd}),
        ((1_000_000, 50), False, {"np.cov": lambda data: np.cov(data.T)}),
    ):
        data, bad = make_data(n, d)
        own, memory = measure(on_globe(data.reshape(n, 100, -1)) if has_places else data, bad)
        label = f"{n:,} × {d:,}" + " with places" * has_places
        for name, peer in peers.items():
            theirs = best_seconds(lambda peer=peer, data=data: peer(data))
            yield label, duration(own), memory, name, *beside(own, theirs)
    returns = real_data.twenty_stocks()[-251 - WINDOWS :]
    own = seconds(lambda: rolling_covariance(returns, window=252)) / WINDOWS
    theirs = best_seconds(lambda: min_cov_det(returns[-252:].to_numpy()))
    yield "Daily windows of 252 × 20, each", duration(own), "", "MinCovDet", *beside(own, theirs)


def beside_peers(_):
    header = ["work", "covrobust", "peak memory / data", "peer", "peer's time", "covrobust is"]
    print_table("Beside peers", header, peer_rows())


def printed_by(program, **environment):
    command = [sys.executable, "-W", "ignore", "-c", program]
    return float(subprocess.check_output(command, env=os.environ | environment))


def first_call(_):
    with tempfile.TemporaryDirectory() as cache:
        times = [printed_by(FIRST_CALL, NUMBA_CACHE_DIR=cache) for _ in range(2)]
    header = ["with an empty numba cache", "in the next process"]
    print_table("Import and fit of 300 × 20 with heavy tails", header, [map(duration, times)])


def optimiser_rows(count):
    import cvxpy as cp

    rng, w, weights = np.random.default_rng(0), cp.Variable(count), []
    loadings = rng.normal(size=(10, count)) * 0.3 + np.eye(10, 1)
    returns = rng.normal(size=(60, 10)) @ loadings + rng.normal(size=(60, count))
    estimate = forecast_covariance(returns * rng.uniform(0.5, 2, count)).estimate
    form = estimate.factor_form()
    common = cp.sum_squares(form.loadings.values.T @ w)
    for name, risk in (
        ("dense", cp.quad_form(w, cp.psd_wrap(estimate.covariance.values))),
        ("`factor_form`", common + form.specific_variance.values @ w**2),
    ):
        problem, began = cp.Problem(cp.Minimize(risk), [w.sum() == 1, w >= 0]), time.perf_counter()
        problem.solve("CLARABEL")
        elapsed, weights = time.perf_counter() - began, [*weights, w.value]
        difference = abs(w.value - weights[0]).max()
        yield name, duration(elapsed), f"{problem.value:.8g}", f"{difference:.0e}"


def risk(_):
    header = ["form", "time", "optimum", "largest difference in weights"]
    print_table("Long-only minimum variance of 2,000 assets", header, optimiser_rows(2000))
    began = time.perf_counter()
    peak = 1024 * printed_by(BACKTEST, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    row = f"{peak / 1e6:.0f} MB", duration(time.perf_counter() - began)
    title = "A forecast and its backtest of 500 assets over 5,000 days, on one thread"
    print_table(title, ["peak memory of the process", "time"], [row])


if __name__ == "__main__":
    sections = [real_fields, beside_peers, first_call, risk, dense_gradient, reference, rank_one]
    run_sections(__doc__, sections, "numba", "scikit-learn", "robpy", one_thread=False)
