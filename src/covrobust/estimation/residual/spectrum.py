"""Held-out eigenvalues: how much new samples vary along each of the fitted directions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._support import Array

# A mode is merged with the floor if it lies within this many standard errors of one variance.
_MERGE_WITHIN = 1.0
_LEAST_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class Fold:
    """A fold's scatter along the other folds' directions, ascending, and its total scatter."""

    along: Array
    total: float


def held_out_spectrum(folds: Iterable[Fold], rank: int, d: int, n: float) -> tuple[float, Array]:
    """The floor, and by how much up to `rank` leading modes exceed it, ascending."""
    from scipy.optimize import isotonic_regression

    # The first entry stands for all d − rank directions that no sample reaches.
    values, counts = np.zeros(rank + 1), np.append(d - rank, np.ones(rank))
    for fold in folds:
        along = fold.along[max(fold.along.size - rank, 0) :]
        unreached = rank + 1 - along.size
        values[unreached:] += along
        values[:unreached] += max(fold.total - along.sum(), 0.0) / max(d - along.size, 1)
    used = counts > 0
    values, counts = isotonic_regression(values[used], weights=counts[used]).x, counts[used]
    merged = values <= values[0] * (1 + _MERGE_WITHIN * math.sqrt(2 / n))
    floor = max(float(np.average(values[merged], weights=counts[merged])), _LEAST_FLOOR)
    return floor, np.maximum(values[~merged] - floor, 0.0)
