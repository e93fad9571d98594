"""Held-out eigenvalues: how much new samples vary along each of the fitted directions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support import Array, ramp

# A mode merges with the floor: wholly within the first of these many standard errors of one
# variance, and not at all beyond the second.
_MERGED_WITHIN = (0.8, 1.3)
# In units of the noise. It keeps the matrix invertible where the data has a low rank.
_LEAST_FLOOR = 1e-12
# All rows are more than any fold is trained on. They lower the floor to no less than this share.
_FLOOR_KEPT = 0.8
# One exact relation can be shown for each this many samples beyond the count of features.
_SAMPLES_PER_RELATION = 10
# Its eigenvalue must be this many times lower than chance would put it.
_BEYOND_CHANCE = 10.0


@dataclass(frozen=True, eq=False)
class Fold:
    """A fold's scatter along the other folds' directions, ascending, and its total scatter."""

    along: Array
    total: float


def with_exact_relations(
    floor: float, gains: Array, values: Array, n: float
) -> tuple[float, Array]:
    """For more samples than features: keeps the directions in which the sample hardly varies.

    Training folds may be too short to show such a relation, although all samples do. `values` are
    their ascending eigenvalues. By chance, the k-th is about k² times the first, so one that is far
    below that is real. Many such may come from constraints on the samples, and are left alone.
    """
    shrunk = floor + np.append(np.zeros(values.size - gains.size), gains)
    k = int(np.clip((n - values.size) / _SAMPLES_PER_RELATION, 0, values.size - 1))
    if values[k] <= _LEAST_FLOOR * values[-1]:
        return floor, gains
    bounds = _BEYOND_CHANCE * (k + 1) ** 2 * shrunk[k] * values[:k] / values[k]
    shrunk[:k] = np.minimum(shrunk[:k], np.maximum(bounds, _LEAST_FLOOR))
    return float(shrunk[0]), (shrunk - shrunk[0])[shrunk > shrunk[0]]


def held_out_spectrum(folds: Sequence[Fold], rank: int, d: int, n: float) -> tuple[float, Array]:
    """The floor, and by how much up to `rank` leading modes exceed it, ascending."""
    from scipy.optimize import isotonic_regression

    # The first entry stands for all the directions that some fold's training rows do not reach.
    reached = min(max(fold.along.size for fold in folds), rank)
    values, counts = np.zeros(reached + 1), np.append(d - reached, np.ones(reached))
    for fold in folds:
        along = fold.along[max(fold.along.size - reached, 0) :]
        unreached = reached + 1 - along.size
        values[unreached:] += along
        values[:unreached] += max(fold.total - along.sum(), 0.0) / max(d - along.size, 1)
    used = counts > 0
    values, counts = isotonic_regression(values[used], weights=counts[used]).x, counts[used]
    errors = (values / max(values[0], _LEAST_FLOOR) - 1) / math.sqrt(2 / n)
    apart = ramp(errors, *_MERGED_WITHIN)
    floor = max(float(np.average(values, weights=counts * (1 - apart))), _LEAST_FLOOR)
    gains = (apart * np.maximum(values - floor, 0.0))[values.size - reached :]
    if reached > 0:
        # Where the spectrum has not come down to the floor, all rows' further modes continue it.
        further = gains[0] * np.arange(1, rank - reached + 1) / (rank - reached + 1)
        # With all rows, about as much leaves the floor as the last modes that the folds had took.
        taken = apart[-reached] * gains[: further.size].sum() / (d - reached + 1)
        floor, gains = max(floor - taken, _FLOOR_KEPT * floor), np.append(further, gains)
    return floor, gains[gains > 0]
