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
# A constraint ceases to bind the training rows as their share of it falls below this.
_UNBOUND = 1e-8
# Rows beside a fold are left out of its training rows while they correlate with it by over this.
_RESEMBLANCE = 0.5


def held_out_in_gram(
    gram: Array, values: Array, vectors: Array, mean: Array, samples: Samples, folds: Array, d: int
) -> tuple[list[Fold], int]:
    """The folds and the rank of `d` features, from their Gram matrix and its ascending eigenpairs.

    `mean` is the direction that centring removed.
    """
    void, belief = _count_constraints(values, d)
    found, order = [], samples.order
    ordered = gram[np.ix_(order, order)]
    for constraints, weight in ((mean[:, None], 1 - belief), (vectors[:, :void], belief)):
        if weight > 0:
            spectrum = weight * values[constraints.shape[1] :]
            found += _held_out(weight * ordered, constraints[order], folds[order], spectrum)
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


def _held_out(gram: Array, constraints: Array, folds: Array, spectrum: Array) -> list[Fold]:
    """For rows in time order. Under a constraint, the others would give away a part of the fold
    that is held out. So it is taken out of them anew, as by centring them on their own mean.
    """
    found, places, memory = [], np.arange(len(gram)), _memory(gram)
    for fold in np.unique(folds):
        inside = np.flatnonzero(folds == fold)
        # The margin's last row fades out, so that a longer memory is no jump.
        apart = np.maximum(inside[0] - places, places - inside[-1])
        say = np.clip(apart - min(memory, inside.size // 2), 0, 1)
        others, say = np.flatnonzero(say), say[say > 0, None]
        basis, singular = left_singular(constraints[others] * say)
        basis = basis * (singular / np.sqrt(singular**2 + _UNBOUND))
        rows = gram[others] * say
        rows[:, others] *= say.T
        rows -= basis @ (basis.T @ rows)
        # The constraints' eigenvalues go below 0, where rounding cannot make them look real.
        training = rows[:, others] - (rows[:, others] @ basis + abs(spectrum[0]) * basis) @ basis.T
        values, vectors = eigenvectors_for_ranking(training, spectrum)
        real = values > _ROUNDING_OF_GRAM * spectrum[-1]
        along = squared_norms(vectors[:, real].T @ rows[:, inside]) / values[real]
        found.append(Fold(along, float(gram[inside, inside].sum())))
    return found


def _memory(gram: Array) -> float:
    """For how many steps samples resemble each other, counting a step near the limit in part."""
    lags = range(1, math.isqrt(len(gram)) + 1)
    correlations = np.array([np.trace(gram, lag) for lag in lags]) / np.trace(gram)
    counted = np.clip(0.5 + (correlations - _RESEMBLANCE) / _RESEMBLANCE, 0.0, 1.0)
    return float(np.minimum.accumulate(counted).sum())
