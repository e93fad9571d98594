"""EM for the Gaussian model that fills the gaps, on standardised vectors in memory.

The vectors run along the data's longer axis, so the model has the size of the shorter. In wide
data each feature's history is a vector, and is filled from how the samples resemble each other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, ramp
from ...linalg.conditional import Conditioner
from ...linalg.partial import leading_eigenpairs
from ...linalg.spectral import triangular_inverse
from ...running.progress import steps
from ..noise_scales import VARIANCE_FLOOR
from .prior import Prior
from .shrinkage import Shrinker

# EM usually settles in a few cycles. After this many it warns.
MOST_CYCLES = 40
# EM ends between steps of these shares of the model's sampling error. It ends gradually, with an
# average of the models on the way, so that one step more or fewer makes no jump.
_TOLERANCES = (0.02, 0.06)
# Pooled eigenvalues can circle, so the tolerances double every this many cycles, twice.
_PATIENCE = 8
# SQUAREM's longest step, in EM steps. A longer one can collapse a small eigenvalue.
_LONGEST_STEP = 4.0
# A leap is not taken if it could divide the variance in some direction by more than this.
_FURTHEST_LEAP = 30.0
# In each attempt, the total variance may be this many times that of the observed values. The last
# allows for gaps that hide a trend or a season.
_INFLATION_LIMITS = (1.3, 1.3, 1.3, 30.0)
# Holding the noise scales after these cycles lets EM settle.
_RESCALING_CYCLES = 3
# The first guess comes from this many factors. Half or twice as many give much the same end.
_STARTING_FACTORS = 10
# The prior variance of a history's own level, over that of its values: as good as flat.
_LEVEL_PRIOR = 1e4


@dataclass(frozen=True, eq=False)
class GapModel:
    mean: Array
    conditioner: Conditioner
    converged: bool = True


@dataclass(frozen=True, eq=False)
class _Moments:
    """The mean of the filled vectors, and the Cholesky factor of their expected covariance."""

    mean: Array
    lower: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "_Moments":
        floor = VARIANCE_FLOOR * np.maximum(np.diag(covariance), VARIANCE_FLOOR)
        return cls(mean, np.linalg.cholesky(covariance + np.diag(floor)))

    @classmethod
    def of_coordinates(cls, coordinates: Array) -> "_Moments":
        lower = coordinates[1:].copy()
        np.fill_diagonal(lower, np.exp(np.diag(lower)))
        return cls(coordinates[0], lower)

    def coordinates(self) -> Array:
        """Coordinates in which any extrapolation stays positive definite."""
        coordinates = np.vstack([self.mean, self.lower])
        np.fill_diagonal(coordinates[1:], np.log(np.diag(self.lower)))
        return coordinates

    def distance(self, other: "_Moments") -> float:
        """The root mean square of the relative change in variance, in any direction."""
        relative = triangular_inverse(self.lower) @ other.lower
        change = relative @ relative.T - np.eye(self.mean.size)
        return float(np.linalg.norm(change)) / math.sqrt(self.mean.size)


def fit_samples(rows: Array, weights: Array) -> GapModel:
    """The model of samples, whose `weights` sum to their effective count.

    The path of the leaps depends on the order of the features, so their values set that order.
    """
    order = np.lexsort((weights @ np.abs(np.nan_to_num(rows)), (~np.isnan(rows)).sum(axis=0)))
    fitted, back = _fit_rarest_first(rows.take(order, axis=1), weights), np.argsort(order)
    conditioner = Conditioner(fitted.conditioner.precision[np.ix_(back, back)], order)
    return GapModel(fitted.mean[back], conditioner, fitted.converged)


def _fit_rarest_first(rows: Array, weights: Array) -> GapModel:
    """`fit_samples` for rows (n, d) whose features run from the fewest values to the most."""
    seen, order, count = ~np.isnan(rows), np.arange(rows.shape[1]), weights.sum()
    prior = Prior(rows, weights)
    pulls = prior.pulls(prior.imagined())
    mean, start, independent = _regress_on_factors(rows, seen, weights)
    # A short history that the others fit by chance must not become a factor of its own. A pair of
    # near copies must, although two features are too few to show as one.
    shrink = Shrinker(seen, weights, (pulls * prior.alone, prior.alone), independent)

    def model(moments: _Moments, rescale: bool) -> GapModel:
        return GapModel(moments.mean, Conditioner(shrink.precision(moments.lower, rescale), order))

    def update(current: GapModel) -> _Moments:
        found = current.conditioner.condition(rows - current.mean, weights)
        shift = weights @ found.filled / count
        centred = (found.filled - shift) * np.sqrt(weights)[:, None]
        covariance = centred.T @ centred / (count - 1) + found.covariance / count
        imagined = prior.imagined(current.conditioner.precision, covariance)
        return _Moments.of(current.mean + shift, prior.step(covariance, imagined))

    return _settle(_Moments.of(mean, prior.drawn(start, pulls)), model, update, shrink)


def fit_histories(histories: Array, level: Array, heard: Array, order: Array) -> GapModel:
    """The model of features' histories, each of which has its own unknown multiple of `level`.

    An entry's relations to the others count as far as it is `heard`, from 0 to 1.
    The path of the leaps depends on the order of the entries, so EM takes them in this `order`.
    """
    histories, level, back = histories.take(order, axis=1), level[order], np.argsort(order)
    seen, zero = ~np.isnan(histories), np.zeros(level.size)
    heard, shrink = heard[order], Shrinker(seen, np.ones(len(seen)))
    level, related = level * heard / np.linalg.norm(level * heard), np.outer(heard, heard)
    np.fill_diagonal(related, 1.0)

    def model(moments: _Moments, rescale: bool) -> GapModel:
        precision = shrink.precision(moments.lower, rescale)
        pull = precision @ level
        precision -= np.outer(pull, pull) / (pull @ level + 1 / (_LEVEL_PRIOR * level.size))
        return GapModel(zero, Conditioner(precision))

    def moments_of(filled: Array, unseen: Array) -> _Moments:
        covariance = without_direction((filled.T @ filled + unseen) * related / len(filled), level)
        # The level gets some variance only to keep the matrix invertible.
        return _Moments.of(zero, covariance + np.outer(level, level) * np.diag(covariance).mean())

    def update(current: GapModel) -> _Moments:
        found = current.conditioner.condition(histories)
        return moments_of(found.filled, found.covariance)

    start = moments_of(np.nan_to_num(histories), np.diag((~seen).sum(axis=0)))
    fitted = _settle(start, model, update, shrink)
    precision = fitted.conditioner.precision[np.ix_(back, back)]
    return replace(fitted, conditioner=Conditioner(precision))


def without_direction(matrix: Array, unit: Array) -> Array:
    """The symmetric matrix, projected off a unit vector on both sides."""
    pull = matrix @ unit
    outer = np.outer(pull - unit * (pull @ unit) / 2, unit)
    return matrix - outer - outer.T


def _settle(
    start: _Moments,
    model: Callable[[_Moments, bool], GapModel],
    update: Callable[[GapModel], _Moments],
    shrink: Shrinker,
) -> GapModel:
    """EM, begun again with firmer shrinkage where spurious modes inflate the variances."""
    for limit in _INFLATION_LIMITS:
        if fitted := _iterate(start, model, update, shrink.sampling_error, limit):
            return fitted
        shrink.blend_more()
    return replace(model(start, True), converged=False)


def _iterate(
    start: _Moments,
    model: Callable[[_Moments, bool], GapModel],
    update: Callable[[GapModel], _Moments],
    sampling_error: float,
    most_inflation: float,
) -> GapModel | None:
    """Cycles of two EM steps, a leap along their path, and a step to settle it. None if the total
    variance passes `most_inflation` times that of the start.

    That is SQUAREM, from Varadhan and Roland, *Simple and Globally Convergent Methods for
    Accelerating the Convergence of Any EM Algorithm*.
    """
    most_variance = most_inflation * max(np.sum(start.lower**2), start.mean.size)
    moments, ends, left = start, [], 1.0
    for cycle in steps(range(MOST_CYCLES), "imputing", known_length=False):
        path, unit = [moments], sampling_error * 2 ** min(cycle / _PATIENCE, 2)
        for _ in range(2):
            current = model(path[-1], cycle < _RESCALING_CYCLES)
            path.append(update(current))
            if not np.sum(path[-1].lower ** 2) < most_variance:
                return None
            done = 1 - ramp(path[-2].distance(path[-1]) / unit, *_TOLERANCES)
            if share := min(float(done), left):
                ends.append((share, current))
            if not (left := left - share):
                return _averaged(ends)
        first, second, third = (point.coordinates() for point in path)
        move, bend = second - first, third - 2 * second + first
        speed, turn = float(np.linalg.norm(move)), float(np.linalg.norm(bend))
        length = max(speed / max(turn, speed / _LONGEST_STEP), 1.0)
        ahead = _Moments.of_coordinates(first + 2 * length * move + length**2 * bend)
        # Where the vectors obey constraints, as anomalies do, a leap can collapse an eigenvalue.
        moments = update(model(ahead, False)) if _is_safe(ahead, path[-1]) else path[-1]
    return replace(current, converged=False)


def _averaged(ends: list[tuple[float, GapModel]]) -> GapModel:
    mean = np.sum([share * model.mean for share, model in ends], axis=0)
    precision = np.sum([share * model.conditioner.precision for share, model in ends], axis=0)
    return GapModel(mean, Conditioner(precision))


def _is_safe(ahead: _Moments, last: _Moments) -> bool:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return ahead.distance(last) * math.sqrt(last.mean.size) <= _FURTHEST_LEAP
    except np.linalg.LinAlgError:  # collapsed beyond what a float can hold
        return False


def _regress_on_factors(rows: Array, seen: Array, weights: Array) -> tuple[Array, Array, float]:
    """A first mean and covariance, from each feature's ridge regression on the leading factors,
    and the share of the rows that count as independent in what those leave.

    From zeros, EM would take about n over its count steps to find a late listing's loadings.
    """
    n, size, known = weights.sum(), rows.shape[1], np.where(seen, rows, 0.0)
    weighted, present = known * weights[:, None], seen * weights[:, None]
    leading = leading_eigenpairs(weighted.T @ known / n, min(_STARTING_FACTORS, size // 3))
    leading = leading.subset(leading.values > VARIANCE_FLOOR)
    scores = known @ leading.vectors / np.maximum(seen @ leading.vectors**2, 1 / size)
    design = np.column_stack([scores / np.sqrt(weights @ scores**2 / n), np.ones(len(rows))])
    width = design.shape[1]
    products = present.T @ (design[:, :, None] * design[:, None]).reshape(len(rows), -1)
    # A loading's prior variance is the mean over the features: the factor's variance over d.
    ridge = np.diag(np.append(size / leading.values / 2, 1.0))
    loadings = np.linalg.solve(
        products.reshape(size, width, width) + ridge, (weighted.T @ design)[..., None]
    )
    fitted, counts = design @ loadings[..., 0].T, present.sum(axis=0)
    errors = (known - fitted) * np.sqrt(present)
    noise = (errors**2).sum(axis=0) + 1.0  # one prior value, unexplained
    filled = np.where(seen, rows, fitted)
    mean = weights @ filled / n
    filled = (filled - mean) * np.sqrt(weights)[:, None]
    scatter = filled.T @ filled + np.diag(noise / (counts + 1) * (n - counts).clip(0))
    return mean, scatter / n, _independent_share(errors, seen)


def _independent_share(errors: Array, seen: Array) -> float:
    """Bartlett's (1 − r²) / (1 + r²), where r is the correlation of successive rows."""
    squares = (errors[1:] ** 2 + errors[:-1] ** 2)[seen[1:] & seen[:-1]].sum() / 2
    lagged = np.vdot(errors[1:], errors[:-1]) / max(squares, np.finfo(float).tiny)
    return max(float((1 - lagged**2) / (1 + lagged**2)), 1 / len(errors))
