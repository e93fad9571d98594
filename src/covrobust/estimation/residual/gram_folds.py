"""Holding out folds of wide data, so that the training rows give nothing of them away."""

import math

import numpy as np

from ..._support import Array, ramp
from ...linalg.partial import eigenvectors_for_ranking
from ...linalg.spectral import left_singular, squared_norms
from ..prepare.samples import Samples
from ..spectrum import Fold

# Below this share of the largest, an eigenvalue of a Gram matrix is rounding error.
_ROUNDING_OF_GRAM = 1e-13
# A step up from the lowest eigenvalues shows constraints, such as those that anomalies obey: not at
# all below the first of these ratios, and beyond doubt above the second.
_CONSTRAINT_STEP = (10.0, 40.0)
# A constraint removes the earliest row that has at least this share of the largest part in it.
_LEAST_PIVOT = 0.3
# Rows beside a fold are left out of its training rows while they correlate with it by over this.
_RESEMBLANCE = 0.5


def held_out_in_gram(
    gram: Array, values: Array, vectors: Array, mean: Array, samples: Samples, folds: Array, d: int
) -> tuple[list[Fold], int]:
    """The folds and the rank of `d` features, from their Gram matrix and its ascending eigenpairs.

    `mean` is the direction that centring removed.
    """
    void, belief = _count_constraints(values, d)
    found = []
    for constraints, weight in ((mean[:, None], 1 - belief), (vectors[:, :void], belief)):
        if weight > 0:
            reduced, rows = _independent_rows(gram, constraints, samples)
            spectrum = values[constraints.shape[1] :]
            found += _held_out(weight * reduced, folds[rows], weight * spectrum)
    real = values[void if belief == 1 else 1 :] > _ROUNDING_OF_GRAM * values[-1]
    return found, min(int(real.sum()), d)


def _count_constraints(values: Array, d: int) -> tuple[int, float]:
    """How many combinations of the rows seem to vanish, the mean among them, and how surely.

    Where most do, or d accounts for them, it is the features that have a low rank.
    """
    lower = np.maximum(values[1 : values.size // 2 + 2], _ROUNDING_OF_GRAM * values[-1])
    steps = lower[1:] / lower[:-1]
    if steps.size == 0 or values.size - (count := int(steps.argmax()) + 2) >= d:
        return 1, 0.0
    return count, float(ramp(steps.max(), *_CONSTRAINT_STEP))


def _independent_rows(gram: Array, constraints: Array, samples: Samples) -> tuple[Array, Array]:
    """The Gram matrix and rows of Theil's BLUS residuals: one row fewer for each constraint.

    Under a constraint, the other folds would give away a part of the one held out. These are the
    uncorrelated rows that are closest to the given ones, so each keeps its place in time.
    See Theil, *The Analysis of Disturbances in Regression Analysis*.
    """
    left, kept = constraints[samples.order], np.ones(len(gram), dtype=bool)
    for _ in range(constraints.shape[1]):
        lengths = squared_norms(left)
        pivot = int(np.argmax(lengths >= _LEAST_PIVOT * lengths.max()))
        left = left - np.outer(left @ left[pivot], left[pivot] / lengths[pivot])
        kept[pivot] = False
    rows = samples.order[kept]
    basis, singular = left_singular(constraints[rows])
    gains = 1 / np.sqrt(np.maximum(1 - singular**2, _ROUNDING_OF_GRAM)) - 1
    gram = gram[np.ix_(rows, rows)]
    gram += (gram @ basis * gains) @ basis.T
    gram += basis @ (gains[:, None] * (basis.T @ gram))
    return gram, rows


def _held_out(gram: Array, folds: Array, spectrum: Array) -> list[Fold]:
    """`gram` is in time order."""
    found, places, labels, memory = [], np.arange(len(gram)), np.unique(folds), _memory(gram)
    for k, fold in enumerate(labels):
        inside = np.flatnonzero(folds == fold)
        # Each edge rounds up at another point, so that the margins grow one row at a time.
        rounding = np.array([k + 0.25, (k + labels.size // 2) % labels.size + 0.75]) / labels.size
        before, after = np.minimum(memory + rounding, inside.size / 2).astype(int)
        others = np.flatnonzero((places < inside[0] - before) | (places > inside[-1] + after))
        values, vectors = eigenvectors_for_ranking(gram[np.ix_(others, others)], spectrum)
        real = values > _ROUNDING_OF_GRAM * spectrum[-1]
        along = squared_norms(vectors[:, real].T @ gram[np.ix_(others, inside)]) / values[real]
        found.append(Fold(along, float(gram[inside, inside].sum())))
    return found


def _memory(gram: Array) -> float:
    """For how many steps samples resemble each other, counting a step near the limit in part."""
    lags = range(1, math.isqrt(len(gram)) + 1)
    correlations = np.array([np.trace(gram, lag) for lag in lags]) / np.trace(gram)
    counted = np.clip(0.5 + (correlations - _RESEMBLANCE) / _RESEMBLANCE, 0.0, 1.0)
    return float(np.minimum.accumulate(counted).sum())
