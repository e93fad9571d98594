"""Outlier scores: each row's squared distance from the fit to the other good rows, over a cut-off.

A score above 1 marks an outlier. The good rows are grown from a core (see `unmasking`) until they
are exactly those that score at most 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..linalg.points import Points
from ..linalg.spectral import squared_norms
from .scaling import mad, medians, subsample
from .unmasking import principal_core, searched_cores

# With more samples than this per feature, the full covariance is also used as a metric.
_SAMPLES_PER_FEATURE = 5
# A ridge leaves the other metric this many degrees of freedom, so that a mass of weak directions
# cannot drown an outlier along a strong one.
_RIDGE_FREEDOM = 30
# Clean Gaussian data should rarely lose any row. Under heavy tails that would take a cut-off too
# wide to catch anything, so there the chance per row has a lower limit.
_FALSE_ALARMS_PER_FIT = 0.05
_FALSE_ALARM_RANGE = (3e-4, 1e-3)
# Student's degrees of freedom, from Gaussian down to where the paper's fourth moments end.
_TAILS = np.concatenate([[1e4], np.geomspace(200, 4, 24)])
_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class _Metric:
    """Squared distances ‖(x − mean)·whitener‖², and about how many directions they weigh."""

    mean: Array
    whitener: Array
    freedom: float
    log_volume: float

    def distances(self, rows: Array) -> Array:
        return squared_norms((rows - self.mean) @ self.whitener)


@dataclass(frozen=True, eq=False)
class _Screen:
    metrics: list[_Metric]
    cutoffs: list[float]
    scores: Array

    def score(self, rows: Array, missing_share: Array) -> Array:
        pairs = zip(self.metrics, self.cutoffs, strict=True)
        return np.max(
            [(m.distances(rows) + m.freedom * missing_share) / c for m, c in pairs], axis=0
        )


def outlier_scores(
    points: Points, n_features: int, seed: int, missing_share: Array, gap_covariance: Array | None
) -> Array:
    """Scores for all points.

    Imputed cells lie exactly on the model. `missing_share` (per row) and `gap_covariance` (in the
    points' coordinates) put back the scatter that they lack.
    """
    n = points.rows.shape[0]
    chosen = subsample(n, seed)
    # A mass of rows exactly on the centre, as in dry-season rainfall, would be the whole core.
    chosen = chosen[points.squared_radii[chosen] > 0]
    if chosen.size < 3:
        return np.zeros(n)
    rows = points.rows.take(chosen)
    full = chosen.size > _SAMPLES_PER_FEATURE * n_features
    floor = np.zeros((rows.shape[1],) * 2) if gap_covariance is None else gap_covariance
    cores = [principal_core(rows, n_features)]
    if full:
        floor = floor + np.diag(_tie_variances(rows))
        cores += searched_cores(rows, floor, seed)
    screens = [_grow(rows, core, floor, full, missing_share[chosen], n) for core in cores]
    screen = min(screens, key=lambda screen: screen.metrics[-1].log_volume)
    scores = np.zeros(n)
    if chosen.size < np.count_nonzero(points.squared_radii):
        scores = points.rows.concatenate(screen.score, (missing_share,))
        scores[points.squared_radii == 0] = 0.0
    scores[chosen] = screen.scores
    return scores


def _tie_variances(rows: Array) -> Array:
    """Added variance, so that a discrete feature that is constant on a core excludes no row."""
    deviations = rows - medians(rows)
    tied = deviations == 0
    share = np.maximum(tied.sum(axis=0) - 1, 0) / len(rows)
    variances = np.nan_to_num(mad(np.where(tied, np.nan, deviations)) ** 2) * (share**2 + 1e-8)
    return np.where(variances > 0, variances, np.median(squared_norms(rows)))


def _grow(
    rows: Array, kept: Array, floor: Array, full: bool, missing_share: Array, n: int
) -> _Screen:
    seen = set()
    for _ in range(_MOST_ROUNDS):
        seen.add(kept.tobytes())
        count = int(kept.sum())
        metrics = _fit_metrics(rows[kept], floor, full)
        scores, cutoffs = np.zeros(len(rows)), []
        for metric in metrics:
            distances = metric.distances(rows)
            distances[kept] = _leave_one_out(distances[kept], count)
            distances += metric.freedom * missing_share
            cutoffs.append(_cutoff(distances, metric.freedom, count, n))
            scores = np.maximum(scores, distances / cutoffs[-1])
        kept = scores <= 1
        if kept.tobytes() in seen:
            break
    return _Screen(metrics, cutoffs, scores)


def _fit_metrics(rows: Array, floor: Array, full: bool) -> list[_Metric]:
    mean = rows.mean(axis=0)
    centred = rows - mean
    covariance = centred.T @ centred / (len(rows) - 1) + floor
    metrics = []
    if not full or rows.shape[1] > _RIDGE_FREEDOM:
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, 0.0)
        ridge = _ridge(values, min(_RIDGE_FREEDOM, (len(rows) - 1) / _SAMPLES_PER_FEATURE))
        metrics.append(
            _Metric(mean, vectors / np.sqrt(values + ridge), (values / (values + ridge)).sum(), 0.0)
        )
    if full:
        factor = np.linalg.cholesky(covariance + np.diag(np.diag(covariance)) * 1e-10)
        metric = _Metric(
            mean, np.linalg.inv(factor).T, rows.shape[1], np.log(np.diag(factor)).sum()
        )
        metrics.append(metric)
    return metrics


def _ridge(values: Array, freedom: float) -> float:
    """The κ with Σ values/(values + κ) = freedom, or a negligible one if the rank is lower."""
    ridges = values[-1] * np.geomspace(1e-8, values.size / freedom, 200)
    freedoms = (values / (values + ridges[:, None])).sum(axis=1)
    return float(np.exp(np.interp(-freedom, -freedoms, np.log(ridges))))


def _leave_one_out(distances: Array, count: int) -> Array:
    """By Sherman and Morrison, so that rows inside and outside the fit are judged alike."""
    inflation = count / (count - 1)
    return inflation**2 * distances / np.maximum(1 - inflation * distances / (count - 1), 1e-12)


def _cutoff(distances: Array, freedom: float, count: int, n: int) -> float:
    """A far quantile of the F distribution that matches the bulk's median and 90th percentile."""
    from scipy.special import fdtri

    freedom = max(freedom, 1.0)
    tails = 1 / (1 / _TAILS + 1 / max(count - freedom, 2.0))
    alarm = np.clip(_FALSE_ALARMS_PER_FIT / n, *_FALSE_ALARM_RANGE)
    middle, upper, far = fdtri(freedom, tails, np.array([[0.5], [0.9], [1 - alarm]]))
    far = np.maximum(far, fdtri(freedom, tails[0], 1 - _FALSE_ALARMS_PER_FIT / n))
    ordered = np.sort(distances)
    bulk, previous = ordered.size // 2 + 1, 0
    while bulk > previous:
        median, high = ordered[(bulk - 1) // 2], ordered[int(0.9 * (bulk - 1))]
        # Less about one standard error, so that chance alone does not widen the cut-off.
        spread = math.log(high / median) - 2 / math.sqrt(bulk * freedom)
        cutoff = median * np.interp(spread, np.log(upper / middle), far / middle)
        previous, bulk = bulk, int(np.searchsorted(ordered, cutoff, side="right"))
    return float(max(cutoff, ordered[ordered.size // 2]))
