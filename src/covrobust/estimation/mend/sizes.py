"""Robust sizes of features and of samples. Arrays are features × samples."""

import numpy as np

from ..._support import Array, ramp

# A value is tied with the median below this share of the size that a quarter of the values pass.
_TIED = 1e-3
# Errors in up to this share of a feature's values that are not 0 cannot set its scale.
_MOST_WRONG = 0.25
# Beyond those, a value counts if smaller ones lead up to it: fully within the second of these
# multiples of their root mean square, and not at all beyond the first.
_LED_UP_TO = (16.0, 8.0)
# In σ. Values beyond this all count alike for a level, so that their size changes nothing.
GROSS = 100.0
# No value adds more than this many times the mean to a sample's level.
MOST_OVER_MEAN = 4.0


def feature_scales(
    sizes: Array, counted: Array, clipped: Array | float, most_wrong: float = _MOST_WRONG
) -> tuple[Array, Array]:
    """Each feature's root mean square, without the `sizes` that stand far apart from the rest, and
    its count of values that are not tied.

    A value counts for the share `counted`, which shrinks it towards the median at 0. Of those
    that do not stand apart, the share `clipped`, and at least two, are lowered to the next one.
    """
    n, count = sizes.shape[1], counted.sum(axis=1)
    squares = np.square(sizes) * counted
    squares.sort()
    least = _TIED**2 * squares[:, [int((1 - most_wrong) * n)]] + 1e-300
    moving = np.minimum(np.minimum(squares, least).sum(axis=1) / least[:, 0], count)
    top = max(min(int(most_wrong * n) + 4, n), 1)
    bulk, squares = squares[:, :-top].sum(axis=1), squares[:, -top:]
    above = np.arange(top - 1.0, -1, -1)
    before = np.cumsum(np.column_stack([bulk, squares[:, :-1]]), axis=1)
    typical = before / np.maximum(moving[:, None] - above - 1, 1)
    led = ramp(np.sqrt(squares / np.maximum(typical, 1e-20 * squares + 1e-300)), *_LED_UP_TO)
    safe = np.clip(above + 1 - np.minimum(most_wrong * moving + 1, moving / 2)[:, None], 0, 1)
    credit = np.minimum.accumulate(np.maximum(led, safe), axis=1)
    # Counted from the top, the values that are clipped end within one value's credit.
    spared = np.minimum(np.maximum(clipped * moving, 2), (moving - 1).clip(0) / 4)
    passed = np.cumsum(credit[:, ::-1], axis=1)[:, ::-1]
    kept = np.clip(passed - spared[:, None], 0, credit)
    edge = np.clip(passed - spared[:, None], 0, 1)
    cap = np.vecdot(edge - np.pad(edge[:, 1:], ((0, 0), (0, 1))), squares)
    cap += (1 - edge[:, 0]) * squares[:, 0]
    total = bulk + np.vecdot(kept, squares) + (credit - kept).sum(axis=1) * cap
    return np.sqrt(total / np.maximum(count - (1 - credit).sum(axis=1), 1)), moving


def quiet_level(sizes: Array, counted: Array, axis: int) -> Array:
    """A harmonic mean along the axis, of at least 1. It is large only if nearly all `sizes` are."""
    reciprocals = (counted / (1 + np.minimum(sizes, GROSS))).sum(axis=axis)
    return np.maximum(counted.sum(axis=axis) / (reciprocals + 1e-300) - 1, 1.0)


def clipped_means(sizes: Array, counted: Array, axis: int) -> Array:
    """Means along the axis, which stays, that a few wild `sizes` cannot raise much.

    The sizes are about 1 where they are ordinary.
    """
    count, terms = np.maximum(counted.sum(axis=axis), 1e-9), "ji,ji->" + "ij"[axis]
    level = (np.einsum(terms, np.sqrt(np.minimum(sizes, GROSS)), counted) / count) ** 2
    for _ in range(2):
        cap = MOST_OVER_MEAN * np.expand_dims(level, axis)
        level = np.einsum(terms, np.minimum(sizes, cap), counted) / count
    return np.expand_dims(level, axis) + 1e-9
