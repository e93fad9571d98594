"""Held-out eigenvalues: how much new samples vary along each of the fitted directions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import Array

# A mode is merged with the floor if it lies within this many standard errors of one variance.
_MERGE_WITHIN = 1.0
_LEAST_FLOOR = 1e-12
# A fifth more rows lower the floor to no less than this share.
_FLOOR_KEPT = 0.8


@dataclass(frozen=True, eq=False)
class Fold:
    """A fold's scatter along the other folds' directions, ascending, and its total scatter."""

    along: Array
    total: float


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
    merged = values <= values[0] * (1 + _MERGE_WITHIN * math.sqrt(2 / n))
    floor = max(float(np.average(values[merged], weights=counts[merged])), _LEAST_FLOOR)
    gains = np.maximum(values[~merged] - floor, 0.0)
    if gains.size == reached > 0:
        # The spectrum has not come down to the floor, so the further modes of all rows continue it.
        further = gains[0] * np.arange(1, rank - reached + 1) / (rank - reached + 1)
        # With all rows, about as much leaves the floor as the last modes that the folds had took.
        floor = max(floor - gains[: further.size].sum() / (d - reached + 1), _FLOOR_KEPT * floor)
        gains = np.append(further, gains)
    return floor, gains
