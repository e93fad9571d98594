"""What is usual in a record: its mean and its spread through the year and the day.

Arrays are features × samples, and gaps are NaN.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._support import Array, ramp
from .cycle import Cycle
from .day import Day

# A feature's cycle of spread is drawn towards that of its variable as by this many values a season.
_POOLED = 30
# In a feature's mean sizes: the most that a value counts for, and the least spread of a season.
_LARGEST, _QUIETEST = 8.0, 0.25
# A cycle of spread is a sum of so many bells, each with a σ of about half their spacing.
_BELLS = 12
# The smooth curve through a season without values counts as this much of a value.
_BRIDGED = 0.1
# With fewer degrees of freedom than this, a feature's noise is partly that of the others.
_ENOUGH_FOR_NOISE = 10
# The prior's variance where it is to say nothing, and the inverse of its least.
_VAGUE = 1e6
_LONG = (0.1, 0.4)


@dataclass(frozen=True, eq=False)
class Normals:
    """For features of one variable. `phases` are the samples' fractions of the year."""

    model: Cycle
    phases: Array

    def means(self, values: Array, trend: bool = False) -> Array:
        return _robust(self.model if trend else replace(self.model, years=None), values)

    def trends(self, values: Array) -> Array | float:
        """What a trend adds to the means. That of a short record is mostly weather, and fades."""
        if self.model.years is None:
            return 0.0
        return lengths(values)[:, None] * (self.means(values, True) - self.means(values))

    def spreads(self, anomalies: Array, say: float = 0.0) -> Array:
        """A smooth cycle of their sizes, with a mean square of about 1. The features share it,
        which keeps their relations, unless they have a `say` of their own.
        """
        sizes, n = np.abs(anomalies), anomalies.shape[1]
        level = _robust(Cycle.constant(n, None, Day.flat(n)), sizes)
        sizes = np.minimum(sizes / np.where(level > 0, level, np.nan), _LARGEST)
        seen, sizes, spreads = 1.0 * ~np.isnan(sizes), np.nan_to_num(sizes), np.ones(sizes.shape)
        sizes *= seen.sum(axis=1, keepdims=True) / (sizes.sum(axis=1, keepdims=True) + 1e-300)
        for phases in filter(np.ptp, (self.phases, self.model.day.knots[self.model.day.slots])):
            bells = np.exp(_BELLS * np.cos(2 * np.pi * (phases[:, None] - np.r_[:_BELLS] / _BELLS)))
            bells /= bells.sum(axis=1, keepdims=True)
            sums, counts = (sizes / spreads) @ bells, seen @ bells
            pooled = (sums.sum(axis=0) + _POOLED) / (counts.sum(axis=0) + _POOLED)
            spreads *= (say * sums + _POOLED * pooled) / (say * counts + _POOLED) @ bells.T
        return np.maximum(spreads / np.sqrt(np.mean(spreads**2, axis=1, keepdims=True)), _QUIETEST)

    def offsets(self, normal: Array, errors: Array) -> tuple[Array, Array]:
        """What to add to each `normal`, given the `errors` that it leaves, and the variance of that
        over an error's.
        """
        found = np.full((2, *errors.shape), np.nan)
        rows, order = at = np.ix_(~np.isnan(errors).all(axis=1), self.model.order)
        found[:, rows, order] = _posterior(self.model, normal[at], errors[at])
        return found[0], found[1]


def _robust(model: Cycle, values: Array) -> Array:
    return model.means(values, model.survey(values))


def lengths(values: Array) -> Array:
    """From 0 for a record that is short beside the longest, to 1 for a long one."""
    counts = np.isfinite(values).sum(axis=1)
    return ramp(counts / max(counts.max(), 1), *_LONG)


def _posterior(model: Cycle, normal: Array, errors: Array) -> tuple[Array, Array]:
    """A few years give a poor cycle, so the shapes of the longer records serve as its prior.

    Each feature's level and amplitude stay its own, and so its units change nothing.
    """
    seen, errors, ones = 1.0 * ~np.isnan(errors), np.nan_to_num(errors), np.ones_like(errors[:1])
    information, sums, counts = model.information(seen, _BRIDGED), model.sums(errors), seen.sum(1)
    alone, whole = np.linalg.inv(information), np.linalg.inv(model.information(ones, _BRIDGED)[0])
    freedom = counts - np.einsum("jab,jab->j", alone, model.information(seen, 0.0))
    left = errors - seen * model.curves(np.vecdot(alone, sums[:, None]))
    noise = np.vecdot(left, left) / np.maximum(freedom, 1)
    scale = np.sqrt(normal.var(axis=1) + noise)
    weights, scale = (counts / counts.max()) ** 2 * (scale > 0) + 1e-12, np.where(scale, scale, 1.0)
    noise /= scale**2
    noise += (np.average(noise, None, weights) - noise) * ramp(freedom, _ENOUGH_FOR_NOISE, 0)
    shapes = model.sums(normal - normal.mean(axis=1, keepdims=True)) @ whole / scale[:, None]
    free = np.vstack([np.average(shapes, 0, weights), model.sums(ones) @ whole])
    shapes -= free[0]
    scatter = (shapes.T * weights) @ shapes + _VAGUE * free.T @ free
    scatter += weights.sum() * np.eye(len(whole)) / _VAGUE
    # This factor makes the inverse of a scatter unbiased, and is 0 if the features are too few.
    prior = max(weights.sum() - len(whole) - 2, 0) * np.linalg.inv(scatter)
    inverse = np.linalg.inv(information + noise[:, None, None] * prior)
    sums -= (scale * noise)[:, None] * (shapes @ prior)
    return model.curves(np.vecdot(inverse, sums[:, None])), model.variances(inverse)
