"""Spotting a missing-data code, such as −999 or 1e20, that was never decoded to NaN."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.cells import positions, read_cells, with_cells
from .scanning import Scan, scan_matrix

# Up to this share of the samples can be spared, so a fault in them costs them their place.
FEW_SAMPLES = 0.1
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


def find_fill_values(
    data: Blocks, scan: Scan, as_gaps: bool, vouched: Array | None
) -> list[FillValue]:
    """Extremes that recur exactly, and stand apart from the other values of the features searched.

    With `as_gaps`, a code that is scattered over more than a few rows gets `cells`.
    """
    found = []
    for value, features in _candidates(scan):
        parts = data.map(functools.partial(_split_off, value), (), (features,))
        holders, lows, highs = zip(*parts, strict=True)
        rows = np.concatenate(holders) if data.axis == 0 else np.any(holders, axis=0)
        if rows.sum() > 1 and _stands_apart(value, min(lows), max(highs)):
            cells, is_trusted = None, False
            if as_gaps and rows.mean() > FEW_SAMPLES:
                cells = _scattered_cells(data, value, features, scan.highest > scan.lowest)
            if cells is not None and vouched is not None:
                stays = vouched[cells[0], cells[1] % vouched.shape[1]]
                cells, is_trusted = None if stays.all() else cells[:, ~stays], bool(stays.any())
            found.append(FillValue(value, rows, cells, is_trusted))
    return found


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
        holds = extremes == overall
        if overall != 0 and (is_common_code(overall) or holds.sum() > 1):
            yield overall, np.ones(extremes.size, dtype=bool)
        elif overall != 0 and _stands_out(overall, scan, ~holds):
            yield overall, holds
        large = np.unique(extremes[(np.abs(extremes) >= _UNMISTAKABLE) & (extremes != overall)])
        for code in large[is_common_code(large)]:
            yield float(code), extremes == code


def _stands_out(value: float, scan: Scan, others: Array) -> bool:
    """Whether it lies apart from all `others` features, and so is worth a pass over its own."""
    ends = np.concatenate([scan.lowest[others], scan.highest[others]])
    ends = ends[~np.isnan(ends)]
    return not ends.size or bool(_stands_apart(value, ends.min(), ends.max()))


def _split_off(value: float, block: Array, features: Array) -> tuple[Array, float, float]:
    """Which rows hold `value`, and the range of all other values."""
    holds = (block == value) & features
    others = ~holds & ~np.isnan(block) & features
    low, high = block.min(where=others, initial=np.inf), block.max(where=others, initial=-np.inf)
    return holds.any(axis=1), low, high


def _scattered_cells(data: Blocks, value: float, features: Array, varies: Array) -> Array | None:
    """Leaves out constant features, and rows that are mostly the code, which are bad as a whole."""
    per_row, per_column = positions(data)
    holding = functools.partial(_holding, value)
    cells = np.hstack(data.map(holding, per_row, (*per_column, features & varies)))
    counts = np.bincount(cells[0], minlength=data.shape[0])
    scattered = (counts > 0) & (2 * counts <= varies.sum())
    return cells[:, scattered[cells[0]]] if scattered.mean() > FEW_SAMPLES else None


def _holding(value: float, block: Array, rows: Array, columns: Array, varies: Array) -> Array:
    i, j = np.nonzero((block == value) & varies)
    return np.array([rows[i], columns[j]])


def coded_cells(fill_values: list[FillValue]) -> Array:
    """The rows and the columns of all cells that became gaps."""
    cells = [fill.cells for fill in fill_values if fill.cells is not None]
    return np.hstack([np.zeros((2, 0), dtype=int), *cells])
