"""Keeping far samples and lone wild values from shaping what goes into the gaps."""

import numpy as np

from ..._support import EPS, Array, median, ramp
from ...linalg.blocks import Blocks
from ...linalg.cells import positions, with_cells
from ...linalg.spectral import squared_norms
from ..prepare import Prepared

# A row shapes the model in full up to this many times the typical row's mean square: at 5σ.
_ORDINARY_ENERGY = 25.0
# A value predicts in full up to the first of these many σ, which a Gaussian passes once in 10⁹,
# and not at all beyond the second.
_WILD = (6.0, 12.0)
# A second look finds the wild values that a wilder one in their feature hid.
_LOOKS = 2


def row_pulls(prepared: Prepared) -> Array:
    """For each row, the factor on its squares that brings it back to the ordinary range.

    Features count by their size, as under Huber's loss, so one of trace values decides nothing.
    """
    total, usual = prepared.data.gather(0, _energy, (), (prepared.spread,)).T
    energies = total / np.where(usual > 0, usual, 1.0)
    # Most rows of sparse rain have next to no energy, where the spread says that 1 is usual.
    cap = _ORDINARY_ENERGY * max(median(energies), 1.0)
    return cap / np.maximum(energies, cap)


def _energy(block: Array, spread: Array) -> Array:
    seen = ~np.isnan(block)
    return np.column_stack([squared_norms(np.where(seen, block, 0.0)), seen @ spread**2])


def tamed(data: Blocks) -> tuple[Blocks, Array]:
    """Centred data, with the values that stand alone in both their feature and their sample drawn
    towards 0, and those values' rows and columns.
    """
    cells, (row_numbers, column_numbers) = np.zeros((2, 0), dtype=int), positions(data)
    for _ in range(_LOOKS):
        columns = tuple(data.gather(1, _squares).T)
        rows = tuple(data.gather(0, _in_row, (), columns).T)
        found = data.map(_wild_cells, rows + row_numbers, columns + column_numbers)
        i, j, values = map(np.concatenate, zip(*found, strict=True))
        if not i.size:
            break
        data, cells = with_cells(data, i, j, values), np.hstack([cells, [i, j]])
    return data, cells


def tamed_rows(deviations: Array, std: Array) -> Array:
    """As `tamed`, for whole rows of features whose standard deviations are known."""
    sizes = np.abs(deviations) / np.where(std > 0, std, np.nan)
    return deviations * _credit(sizes, *_row_sums(sizes).T)


def _squares(block: Array) -> Array:
    return np.column_stack([np.nansum(block**2, axis=0), (~np.isnan(block)).sum(axis=0)])


def _sizes(block: Array, squares: Array, count: Array) -> Array:
    """Each value's Student's t among its feature's other values, as a Gaussian score.

    That is √(ν log(1 + t²/ν)), by Wallace, *Bounds on Normal Approximations to Student's and the
    Chi-Square Distributions*.
    """
    others = np.maximum(squares - block**2, EPS * squares)
    ratios = block**2 / np.where(others > 0, others, np.nan)
    return np.sqrt(np.maximum(count - 2, 0) * np.log1p(ratios))


def _row_sums(sizes: Array) -> Array:
    return np.column_stack([np.nansum(1 / (1 + sizes), axis=1), (~np.isnan(sizes)).sum(axis=1)])


def _credit(sizes: Array, reciprocals: Array, count: Array) -> Array:
    """In a crash all values are large, so each is judged against its row's harmonic mean."""
    usual = np.maximum(count / np.where(count > 0, reciprocals, 1.0) - 1, 1.0)
    return 1 - ramp(sizes / usual[:, None], *_WILD)


def _in_row(block: Array, *columns: Array) -> Array:
    return _row_sums(_sizes(block, *columns))


def _wild_cells(
    block: Array,
    reciprocals: Array,
    per_row: Array,
    row_numbers: Array,
    squares: Array,
    per_column: Array,
    column_numbers: Array,
) -> tuple[Array, Array, Array]:
    """The rows, columns and tamed values of a block's cells that lose any credit."""
    credit = _credit(_sizes(block, squares, per_column), reciprocals, per_row)
    i, j = np.nonzero(credit < 1)
    return row_numbers[i], column_numbers[j], block[i, j] * credit[i, j]
