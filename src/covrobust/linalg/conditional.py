"""The conditional means and variances of the gaps in centred Gaussian rows."""

from collections.abc import Iterator

import numpy as np

from .._support import EPS, Array, slices
from .blocks import CELLS_IN_CACHE
from .spectral import rescaled


def condition(precision: Array, rows: Array, with_variances: bool) -> tuple[Array, Array]:
    """The rows with conditional means in place of NaN, and each cell's variance, or else zeros."""
    gaps, scale = np.isnan(rows), np.diag(precision) ** -0.5
    filled, variances = np.where(gaps, 0.0, rows), np.zeros(rows.shape)
    gradients = filled @ precision * scale
    # With a unit diagonal, the features' units cannot mislead the choice of pivots. Its last digit
    # keeps a block invertible that rounding has made singular.
    precision = rescaled(precision, scale)
    np.fill_diagonal(precision, 1 + EPS)
    for alike, places in _stacks(gaps):
        blocks = precision.take(places * len(precision) + places.mT)
        filled[alike, places] = -np.linalg.solve(blocks, gradients[alike, places]) * scale[places]
        if with_variances:
            diagonals = np.abs(np.linalg.diagonal(np.linalg.inv(blocks)))
            variances[alike, places] = diagonals[..., None] * scale[places] ** 2
    return filled, variances


def _stacks(gaps: Array) -> Iterator[tuple[Array, Array]]:
    """For p patterns, each of m gaps in r rows: those rows (p, 1, r) and gaps (p, m, 1)."""
    counts = np.count_nonzero(gaps, axis=1).tolist()
    by_shape: dict[tuple[int, int], list[list[int]]] = {}
    for alike in rows_by_pattern(gaps):
        by_shape.setdefault((counts[alike[0]], len(alike)), []).append(alike)
    for (count, _), patterns in by_shape.items():
        for part in slices(len(patterns), max(CELLS_IN_CACHE // count**2, 1)):
            rows = np.array(patterns[part])
            yield rows[:, None], np.nonzero(gaps[rows[:, 0]])[1].reshape(-1, count, 1)


def rows_by_pattern(gaps: Array) -> list[list[int]]:
    """The rows that have gaps, in groups that have the same ones."""
    packed = np.packbits(gaps, axis=1)
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(gaps.any(axis=1)).tolist():
        patterns.setdefault(packed[row].tobytes(), []).append(row)
    return list(patterns.values())
