"""Outlier scores: each row's squared distance from the fit to the other good rows, over a cut-off.

A score above 1 marks an outlier. The good rows are grown from a core (see `unmasking`), refitting
the metric and the cut-off, until they stop changing.
"""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, median
from ...linalg.partial import LARGE, leading_eigenpairs
from ...linalg.points import Points
from ...linalg.spectral import squared_norms, triangular_inverse
from ..prepare.samples import Samples
from ..prepare.scaling import mad
from ..tails import end_of_tail
from .cutoffs import find_cutoffs
from .unmasking import principal_core, searched_cores

# With more samples than this per feature, the full covariance is also used as a metric.
_SAMPLES_PER_FEATURE = 5
# A ridge leaves the other metric this many degrees of freedom, so that a mass of weak directions
# cannot drown an outlier along a strong one.
_RIDGE_FREEDOM = 30
_MOST_ROUNDS = 20
# A lone sample that is only a stronger case of the leading modes may score this many times more.
_MODERATE = 2.0
_LEADING_MODES = 3
_LONE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class RowVerdict:
    """Each row's score, and whether the bulk's tail is heavy, so that far rows may be real."""

    scores: Array
    heavy_tailed: bool = False


@dataclass(frozen=True, eq=False)
class _Sample:
    """The rows that metrics are fitted to, out of `n`, and what is added to their covariance."""

    rows: Array
    missing_share: Array
    floor: Array
    full: bool
    distinct: float
    n: int

    def moments(self, kept: Array) -> tuple[Array, Array]:
        """The mean and the covariance of these rows, made positive definite."""
        centred, mean = self.rows[kept], kept @ self.rows / kept.sum()
        centred -= mean
        covariance = centred.T @ centred / (len(centred) - 1) + self.floor
        covariance[np.diag_indices_from(covariance)] *= 1 + 1e-10 * self.full
        return mean, covariance


@dataclass(frozen=True, eq=False)
class _Metric:
    """Squared distances ‖(x − mean)·whitener‖², and about how many directions they weigh."""

    mean: Array
    whitener: Array
    freedom: float

    def distances(self, rows: Array) -> Array:
        whitened = rows @ self.whitener
        whitened -= self.mean @ self.whitener
        return squared_norms(whitened)


@dataclass(frozen=True, eq=False)
class _Screen:
    metrics: list[_Metric]
    cutoffs: list[float]
    scores: Array
    heavy_tailed: bool

    def score(self, rows: Array, missing_share: Array) -> Array:
        pairs = zip(self.metrics, self.cutoffs, strict=True)
        return np.max(
            [(m.distances(rows) + m.freedom * missing_share) / c for m, c in pairs], axis=0
        )


def judge_rows(
    points: Points,
    n_features: int,
    samples: Samples,
    seed: int,
    missing_share: Array,
    gap_covariance: Array | None,
) -> RowVerdict:
    """Scores for all points.

    Imputed cells lie exactly on the model. `missing_share` (per row) and `gap_covariance` (in the
    points' coordinates) put back the scatter that they lack.
    """
    n = points.rows.shape[0]
    chosen = samples.subsample(seed)
    # A mass of rows exactly on the centre, as in dry-season rainfall, would be the whole core.
    chosen = chosen[points.squared_radii[chosen] > 0]
    if chosen.size < 3:
        return RowVerdict(np.zeros(n))
    rows = points.rows.take(chosen)
    lengths = points.squared_radii[chosen]
    typical = median(lengths)
    # Repeated rows add no information about the metric, and defeat leaving one out.
    distinct = np.unique(np.log(lengths / typical).round(9)).size / chosen.size
    full = distinct * chosen.size > _SAMPLES_PER_FEATURE * n_features
    floor = np.zeros((rows.shape[1],) * 2) if gap_covariance is None else gap_covariance
    cores = [principal_core(rows, n_features, generous=not full)]
    if full:
        floor = floor + np.diag(_tie_variances(rows, typical))
        cores += searched_cores(rows, floor, seed)
    else:
        floor = floor + np.eye(len(floor)) * (1 - distinct) ** 2 * typical / len(floor)
    sample = _Sample(rows, missing_share[chosen], floor, full, distinct, n)
    screens = [_grow(sample, core) for core in cores]
    if len(screens) > 1:
        # A core that held a cluster grows to take in the good rows too, and ends up the larger.
        screens.sort(key=lambda screen: np.linalg.slogdet(sample.moments(screen.scores <= 1)[1])[1])
    screen = screens[0]
    scores = np.zeros(n)
    if chosen.size < np.count_nonzero(points.squared_radii):
        scores = points.rows.concatenate(screen.score, (missing_share,))
        scores[points.squared_radii == 0] = 0.0
    scores[chosen] = screen.scores
    if screen.heavy_tailed:
        scores /= end_of_tail(scores, 1.0)
    scores[chosen[_along_leading_modes(sample, scores[chosen], n_features)]] /= _MODERATE
    return RowVerdict(scores, screen.heavy_tailed)


def _along_leading_modes(sample: _Sample, scores: Array, n_features: int) -> Array:
    """The moderate outliers that the others' leading modes explain better than a typical row."""
    moderate = np.flatnonzero((scores > 1) & (scores <= _MODERATE))
    count = min(_LEADING_MODES, n_features // 3)
    company = np.count_nonzero((scores > 1) & (scores <= _MODERATE**2))  # as in a cluster
    if count == 0 or moderate.size == 0 or company > max(_LONE_SHARE * scores.size, 1):
        return moderate[:0]
    mean, covariance = sample.moments(scores <= 1)
    leading, rows = leading_eigenpairs(covariance, count), sample.rows[moderate] - mean
    usual = max(leading.values.sum() / np.trace(covariance), 0.5)
    return moderate[squared_norms(rows @ leading.vectors) > usual * squared_norms(rows)]


def _tie_variances(rows: Array, typical: float) -> Array:
    """Added variance, so that a discrete feature that is constant on a core excludes no row."""
    ties = np.count_nonzero(rows == 0, axis=0) - 1  # the rows are centred on their medians
    variances = np.zeros(rows.shape[1])
    if (tied := ties > 0).any():
        others = np.where(rows[:, tied] == 0, np.nan, rows[:, tied])
        # The few values that are not tied may themselves be the outliers, hence the cap.
        variances[tied] = np.fmin(mad(others) ** 2, typical) * (ties[tied] / len(rows)) ** 2
    return variances + 1e-12 * np.minimum(np.abs(rows).mean(axis=0) ** 2, typical)


def _grow(sample: _Sample, kept: Array) -> _Screen:
    seen = set()
    for _ in range(_MOST_ROUNDS):
        seen.add(kept.tobytes())
        count = int(kept.sum())
        metrics = _fit_metrics(sample, kept)
        scores, cutoffs, trusted = np.zeros(kept.size), [], np.ones_like(kept)
        heavy_tailed = False
        for metric in metrics:
            distances = metric.distances(sample.rows)
            distances[kept] = _leave_one_out(distances[kept], count)
            distances += metric.freedom * sample.missing_share
            inner, cutoff, heavy = find_cutoffs(
                distances, metric.freedom, count * sample.distinct, sample.n
            )
            scores = np.maximum(scores, distances / cutoff)
            trusted &= distances <= (inner if sample.full else cutoff)
            cutoffs.append(cutoff)
            heavy_tailed |= heavy
        kept = trusted
        if kept.tobytes() in seen:
            break
    return _Screen(metrics, cutoffs, scores, heavy_tailed)


def _fit_metrics(sample: _Sample, kept: Array) -> list[_Metric]:
    """The ridge metric, the full one, or both in that order."""
    mean, covariance = sample.moments(kept)
    count, size = kept.sum(), mean.size
    metrics = []
    if not sample.full or size > _RIDGE_FREEDOM:
        affordable = (count - 1) * sample.distinct / _SAMPLES_PER_FEATURE
        metrics.append(_ridge_metric(mean, covariance, min(_RIDGE_FREEDOM, affordable)))
    if sample.full:
        factor = np.linalg.cholesky(covariance)
        metrics.append(_Metric(mean, triangular_inverse(factor).T, size))
    return metrics


def _ridge_metric(mean: Array, covariance: Array, freedom: float) -> _Metric:
    size = mean.size
    if size < LARGE:
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, 0.0)
        padded = values + _ridge(values, freedom)
        return _Metric(mean, vectors / np.sqrt(padded), (values / padded).sum())
    # The leading eigenvalues and the mean of the rest give the ridge nearly enough.
    leading = np.maximum(leading_eigenpairs(covariance, 2 * _RIDGE_FREEDOM).values[::-1], 0.0)
    rest = max(np.trace(covariance) - leading.sum(), 0.0) / (size - leading.size)
    ridge = _ridge(np.append(np.full(size - leading.size, rest), leading), freedom)
    whitener = triangular_inverse(np.linalg.cholesky(covariance + ridge * np.eye(size))).T
    return _Metric(mean, whitener, size - ridge * float(np.linalg.norm(whitener)) ** 2)


def _ridge(values: Array, freedom: float) -> float:
    """The κ with Σ values/(values + κ) = freedom, or a negligible one if the rank is lower."""
    ridges = values[-1] * np.geomspace(1e-8, values.size / freedom, 64)
    freedoms = (values / (values + ridges[:, None])).sum(axis=1)
    return float(np.exp(np.interp(-freedom, -freedoms, np.log(ridges))))


def _leave_one_out(distances: Array, count: int) -> Array:
    """By Sherman and Morrison, so that rows inside and outside the fit are judged alike."""
    inflation = count / (count - 1)
    return inflation**2 * distances / np.maximum(1 - inflation * distances / (count - 1), 1e-12)
