"""Giving newly listed assets a past.

A scatter that counts the rows before a listing as uncorrelated understates the asset's risk for
years. So those rows are taken from its regression on the older assets, as in Stambaugh, "Analyzing
Investments Whose Histories Differ in Length".
"""

import numpy as np

from .._support import EPS, Array
from ..linalg.spectral import left_singular

# The ages, in rows, at which the regression is made again. Later, the asset's own rows prevail.
AGES = (8, 16, 32, 64, 128, 256)
# Ridge penalties, in units of a row's mean squared length: from an exact relation to none at all.
_PENALTIES = np.logspace(-9, 3, 25)


def backfill(scatters: Array, rows: Array, new: Array, old: Array, shares: Array) -> None:
    """Mend the `new` assets' part of each scatter, of which `shares` predates their `rows`."""
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    new, old = new & (sizes > 0), old & (sizes > 0)
    if not (new.any() and old.any()):
        return
    past = scatters.sum(axis=0)[old][:, old]
    past /= np.sqrt(np.diag(past)) * np.sqrt(np.diag(past))[:, None]
    slopes, errors = _ridge(rows[:, old] / sizes[old], rows[:, new] / sizes[new], past)
    slopes, errors = slopes / sizes[old, None] * sizes[new], errors * sizes[new]
    residual, others = errors.T @ errors / len(rows), new.sum() - 1
    # Many assets that list together have too few rows to show all their own correlations.
    residual += others / (others + len(rows)) * (np.diag(np.diag(residual)) - residual)
    for scatter, share in zip(scatters, shares, strict=True):
        implied = slopes.T @ scatter[old]
        implied[:, new] = implied[:, old] @ slopes + residual
        scatter[new] += share * (implied - scatter[new])
        scatter[:, new] = scatter[new].T


def _ridge(x: Array, y: Array, past: Array) -> tuple[Array, Array]:
    """Slopes and leave-one-out errors, averaged over the penalties by those errors' likelihood.

    The slopes are for rows with the correlations `past`. So a direction is left out as far as all
    of `x` varies less in it than one such row, as the difference of two equal columns does.
    """
    vectors, singular = left_singular(x)
    singular = np.maximum(singular, EPS)
    directions, along = x.T @ vectors / singular, vectors.T @ y
    unseen = ((directions * (past @ directions)).sum(axis=0) / singular) ** 2
    penalties = _PENALTIES[:, None] * x.shape[1] + unseen
    fitted = singular**2 / (singular**2 + penalties)  # (penalties, modes)
    errors = (y - vectors @ (fitted[:, :, None] * along)) / (1 - fitted @ vectors.T**2)[:, :, None]
    losses = np.mean(errors**2, axis=1)  # (penalties, new assets)
    weights = (losses.min(axis=0) / losses) ** (len(x) / 2)
    weights /= weights.sum(axis=0)
    gains = (1 / (singular**2 + penalties)).T @ weights
    return (x.T @ vectors) @ (gains * along), np.einsum("pnk,pk->nk", errors, weights)
