"""The diagonal of A⁻¹DA⁻ᵀ for a sparse, unit lower triangular A, without forming A⁻¹."""

from typing import Any

import numpy as np

from .._support import Array
from .jit import kernel, run_threaded

# This many rows of A⁻¹ are found together, in the lanes of the processor's vector registers. With
# more, they no longer fit in the cache.
_LANES = 64


def variances_over_ancestors(lower: Any, noise: Array) -> Array:
    """Row j of A⁻¹ is 0 but at j's ancestors: its neighbours, their neighbours, and so on."""
    visit = _relatives_together(lower.indptr, lower.indices, lower.data)
    found = np.empty(noise.size)

    def run(start: int, stop: int) -> None:
        own = visit[start * _LANES : stop * _LANES]
        found[own] = _variances(lower.indptr, lower.indices, lower.data, noise, own)

    run_threaded(run, -(-noise.size // _LANES), lower.nnz)
    return found


@kernel()
def _relatives_together(starts: Array, columns: Array, values: Array) -> Array:
    """An order in which successive rows share most of their ancestors.

    It is depth first through the tree that hangs each row from its strongest neighbour.
    """
    size = starts.size - 1
    parents, family = np.full(size, size), np.ones(size + 1, dtype=np.int64)
    for row in range(size - 1, -1, -1):
        strongest = 0.0
        for k in range(starts[row], starts[row + 1]):
            if columns[k] != row and abs(values[k]) > strongest:
                strongest, parents[row] = abs(values[k]), columns[k]
        family[parents[row]] += family[row]
    order, free = np.empty(size, dtype=np.int64), np.zeros(size + 1, dtype=np.int64)
    for row in range(size):
        place = free[parents[row]]
        order[place], free[row] = row, place + 1
        free[parents[row]] += family[row]
    return order


@kernel()
def _variances(starts: Array, columns: Array, values: Array, noise: Array, rows: Array) -> Array:
    found, slot_of = np.zeros(rows.size), np.full(noise.size, -1, dtype=np.int32)
    ancestors = np.empty(noise.size, dtype=np.int32)
    current, inverse = np.empty(_LANES), np.empty(0)
    for first in range(0, rows.size, _LANES):
        lanes = count = min(_LANES, rows.size - first)
        for lane in range(lanes):
            ancestors[lane], slot_of[rows[first + lane]] = rows[first + lane], lane
        visited = 0
        while visited < count:
            row = ancestors[visited]
            for k in range(starts[row], starts[row + 1]):
                if slot_of[columns[k]] < 0:
                    ancestors[count], slot_of[columns[k]] = columns[k], count
                    count += 1
            visited += 1

        # Back substitution, from the latest ancestor to the earliest.
        if inverse.size < count * _LANES:
            inverse = np.empty(2 * count * _LANES)
        inverse[: count * _LANES], squares = 0.0, np.zeros(_LANES)
        for lane in range(lanes):
            inverse[lane * _LANES + lane] = 1.0
        for row in range(rows[first : first + lanes].max(), -1, -1):
            if slot_of[row] < 0:
                continue
            # Unsigned indices need no check for a negative one, which would rule out SIMD.
            source = np.uint64(slot_of[row] * _LANES)
            for lane in range(_LANES):
                current[lane] = inverse[source + np.uint64(lane)]
                squares[lane] += noise[row] * current[lane] ** 2
            for k in range(starts[row], starts[row + 1]):
                target, value = np.uint64(slot_of[columns[k]] * _LANES), values[k]
                for lane in range(_LANES):
                    inverse[target + np.uint64(lane)] -= value * current[lane]
        found[first : first + lanes] = squares[:lanes]
        for k in range(count):
            slot_of[ancestors[k]] = -1
    return found
