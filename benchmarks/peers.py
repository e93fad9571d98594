"""The other estimators, fillers and forecasters, and a cache for the slow ones."""

import contextlib
import hashlib
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from skfolio.moments import DenoiseCovariance, EWCovariance, RegimeAdjustedEWCovariance
from sklearn.covariance import LedoitWolf, MinCovDet, graphical_lasso

from covrobust import estimate_covariance

# Delete this folder to run the slow peers again, as after a change to them.
CACHE = Path(os.environ.get("PEER_CACHE", "build/peers"))
MOST_FOR_LASSO = 200
LASSO_PENALTIES = (0.2, 0.06, 0.02)
NEAREST, POWER = 8, 2
MOST_MODES = 30
# pydineof needs seven more rows than modes.
FEWEST_FOR_DINEOF = 7
# The experts for stocks in Johansson, Ogut, Pelger, Schmelzer and Boyd, "A Simple Method for
# Predicting Covariance Matrices of Financial Returns": half-lives of volatility and correlation.
PAIRS = [(10, 21), (21, 63), (63, 125), (125, 250), (250, 500)]


def cached(name, compute, *inputs):
    """The arrays that `compute()` gives, kept under its name and the values that it depends on."""
    digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in inputs)).hexdigest()
    if not (file := CACHE / f"{name}-{digest[:16]}.npz").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(file, *compute())
    return tuple(np.load(file).values())


# Estimators, as functions from samples × features to a matrix.


def ours(data, **options):
    return estimate_covariance(data, **options).covariance.values


def ledoit_wolf(data):
    return LedoitWolf(store_precision=False).fit(data).covariance_


def qis(data):
    """From Ledoit and Wolf's *Quadratic Shrinkage for Large Covariance Matrices* (2022)."""
    freedom, d = len(data) - 1, data.shape[1]
    values, vectors = np.linalg.eigh(np.cov(data.T))
    concentration = d / freedom
    # Anomalies and running means have fewer positive eigenvalues than their shape suggests.
    rank = min(freedom, np.count_nonzero(values > 1e-12 * values[-1]))
    inverses = 1 / values[-rank:]
    bandwidth = min(concentration, 1 / concentration) ** 0.7 / d**0.35
    # The smoothed Stein shrinker and its conjugate, as one complex function.
    kernel = inverses / (inverses - inverses[:, None] - 1j * bandwidth * inverses)
    stein = kernel.mean(axis=1)
    share = min(concentration, 1.0)
    shrunk = 1 / (inverses * np.abs(1 - share + share * stein) ** 2)
    if rank < d:
        shrunk = np.r_[np.full(d - rank, 1 / ((d / rank - 1) * inverses.mean())), shrunk]
    return (vectors * shrunk * values.sum() / shrunk.sum()) @ vectors.T


def min_cov_det(data):
    return cached("MinCovDet", lambda: [MinCovDet(random_state=0).fit(data).covariance_], data)[0]


def cell_mcd(data):
    from robpy.covariance import CellMCD

    return cached("cellMCD", lambda: [CellMCD().fit(data).covariance_], data)[0]


def after_ddc(data):
    """DDC only replaces values, so the best peer on clean data follows it."""
    from robpy.outliers import DDC

    frame = pd.DataFrame(data)
    return qis(cached("DDC", lambda: [DDC().fit(frame).impute(frame)], data)[0])


ESTIMATORS = {
    "covrobust": ours,
    "Ledoit-Wolf": ledoit_wolf,
    "QIS": qis,
    "skfolio denoising": lambda data: DenoiseCovariance().fit(data).covariance_,
    "MinCovDet": min_cov_det,
}


def can_run(name, shape):
    return name != "MinCovDet" or shape[0] > shape[1]


# Held-out losses. The taper and the lasso are tuned on the very samples that judge them.


def gaspari_cohn(r):
    """Their fifth-order function of distance over length, which is 0 from r = 2 on."""
    r = np.minimum(r, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, far)


def dense_loss(covariance, deviations):
    """As `laws.held_out_loss`, and infinite if the matrix is singular."""
    try:
        lower = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.inf
    seen, filled = ~np.isnan(deviations), np.nan_to_num(deviations)
    if not seen.all():
        precision = np.linalg.inv(covariance)
        for row, gaps in zip(filled, ~seen, strict=True):
            row[gaps] = -np.linalg.solve(precision[np.ix_(gaps, gaps)], precision[gaps] @ row)
    distance = (solve_triangular(lower, filled.T, lower=True) ** 2).sum() / seen.sum()
    return distance + 2 * np.log(np.diag(lower)).mean()


def best_taper(sample, points, deviations):
    """Lengths halve from twice the region's, until the loss has clearly passed its least."""
    apart, losses = cdist(points, points), []
    for length in 2 * apart.max() / 2 ** np.arange(12):
        losses.append(dense_loss(sample * gaspari_cohn(apart / length), deviations))
        if losses[-1] > min(losses) + 0.1:
            break
    return min(losses)


def best_lasso(sample, deviations):
    scales, losses = np.outer(*[np.sqrt(np.diag(sample))] * 2), [np.inf]
    for penalty in LASSO_PENALTIES:
        try:
            fitted = graphical_lasso(sample / scales, penalty, max_iter=50)[0]
        except FloatingPointError:  # it gives up on ill-conditioned data
            continue
        losses.append(dense_loss(fitted * scales, deviations))
    return min(losses)


def held_out_losses(training, test, points):
    """Each peer's loss, or infinity where it cannot run. Gaps get the feature's mean."""
    mean = np.nanmean(training, axis=0)
    rows, deviations = np.nan_to_num(training - mean), test - mean
    sample = np.cov(rows.T)
    return [
        dense_loss(ledoit_wolf(rows), deviations),
        dense_loss(qis(rows), deviations),
        np.inf if points is None else best_taper(sample, points, deviations),
        best_lasso(sample, deviations) if len(mean) <= MOST_FOR_LASSO else np.inf,
    ]


HELD_OUT = ["Ledoit-Wolf", "QIS", "taper", "lasso"]


# Fillers take samples × features, and give them back without gaps.


def inverse_distance(rows, points, centre):
    """Weights the nearest values of the same sample, as departures from `centre`."""
    filled = rows - centre
    for row in filled:
        gaps = np.isnan(row)
        if gaps.all():
            row[:] = 0
        elif gaps.any():
            ranks = np.arange(1, min(NEAREST, (~gaps).sum()) + 1)
            apart, nearest = KDTree(points[~gaps]).query(points[gaps], ranks)
            weights = np.maximum(apart, 1e-9) ** -POWER
            row[gaps] = (weights * row[~gaps][nearest]).sum(axis=1) / weights.sum(axis=1)
    return filled + centre


def dineof(rows, centre):
    """pydineof, which picks its rank by cross-validation. It works on logarithms, so it is given
    the exponential, and its filter in time is off, since that is set for daily steps.
    """
    from pydineof import run_2D

    if len(rows) > 2 * rows.shape[1] > 4 * MOST_MODES or len(rows) > 2000:
        # It decomposes a samples × samples matrix. The method is the same for the transpose.
        return dineof((rows - centre).T, 0.0).T + centre
    scale = 3 * np.nanstd(rows - centre)
    field = xr.DataArray(np.exp((rows - centre) / scale)[..., None], dims=("time", "y", "x"))
    modes = min(MOST_MODES, len(rows) - FEWEST_FOR_DINEOF, rows.shape[1] - 1)
    options = {"nev": modes, "ncv": min(2 * modes + 6, len(rows) - 1), "numit": 0, "seed": 0}
    with contextlib.redirect_stdout(io.StringIO()):
        filled = run_2D(field.assign_coords(time=np.arange(len(rows))), rec=False, **options)
    return np.log(filled.values[..., 0].astype(float)) * scale + centre


# A forecaster yields, for each row from `start` on, its covariance from the rows before it.


def online(estimator, returns, start):
    values = returns.to_numpy()
    estimator.partial_fit(values[: start - 1])
    for row in range(start - 1, len(values) - 1):
        yield estimator.partial_fit(values[row : row + 1]).covariance_


def combined(returns, start):
    """CM-IEWMA. Where its solver fails, the day before's forecast stands."""
    from cvx.covariance.combination import from_ewmas

    # It is not free of units, and its solver does best near 1.
    unit = np.median(np.abs(returns))
    scaled, size = returns.reset_index(drop=True) / unit, returns.shape[1]
    # A capped variance that starts at 0 stays there.
    first = (scaled != 0).all(axis=1).idxmax()
    experts = from_ewmas(scaled[first:], PAIRS, 20, 3 * size, clip_at=4.2)
    latest = None
    for result in experts.solve(window=10, times=range(start - 1, len(returns) - 1)):
        latest = latest if result is None else result.covariance.to_numpy() * unit**2
        yield latest


FORECASTERS = {
    "EW": lambda *arguments: online(EWCovariance(), *arguments),
    "RegimeAdjustedEW": lambda *arguments: online(RegimeAdjustedEWCovariance(), *arguments),
    "CM-IEWMA": combined,
}


def filtered_history(returns, starts, horizon, level=0.99, decay=0.94):
    """One series' value at risk from each start, by historical simulation under an EWMA."""
    variances = pd.Series(returns**2).ewm(alpha=1 - decay).mean().shift().to_numpy()
    shocks, rng = returns / np.sqrt(variances), np.random.default_rng(0)
    for start in starts:
        past = shocks[max(start - 1000, 20) : start]
        paths = past[None] if horizon == 1 else rng.choice(past, (horizon, 10_000))
        variance, total = variances[start], 0.0
        for shock in paths:
            total = total + np.sqrt(variance) * shock
            variance = variance * (decay + (1 - decay) * shock**2)
        yield -np.quantile(total, 1 - level)
