"""Products with the Cauchy matrix 1 / (poles − roots), by a Chebyshev treecode.

The roots are split in halves recursively. A pole that lies at least one width from an interval of
roots acts on it through a polynomial, which children inherit; only the nearest poles are applied
directly. Every entry of the matrix is matched to rounding error, so this is as stable as a GEMM.
"""

import numpy as np

from .._support import Array

# Interpolation error at one width's distance is (3 + √8)^−order.
_ORDER = 20
_LEAF_SIZE = 64
_ANGLES = np.pi * (np.arange(_ORDER) + 0.5) / _ORDER
_NODES = (1 - np.cos(_ANGLES)) / 2
_BARYCENTRIC_WEIGHTS = np.sin(_ANGLES) * (-1.0) ** np.arange(_ORDER)


def _interpolation(points: Array) -> Array:
    """The matrix that takes values at the nodes in [0, 1] to values at `points`."""
    distances = points[:, None] - _NODES
    distances[distances == 0] = 1e-100
    terms = _BARYCENTRIC_WEIGHTS / distances
    return terms / terms.sum(axis=1, keepdims=True)


def cauchy_matrix(poles: Array, bases: Array, offsets: Array) -> Array:
    """The matrix 1 / (poles[j] − roots[i]), with roots = bases + offsets never rounded."""
    matrix = poles - bases[:, None]
    matrix -= offsets[:, None]
    return np.reciprocal(matrix, out=matrix)


def fast_cauchy_product(poles: Array, bases: Array, offsets: Array, charges: Array) -> Array:
    """``cauchy_matrix(poles, bases, offsets) @ charges``, for ascending poles and roots."""
    result = np.empty((bases.size, charges.shape[1]))

    def descend(start: int, stop: int, near: slice, parent: tuple | None) -> None:
        base, first = bases[start], offsets[start]
        positions = (bases[start:stop] - base) + (offsets[start:stop] - first)
        width = max(positions[-1], np.finfo(float).tiny)
        distances = (poles[near] - base) - first
        low, high = np.searchsorted(distances, [-width, 2 * width])
        field = np.zeros((_ORDER, charges.shape[1]))
        if parent is not None:
            parent_base, parent_first, parent_width, parent_field = parent
            nodes = (base - parent_base) + (first - parent_first) + width * _NODES
            field += _interpolation(nodes / parent_width) @ parent_field
        for far in (slice(0, low), slice(high, None)):
            field += (1 / (distances[far] - width * _NODES[:, None])) @ charges[near][far]
        near = slice(near.start + low, near.start + high)
        if stop - start > _LEAF_SIZE:
            middle = (start + stop) // 2
            descend(start, middle, near, (base, first, width, field))
            descend(middle, stop, near, (base, first, width, field))
        else:
            direct = cauchy_matrix(poles[near], bases[start:stop], offsets[start:stop])
            np.matmul(direct, charges[near], out=result[start:stop])
            result[start:stop] += _interpolation(positions / width) @ field

    descend(0, bases.size, slice(0, poles.size), None)
    return result
