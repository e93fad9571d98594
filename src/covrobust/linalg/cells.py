"""Reading and replacing scattered cells of a matrix in blocks."""

import functools

import numpy as np

from .._support import Array
from .blocks import Blocks

_GOLDEN_RATIO = 0x9E3779B97F4A7C15


def _inside(
    rows: Array, columns: Array, own_rows: Array, own_columns: Array
) -> tuple[Array, tuple]:
    """Which of the cells lie in a block, and where."""
    rows, columns = rows - own_rows[0], columns - own_columns[0]
    inside = (rows >= 0) & (rows < own_rows.size) & (columns >= 0) & (columns < own_columns.size)
    return inside, (rows[inside], columns[inside])


def positions(data: Blocks) -> tuple[tuple[Array], tuple[Array]]:
    """Arguments that tell a function which rows and columns its block holds."""
    return (np.arange(data.shape[0]),), (np.arange(data.shape[1]),)


def _replace(rows: Array, columns: Array, values: Array, block: Array, *own: Array) -> Array:
    inside, places = _inside(rows, columns, *own)
    block = block.copy()
    block[places] = values[inside]
    return block


def with_cells(data: Blocks, rows: Array, columns: Array, values: Array | float) -> Blocks:
    if rows.size == 0:
        return data
    replace = functools.partial(_replace, rows, columns, np.broadcast_to(values, rows.shape))
    return data.transform(replace, *positions(data))


def _read(rows: Array, columns: Array, block: Array, *own: Array) -> tuple[Array, Array]:
    inside, places = _inside(rows, columns, *own)
    return np.flatnonzero(inside), block[places]


def read_cells(data: Blocks, rows: Array, columns: Array) -> Array:
    values = np.empty(rows.size)
    if rows.size:
        for which, found in data.map(functools.partial(_read, rows, columns), *positions(data)):
            values[which] = found
    return values


def fingerprints(data: Blocks) -> Array:
    """A number for each row that is the same for the same values, however they are cut up."""
    salts = np.arange(1, data.shape[1] + 1, dtype=np.uint64)
    for _ in range(3):  # saved results depend on these, so no library's generator makes them
        salts = _folded(salts * np.uint64(_GOLDEN_RATIO))
    salts |= np.uint64(1)
    # Sums of integers wrap around exactly, and a float64 holds the top 53 bits.
    return (data.gather(0, _salted_sum, (), (salts,)) >> np.uint64(11)).astype(float)


def _folded(bits: Array) -> Array:
    """Round numbers differ only in their top bits, which a product alone would push out."""
    folded = bits >> np.uint64(32)
    return np.bitwise_xor(folded, bits, out=folded)


def _salted_sum(block: Array, salts: Array) -> Array:
    return np.einsum("ij,j->i", _folded(block.view(np.uint64)), salts)
