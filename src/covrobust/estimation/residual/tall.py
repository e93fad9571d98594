"""The shrunk covariance of tall data, from each fold's d × d scatter."""

import functools

import numpy as np

from ..._support import Array
from ...linalg.partial import eigenvectors_for_ranking
from ..gaps.result import Filled, held_out_folds
from ..noise_scales import noise_of_matrix, rescaled, unexplained_by_twin
from .spectrum import Fold, held_out_spectrum

# Below this share of the mean, an eigenvalue is rounding error, and its direction arbitrary.
_NO_VARIANCE = 1e-10


def fold_scatters(filled: Filled, weights: Array, location: Array) -> Array:
    folds = held_out_folds(filled.data, filled.samples)
    scatters = filled.data.reduce(
        functools.partial(_scatter_by_fold, int(folds.max()) + 1),
        np.add,
        (np.sqrt(weights), folds),
        (location,),
    )
    return scatters if filled.unseen is None else scatters + filled.unseen.by_fold


def _scatter_by_fold(
    count: int, block: Array, roots: Array, folds: Array, location: Array
) -> Array:
    rows, alike = block - location, roots.min() == roots.max()
    if not alike:
        rows *= roots[:, None]
    scatters = np.zeros((count, location.size, location.size))
    for fold in range(folds.min(), folds.max() + 1):
        own = rows if (folds == fold).all() else rows[folds == fold]
        scatters[fold] = own.T @ own
    return scatters * roots[0] ** 2 if alike else scatters


def shrink_tall(scatters: Array, n: float) -> tuple[Array, Array]:
    """Factors (as rows) and noise variances, up to the scale of each feature."""
    total = scatters.sum(axis=0)
    twins = unexplained_by_twin(rescaled(total, np.diag(total) ** -0.5), n)
    scale = noise_of_matrix(total, n, twins) ** -0.5
    total = rescaled(total, scale)
    values, vectors = np.linalg.eigh(total)
    least = _NO_VARIANCE * min(values.mean(), 1.0)

    def held_out(scatter: Array) -> Fold:
        scatter = rescaled(scatter, scale)
        trained, directions = eigenvectors_for_ranking(total - scatter, values)
        directions = directions[:, trained > max(least, 1e-14 * values[-1])]
        along = np.einsum("jk,jk->k", scatter @ directions, directions)
        return Fold(along, float(np.trace(scatter)))

    floor, gains = held_out_spectrum(list(map(held_out, scatters)), scale.size, scale.size, n)
    factors = vectors[:, scale.size - gains.size :] * np.sqrt(gains)
    return factors.T[::-1], np.full(scale.size, floor)
