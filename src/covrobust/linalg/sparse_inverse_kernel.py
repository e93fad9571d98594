"""Takahashi's recursion for Z = (LDLᵀ)⁻¹, at the places where L has entries.

See Erisman and Tinney, *On Computing Certain Elements of the Inverse of a Sparse Matrix*.
"""

import numpy as np

from .._support import Array
from .jit import kernel


@kernel()
def pattern_of_factor(
    indptr: Array, indices: Array, ranks: Array, order: Array
) -> tuple[Array, Array]:
    """L's compressed columns, with ascending rows, for a symmetric matrix in this `order`.

    Row i of L holds the paths up the elimination tree from the matrix's entries in that row. The
    first sweep counts them, and the second writes them.
    """
    size = ranks.size
    parents, starts = np.full(size, size), np.zeros(size + 1, dtype=np.int64)
    rows = np.empty(0, dtype=np.int32)
    for sweep in range(2):
        ends, visited = starts[:-1].copy(), np.full(size, -1)
        for i in range(size):
            if sweep:
                rows[ends[i]] = i
            ends[i] += 1
            for entry in range(indptr[order[i]], indptr[order[i] + 1]):
                j = ranks[indices[entry]]
                while j < i and visited[j] != i:
                    if sweep:
                        rows[ends[j]] = i
                    ends[j] += 1
                    visited[j], parents[j] = i, min(parents[j], i)
                    j = parents[j]
        if not sweep:
            for j in range(size):
                starts[j + 1] = starts[j] + ends[j]
            rows = np.empty(starts[-1], dtype=np.int32)
    return starts, rows


@kernel()
def invert_on_pattern(
    starts: Array, rows: Array, indptr: Array, indices: Array, lower: Array, pivots: Array
) -> Array:
    """Z on the pattern `starts` and `rows`, from L's compressed columns and D.

    With S the rows below the diagonal in column j: Z[S, j] = −Z[S, S] L[S, j], and
    Z[j, j] = 1/D[j] − L[S, j]ᵀZ[S, j].
    """
    size = pivots.size
    inverse, column, product = np.zeros(rows.size), np.zeros(size), np.zeros(size)
    for j in range(size - 1, -1, -1):
        below = rows[starts[j] + 1 : starts[j + 1]]
        for a in range(indptr[j], indptr[j + 1]):
            column[indices[a]] = lower[a]
        for k in below:
            product[k] = 0.0
        for k in below:
            weight = column[k]
            total = inverse[starts[k]] * weight
            for b in range(np.uint64(starts[k] + 1), np.uint64(starts[k + 1])):
                i = np.uint64(rows[b])
                product[i] += inverse[b] * weight
                total += inverse[b] * column[i]
            product[k] += total
        inverse[starts[j]] = 1 / pivots[j]
        for a, k in enumerate(below):
            inverse[starts[j] + 1 + a] = -product[k]
            inverse[starts[j]] += column[k] * product[k]
        for a in range(indptr[j], indptr[j + 1]):
            column[indices[a]] = 0.0
    return inverse
