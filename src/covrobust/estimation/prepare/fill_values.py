"""Spotting a missing-data code, such as −999 or 1e20, that was never decoded to NaN."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.cells import positions, read_cells, with_cells
from .scanning import Scan, scan_matrix

# Of either sign: runs of nines, the limits of 16-bit integers, and the defaults of file formats.
_COMMON_CODES = np.array([
    99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535,
    1e15, 1e20, 1e30, 1e35, 1e36, 9.97e36, 9.96921e36, 3.4028235e38,
])  # fmt: skip
# A common code stands at least this many times the range of all other values apart from them.
COMMON_APART = 0.5
# Any other value needs this much more, since a real bound can recur too.
_OTHER_APART = 10.0
# From this size on, a common code is also looked for among each single feature's extremes.
_UNMISTAKABLE = 999
# A record has a few codes at most, while large errors in rounded data repeat many values by chance.
_MOST_CODES = 3


@dataclass(frozen=True, eq=False)
class FillValue:
    """The `rows` that hold a code. `cells` are the rows and columns where it is to become a gap.

    It `is_trusted` if the user vouches for it somewhere, where it then stays.
    """

    value: float
    rows: Array
    cells: Array | None = None
    is_trusted: bool = False


def is_common_code(values: Array | float) -> Array:
    return (np.abs(np.abs(values)[..., None] - _COMMON_CODES) <= 1e-6 * _COMMON_CODES).any(axis=-1)


def find_fill_values(data: Blocks, scan: Scan, few_samples: float | None) -> list[FillValue]:
    """Extremes that recur exactly, and stand apart from the other values of the features searched.

    Given `few_samples`, a code that is scattered over a larger share of the rows gets `cells`.
    """
    found = []
    for value, features in _candidates(scan):
        parts = data.map(functools.partial(_split_off, value), (), (features,))
        holders, lows, highs = zip(*parts, strict=True)
        rows = np.concatenate(holders) if data.axis == 0 else np.any(holders, axis=0)
        low, high = min(lows), max(highs)
        if rows.sum() > 1 and _stands_apart(value, low, high):
            cells, varies = None, features & (scan.highest > scan.lowest)
            if few_samples is not None and rows.mean() > few_samples:
                cells = _scattered_cells(data, value, varies, scan, few_samples)
            found.append(FillValue(value, rows, cells))
    return found


def sparing(fill: FillValue, vouched: Array | None) -> FillValue:
    """Without the cells that the user vouches for."""
    if fill.cells is None or vouched is None:
        return fill
    stays = vouched[fill.cells[0], fill.cells[1] % vouched.shape[1]]
    cells = None if stays.all() else fill.cells[:, ~stays]
    return FillValue(fill.value, fill.rows, cells, bool(stays.any()))


def codes_among(data: Blocks, rows: Array, columns: Array) -> list[tuple[float, Array]]:
    """Values that recur in these doubted cells, far from their features' others, and their rows."""
    if rows.size < 2 or np.unique(values := read_cells(data, rows, columns)).size == rows.size:
        return []
    rest = scan_matrix(with_cells(data, rows, columns, np.nan))
    far = values[_stands_apart(values, rest.lowest[columns], rest.highest[columns])]
    codes, counts = np.unique(far, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_CODES]
    return [(float(codes[k]), rows[values == codes[k]]) for k in commonest if counts[k] > 1]


def _stands_apart(values: Array | float, low: Array | float, high: Array | float) -> Array:
    apart = np.where(is_common_code(values), COMMON_APART, _OTHER_APART)
    return (high > low) & (np.maximum(low - values, values - high) > (high - low) * apart)


def _candidates(scan: Scan) -> Iterator[tuple[float, Array]]:
    """Values that may be codes, each with the features to search."""
    for extremes, reduce in ((scan.lowest, np.fmin.reduce), (scan.highest, np.fmax.reduce)):
        overall = float(reduce(extremes))
        if overall != 0 and (is_common_code(overall) or np.count_nonzero(extremes == overall) > 1):
            yield overall, np.ones(extremes.size, dtype=bool)
        large = np.unique(extremes[(np.abs(extremes) >= _UNMISTAKABLE) & (extremes != overall)])
        for code in large[is_common_code(large)]:
            yield float(code), extremes == code


def _split_off(value: float, block: Array, features: Array) -> tuple[Array, float, float]:
    """Which rows hold `value`, and the range of all other values."""
    holds = (block == value) & features
    others = ~holds & ~np.isnan(block) & features
    low, high = block.min(where=others, initial=np.inf), block.max(where=others, initial=-np.inf)
    return holds.any(axis=1), low, high


def _scattered_cells(
    data: Blocks, value: float, varies: Array, scan: Scan, few_samples: float
) -> Array | None:
    """Leaves out constant features, and rows that are mostly the code, which are bad as a whole."""
    per_row, per_column = positions(data)
    cells = np.hstack(data.map(functools.partial(_holding, value), per_row, (*per_column, varies)))
    counts = np.bincount(cells[0], minlength=data.shape[0])
    scattered = (counts > 0) & (2 * counts <= (scan.highest > scan.lowest).sum())
    return cells[:, scattered[cells[0]]] if scattered.mean() > few_samples else None


def _holding(value: float, block: Array, rows: Array, columns: Array, varies: Array) -> Array:
    i, j = np.nonzero((block == value) & varies)
    return np.array([rows[i], columns[j]])


def coded_cells(fill_values: list[FillValue]) -> Array:
    """The rows and the columns of all cells that became gaps."""
    cells = [fill.cells for fill in fill_values if fill.cells is not None]
    return np.hstack([np.zeros((2, 0), dtype=int), *cells])


def without_codes(data: Blocks, fill_values: list[FillValue]) -> Blocks:
    rows, columns = coded_cells(fill_values)
    return with_cells(data, rows, columns, np.nan)
