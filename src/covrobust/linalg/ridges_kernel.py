"""Cholesky's method for many small systems at once, one in each lane of the vector registers."""

import numpy as np

from .._support import Array
from .jit import kernel

# With far fewer, the loops over them are too short to gain from those registers.
_LANES = 128


@kernel()
def solve_ridges(grams: Array, ridges: Array, without: Array) -> Array:
    """As `ridge_coefficients`. If `without` is empty, nothing is left out."""
    count, size = ridges.shape
    found = np.empty((max(len(without), 1), count, size))
    # Rows 0 to size − 1 hold the system's lower triangle, and the last row its right side.
    whole, rest = np.empty((size + 1, size, _LANES)), np.empty((size + 1, size, _LANES))
    floors = np.empty((size, _LANES))
    for first in range(0, count, _LANES):
        lanes = min(_LANES, count - first)
        _into_lanes(grams, first, whole)
        for lane in range(_LANES):
            floors[:, lane] = ridges[min(first + lane, count - 1)]
        for part in range(len(found)):
            if len(without):
                _into_lanes(without[part], first, rest)
                _subtract_from(whole, rest)
            system = rest if len(without) else whole
            _factor(system, floors)
            _substitute_back(system)
            for lane in range(lanes):
                for j in range(size):
                    found[part, first + lane, j] = system[size, j, lane]
    return found


@kernel()
def _into_lanes(grams: Array, first: int, system: Array) -> None:
    """Spare lanes repeat the last matrix."""
    size = system.shape[1]
    for i in range(size + 1):
        row = i + 1 if i < size else 0
        for j in range(min(i + 1, size)):
            for lane in range(_LANES):
                system[i, j, lane] = grams[min(first + lane, len(grams) - 1), row, j + 1]


@kernel()
def _subtract_from(whole: Array, system: Array) -> None:
    size = system.shape[1]
    for i in range(size + 1):
        own, other = system[i].reshape(-1), whole[i].reshape(-1)
        for k in range(min(i + 1, size) * _LANES):
            own[k] = other[k] - own[k]


@kernel()
def _factor(system: Array, ridges: Array) -> None:
    """Overwrites it with L, but for 1/Lⱼⱼ on the diagonal, and the right side with L⁻¹ times it."""
    size, total = system.shape[1], np.empty(_LANES)
    for j in range(size):
        for i in range(j, size + 1):
            for lane in range(_LANES):
                total[lane] = system[i, j, lane]
            for k in range(j):
                for lane in range(_LANES):
                    total[lane] -= system[i, k, lane] * system[j, k, lane]
            if i == j:
                # Only rounding can make a pivot negative before its ridge is added.
                for lane in range(_LANES):
                    pivot = total[lane] + ridges[j, lane]
                    system[j, j, lane] = 1 / np.sqrt(max(pivot, ridges[j, lane]))
            else:
                for lane in range(_LANES):
                    system[i, j, lane] = total[lane] * system[j, j, lane]


@kernel()
def _substitute_back(system: Array) -> None:
    size, total = system.shape[1], np.empty(_LANES)
    for j in range(size - 1, -1, -1):
        for lane in range(_LANES):
            total[lane] = system[size, j, lane]
        for i in range(j + 1, size):
            for lane in range(_LANES):
                total[lane] -= system[i, j, lane] * system[size, i, lane]
        for lane in range(_LANES):
            system[size, j, lane] = total[lane] * system[j, j, lane]
