"""The per-row work of conditioning: a Cholesky factor of the precision among the row's gaps."""

import math

import numpy as np

from .._support import EPS, Array
from .jit import kernel


@kernel(reorder_sums=True)
def _dot(matrix: Array, row: int, other: Array, other_row: int, start: int, stop: int) -> float:
    total = 0.0
    # Unsigned indexes spare the test for negative ones, which would rule out SIMD.
    for k in range(np.uint64(start), np.uint64(stop)):
        total += matrix[row, k] * other[other_row, k]
    return total


@kernel()
def _factorise(precision: Array, places: Array, count: int, lower: Array) -> None:
    """The Cholesky factor, with the reciprocals of its diagonal in place of the diagonal."""
    for a in range(count):
        for b in range(a):
            entry = precision[places[a], places[b]] - _dot(lower, a, lower, b, 0, b)
            lower[a, b] = entry * lower[b, b]
        diagonal = precision[places[a], places[a]]
        lower[a, a] = 1.0 / math.sqrt(
            max(diagonal - _dot(lower, a, lower, a, 0, a), EPS * diagonal)
        )


@kernel()
def _invert(lower: Array, count: int, upper: Array, diagonal: Array) -> None:
    """Fill in the `diagonal` of (LLᵀ)⁻¹. `upper` becomes L⁻ᵀ."""
    for a in range(count):
        upper[a, a] = lower[a, a]
        for b in range(a):
            upper[b, a] = -_dot(upper, b, lower, a, b, a) * lower[a, a]
    for a in range(count):
        diagonal[a] = _dot(upper, a, upper, a, a, count)


@kernel()
def _solve(lower: Array, count: int, side: Array) -> None:
    for a in range(count):
        side[0, a] = (side[0, a] - _dot(lower, a, side, 0, 0, a)) * lower[a, a]
    for a in range(count - 1, -1, -1):
        side[0, a] *= lower[a, a]
        for b in range(a):
            side[0, b] -= lower[a, b] * side[0, a]


@kernel()
def condition_rows(
    precision: Array,
    gaps: Array,
    gradients: Array,
    visit: Array,
    most_gaps: int,
    with_variances: bool,
    filled: Array,
    variances: Array,
) -> None:
    """Condition the rows in `visit`, and write to `filled` and `variances`.

    `gradients` is `filled`, with zeros in its gaps, times the precision. A row with the gaps of the
    one before it reuses its factor.
    """
    size = precision.shape[0]
    places, side = np.full(size, -1), np.empty((1, most_gaps))
    lower = np.empty((most_gaps, most_gaps))
    upper, diagonal = np.empty_like(lower), np.zeros(most_gaps)
    previous = -1
    for row in visit:
        count, same = 0, True
        for j in range(size):
            if gaps[row, j]:
                same = same and places[count] == j
                places[count], side[0, count] = j, -gradients[row, j]
                count += 1
        if not same or count != previous:
            _factorise(precision, places, count, lower)
            if with_variances:
                _invert(lower, count, upper, diagonal)
        previous = count
        _solve(lower, count, side)
        for a in range(count):
            filled[row, places[a]], variances[row, places[a]] = side[0, a], diagonal[a]
