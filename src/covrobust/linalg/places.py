"""Ordering points from coarse to fine, and finding each one's nearest earlier points.

Nothing here depends on the order in which distinct points are given, or on their unit.
"""

import numpy as np

from .._support import Array

# Three axes of this many bits fill one 64-bit key. On the globe, a step is then about 6 metres.
_BITS = 21
MOST_AXES = 3
# Each k-d tree serves the last fifth of its points, so that most of what it finds is earlier.
_GROWTH = 1.25
ABSENT = -1


def on_lattice(points: Array) -> Array:
    """Whole coordinates, in which rounding errors cannot decide between equal distances."""
    shifted = points - points.min(axis=0)
    return np.rint(shifted / (shifted.max() or 1.0) * (2**_BITS - 1)).astype(np.int64)


def curve_keys(lattice: Array) -> Array:
    """Positions along Morton's curve, which keeps near points together."""
    keys = np.zeros(len(lattice), dtype=np.int64)
    for bit in range(_BITS):
        for axis, values in enumerate(lattice.T):
            keys |= ((values >> bit) & 1) << (MOST_AXES * bit + axis)
    return keys


def coarse_to_fine(lattice: Array) -> Array:
    """Each point's rank. Points at one place share theirs.

    Space is cut into ever smaller boxes, and each box that has no point yet gives the one nearest
    to its centre. That approximates the maximin order of Guinness, *Permutation and Grouping
    Methods for Sharpening Gaussian Process Approximations*, with one sort.
    """
    keys, first, place_of = np.unique(curve_keys(lattice), return_index=True, return_inverse=True)
    places, level = lattice[first], np.full(keys.size, ABSENT)
    for bits in range(_BITS, -1, -1):
        new_box = np.diff(keys >> (MOST_AXES * bits), prepend=-1) > 0
        starts, box = np.flatnonzero(new_box), np.cumsum(new_box) - 1
        offsets = ((2 * (places % 2**bits) + 1 - 2**bits) ** 2).sum(axis=1)
        offsets[level != ABSENT] = -1  # a box that has a point picks that one again
        central = np.flatnonzero(offsets == np.minimum.reduceat(offsets, starts)[box])
        central = central[np.diff(box[central], prepend=-1) > 0]
        level[central[level[central] == ABSENT]] = _BITS - bits
        if (level != ABSENT).all():
            break
    # Within a level, Fibonacci hashing spreads successive points over the whole region.
    scattered = (keys >> (MOST_AXES * (_BITS - level))).astype(np.uint64)
    scattered *= np.uint64(0x9E3779B97F4A7C15)
    return np.argsort(np.lexsort((scattered, level)))[place_of]


def nearest(points: Array, count: int) -> Array:
    """For each point, the `count` nearest others, padded with ABSENT."""
    from scipy.spatial import KDTree

    near = KDTree(points).query(points, count + 1)[1]
    # A point that shares its place with others need not come first in its own list.
    others = np.where(near[:, 1:] == np.arange(len(points))[:, None], near[:, :1], near[:, 1:])
    return np.where(others < len(points), others, ABSENT)


def nearest_earlier(points: Array, count: int) -> Array:
    """For each point, the `count` nearest of those before it, nearest first, padded with ABSENT."""
    from scipy.spatial import KDTree

    found, start = np.full((len(points), count), ABSENT), 1
    while start < len(points):
        stop = min(max(int(_GROWTH * start) + 1, 2 * count), len(points))
        tree, waiting, asked = KDTree(points[:stop]), np.arange(start, stop), count
        while waiting.size:
            asked = min(asked * 3 // 2 + 1, stop)
            near = tree.query(points[waiting], np.arange(1, asked + 1))[1]
            earlier = near < waiting[:, None]
            slots = np.cumsum(earlier, axis=1) - 1
            i, j = np.nonzero(earlier & (slots < count))
            found[waiting[i], slots[i, j]] = near[i, j]
            waiting = waiting[slots[:, -1] + 1 < np.minimum(count, waiting)]
        start = stop
    return found
