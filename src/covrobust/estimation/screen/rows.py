"""Each row's trust, from its squared distance to the other trusted rows.

Trust grows from a core (see `unmasking`). Each round fits the metrics to the rows as they are
trusted, and the tail model to the distances.
"""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.partial import LARGE, leading_eigenpairs
from ...linalg.points import Points
from ...linalg.spectral import squared_norms, triangular_inverse
from ..prepare.samples import Samples
from ..prepare.scaling import mad
from ..tail_model import Tails, fit_tail, histogram
from .unmasking import principal_core, searched_cores

# Each degree of freedom of a metric needs this many samples, of which a core holds only half.
_SAMPLES_PER_FREEDOM = 5
# The *full* metric is the inverse covariance. It fades in from this many samples for each feature.
_FULL_FROM = 3.5
# The *ridge* metric is left this many degrees of freedom, so that a mass of weak directions cannot
# drown an outlier along a strong one.
_RIDGE_FREEDOM = 30
# The full metric adds this share of each variance. Less than that off an exact relation is no harm.
_LEAST_NOISE = 1e-3
# It adds this times (features / rows)² more, since a small core can be thin by chance. Without it,
# 20 clean samples of 4 features have ten times the false outliers.
_THIN = 0.3
# With this few samples or fewer, errors can pass for a heavy tail, so `fit_tail` is fully wary of
# one. With n more than that, its wariness falls as 1/n².
_FEW_FOR_RIDGE = 12
# The same for the full metric, under which a cluster that trails into the rest can pass for a tail.
_FEW_FOR_FULL = 40
# Full wariness. With half of it, more bad rows pass for real in records of a few dozen samples.
_WARINESS = 3.0
# The median distance rests on count × freedom values. With this few, the unit is doubled.
_DOUBT_OF_MEDIAN = 15.0
# A row shapes the metrics less once its distance passes this many medians. Otherwise, in a few
# dozen samples, each doubtful row would stretch them towards the next.
_FAR_MEDIANS = 2.0
# That limit rises by (rows / this)², since one row among many stretches nothing.
_FEW_TO_STRETCH = 16
# A little weight in the metric is enough to hide a cluster, so weights are this power of trust.
_WEIGHT_POWER = 3
# The rounds after that from the cores. More would make a cluster's loss of trust too abrupt.
_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class RowVerdict:
    """Each row's trust, and its score: its squared distance over that at which trust is a half."""

    trust: Array
    scores: Array

    @classmethod
    def all_trusted(cls, n: int) -> "RowVerdict":
        return cls(np.ones(n), np.zeros(n))

    def stricter(self, other: "RowVerdict") -> "RowVerdict":
        return RowVerdict(
            np.minimum(self.trust, other.trust), np.maximum(self.scores, other.scores)
        )


@dataclass(frozen=True, eq=False)
class _Metric:
    """Squared distances ‖(x − mean)·whitener‖², and about how many directions they weigh.

    A metric that is fading in has its distances multiplied by `say` before they are judged.
    """

    mean: Array
    whitener: Array
    freedom: float
    say: float = 1.0
    few: int = _FEW_FOR_RIDGE

    def distances(self, rows: Array, missing: Array, shares: Array | float = 0.0) -> Array:
        """A row with this share in the metric is left out of it, by Sherman and Morrison."""
        whitened = rows @ self.whitener
        whitened -= self.mean @ self.whitener
        inside = squared_norms(whitened) / (1 - shares)
        return inside / np.maximum(1 - shares * inside, 1e-12) + self.freedom * missing


@dataclass(frozen=True, eq=False)
class _Judge:
    """A metric, and the tail of its distances' excess over `threshold`, in this `unit`."""

    metric: _Metric
    threshold: float
    unit: float
    tail: Tails

    def verdict(self, distances: Array) -> RowVerdict:
        distances = distances * self.metric.say
        cutoff = self.threshold + self.unit * self.tail.excess_at(0.5)[0]
        return RowVerdict(
            self.tail.trust((distances - self.threshold) / self.unit), distances / cutoff
        )


@dataclass(frozen=True, eq=False)
class _Sample:
    """The rows that metrics are fitted to, and the `floor` that is added to their covariance."""

    rows: Array
    missing: Array
    floor: Array
    full_say: float
    distinct: float
    share_seen: float

    def judged(
        self, trust: Array, pulls: Array | None = None
    ) -> tuple[RowVerdict, Array, list[_Judge]]:
        """One round: the verdict, how far each row may pull the next metrics, and the judges."""
        verdict, judges, weights = (
            RowVerdict.all_trusted(trust.size),
            [],
            trust**_WEIGHT_POWER * (1 if pulls is None else pulls),
        )
        is_core, pulls = pulls is None, np.ones(trust.size)
        for metric in self._metrics(weights):
            distances = metric.distances(self.rows, self.missing, weights / weights.sum())
            judges.append(self._judge(metric, distances, trust, is_core))
            verdict = verdict.stricter(judges[-1].verdict(distances))
            limit = _FAR_MEDIANS * judges[-1].threshold + (trust.sum() / _FEW_TO_STRETCH) ** 2
            pulls = np.minimum(pulls, (limit / np.maximum(distances * metric.say, limit)) ** 2)
        return verdict, pulls, judges

    def _metrics(self, trust: Array) -> list[_Metric]:
        """The ridge metric, the full one or both, as far as there are samples for them."""
        shares = trust / trust.sum()
        mean = shares @ self.rows
        centred = (self.rows - mean)[trust > 0] * np.sqrt(shares[trust > 0])[:, None]
        covariance, metrics = centred.T @ centred + self.floor, []
        if self.full_say < 1 or mean.size > _RIDGE_FREEDOM:
            affordable = (trust.sum() - 1) * self.distinct / _SAMPLES_PER_FREEDOM
            metrics.append(_ridge_metric(mean, covariance, min(_RIDGE_FREEDOM, affordable)))
        if self.full_say > 0:
            noise = (_LEAST_NOISE + _THIN * (mean.size / trust.sum()) ** 2) * np.diag(covariance)
            whitener = triangular_inverse(np.linalg.cholesky(covariance + np.diag(noise))).T
            freedom = mean.size - noise @ squared_norms(whitener)
            metrics.append(_Metric(mean, whitener, freedom, self.full_say, _FEW_FOR_FULL))
        return metrics

    def _judge(self, metric: _Metric, distances: Array, trust: Array, is_core: bool) -> _Judge:
        """Fits the tail beyond the trusted rows' median distance.

        Its unit is the way from there to their upper quartile, or a Gaussian's if that is longer.
        """
        order = np.argsort(distances)
        weights = trust[order] + 1e-9
        reached = (np.cumsum(weights) - weights / 2) / weights.sum()
        threshold, upper = np.interp((0.5, 0.75), reached, distances[order]).tolist()
        unit: float = max(
            upper - threshold, _gaussian_excess(metric.freedom, trust.sum()) * threshold, 1e-300
        )
        if is_core:  # its own median is only the lower quartile of clean rows
            threshold, unit = (
                median(distances),
                unit * median(distances) / (threshold or 1.0) + 1e-300,
            )
        counts = histogram((distances[distances > threshold] - threshold) / unit, 0, 1)
        wariness = _WARINESS * min(metric.few / trust.size, 1) ** 2
        return _Judge(metric, threshold, unit, fit_tail(counts, self.share_seen, wariness))


def _gaussian_excess(freedom: float, count: float) -> float:
    """Upper quartile over median, less 1, of Gaussian rows' distances: about that of an F."""
    inverse = 1 / np.clip(freedom, 1, _RIDGE_FREEDOM) + 1 / max(count - freedom, 1)
    return 0.9 * (inverse**0.5 + inverse) * (1 + _DOUBT_OF_MEDIAN / (count * max(freedom, 1)))


def judge_rows(
    points: Points,
    n_features: int,
    samples: Samples,
    seed: int,
    missing: Array,
    gap_covariance: Array | None,
) -> RowVerdict:
    """The verdict on all points.

    Filled cells lie exactly on the model. Each row's `missing` share, and `gap_covariance` in the
    points' coordinates, put back the scatter that they lack.
    """
    radii, chosen = points.squared_radii, samples.subsample(seed)
    # A mass of rows exactly on the centre, as in dry-season rainfall, would be the whole core.
    chosen, result = chosen[radii[chosen] > 0], RowVerdict.all_trusted(radii.size)
    if chosen.size < 3:
        return result
    rows, typical = points.rows.take(chosen), median(radii[chosen])
    # Repeated rows add no information about the metric, and defeat leaving one out.
    distinct = np.unique(np.log(radii[chosen] / typical).round(9)).size / chosen.size
    full_say = float(ramp(distinct * chosen.size / n_features, _FULL_FROM, _SAMPLES_PER_FREEDOM))
    floor = np.zeros((rows.shape[1],) * 2) if gap_covariance is None else gap_covariance
    cores = [principal_core(rows, n_features)]
    if full_say:
        floor = floor + np.diag(_tie_variances(rows, typical))
        cores += searched_cores(rows, np.argsort(samples.times[chosen], kind="stable"), floor, seed)
    else:
        floor = floor + np.eye(len(floor)) * (1 - distinct) ** 2 * typical / len(floor)
    share_seen = chosen.size / np.count_nonzero(radii)
    sample = _Sample(rows, missing[chosen], floor, full_say, distinct, share_seen)
    verdict, judges = _grown(sample, cores)

    if share_seen < 1:
        for judge in judges:
            distances = points.rows.concatenate(judge.metric.distances, (missing,))
            result = result.stricter(judge.verdict(distances * (radii > 0)))
    result.trust[chosen], result.scores[chosen] = verdict.trust, verdict.scores
    return result


def _grown(sample: _Sample, cores: list[Array]) -> tuple[RowVerdict, list[_Judge]]:
    """A cluster that any core sees starts with no trust. Good rows win theirs back."""
    trust, pulls = np.ones((2, len(sample.rows)))
    for core in cores:
        verdict, own, _ = sample.judged(core)
        trust, pulls = np.minimum(trust, verdict.trust), np.minimum(pulls, own)
    for _ in range(_ROUNDS):
        before = trust * pulls
        verdict, pulls, judges = sample.judged(trust, pulls)
        trust = verdict.trust
        if (trust * pulls == before).all():
            break
    return verdict, judges


def _tie_variances(rows: Array, typical: float) -> Array:
    """Added variance, so that a discrete feature that is constant on a core excludes no row."""
    ties = np.count_nonzero(rows == 0, axis=0) - 1  # the rows are centred on their medians
    variances = np.zeros(rows.shape[1])
    if (tied := ties > 0).any():
        others = np.where(rows[:, tied] == 0, np.nan, rows[:, tied])
        # The few values that are not tied may themselves be the outliers, hence the cap.
        variances[tied] = np.fmin(mad(others) ** 2, typical) * (ties[tied] / len(rows)) ** 2
    return variances + 1e-12 * np.minimum(np.abs(rows).mean(axis=0) ** 2, typical)


def _ridge_metric(mean: Array, covariance: Array, freedom: float) -> _Metric:
    """That of covariance + κI, with the κ that leaves this many degrees of `freedom`."""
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
