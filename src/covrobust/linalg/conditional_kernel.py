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
def _invert(lower: Array, count: int, upper: Array, inverse: Array) -> None:
    """Fill the lower triangle of `inverse` with that of (LLᵀ)⁻¹. `upper` becomes L⁻ᵀ."""
    for a in range(count):
        upper[a, a] = lower[a, a]
        for b in range(a):
            upper[b, a] = -_dot(upper, b, lower, a, b, a) * lower[a, a]
    for a in range(count):
        for b in range(a + 1):
            inverse[a, b] = _dot(upper, a, upper, b, a, count)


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
    weights: Array,
    shares: Array,
    filled: Array,
    covariance: Array,
    variances: Array,
    mean_variances: Array,
) -> None:
    """Condition the rows in `visit`, and fill the last four arrays as `Conditioned` describes.

    `gradients` is `filled`, with zeros in its gaps, times the precision. Without `weights`, only
    `filled` is written. Only the lower triangle of `covariance` is. A row with the gaps of the
    one before it reuses its factor.
    """
    size = precision.shape[0]
    places, side = np.full(size, -1), np.empty((1, most_gaps))
    lower = np.empty((most_gaps, most_gaps))
    upper, inverse = np.empty_like(lower), np.empty_like(lower)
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
            if weights.size:
                _invert(lower, count, upper, inverse)
        previous = count
        _solve(lower, count, side)
        for a in range(count):
            filled[row, places[a]] = side[0, a]
        if weights.size:
            weight, quadratic = weights[row], 0.0
            for a in range(count):
                j, mixed = places[a], 0.0
                for b in range(a):
                    covariance[j, places[b]] += weight * inverse[a, b]
                    mixed += shares[places[b]] * inverse[a, b]
                covariance[j, j] += weight * inverse[a, a]
                variances[row, j] = inverse[a, a]
                quadratic += shares[j] * (2.0 * mixed + shares[j] * inverse[a, a])
            mean_variances[row] = quadratic
