"""Holding a short history's variance near what its own values say."""

import math

import numpy as np

from ..._support import Array

# The factors' variance in other periods may change a short history's volatility by this much.
_MOST_CHANGE = 1.25
# The allowance grows beyond this many values, and where the others leave under this share of the
# feature's variance unexplained.
_SHORT_HISTORY = 100
_WELL_PREDICTED = 0.2
_MOST_STRETCH = 3.0


def column_sums(block: Array, weights: Array) -> Array:
    """For each column: its observed cells' Σw, Σw², Σwx and Σwx²."""
    seen = ~np.isnan(block)
    known = np.where(seen, block, 0.0)
    return np.column_stack([weights @ seen, weights**2 @ seen, weights @ known, weights @ known**2])


def mean_and_variance(sums: Array) -> tuple[Array, Array]:
    """From `column_sums`, without a correction for the mean. 0 where nothing is observed."""
    first, second = (sums[:, 2:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)).T
    return first, np.maximum(second - first**2, 0.0)


def stretch_of_gaps(observed: Array, filled: Array, unseen: Array) -> Array:
    """What to multiply the filled cells' deviations from each feature's own mean by.

    `observed` and `filled` are `column_sums` before and after the filling.
    """
    own, whole = mean_and_variance(observed)[1], mean_and_variance(filled)[1] + unseen
    share = observed[:, 0] / filled[:, 0]
    count = observed[:, 0] ** 2 / np.where(observed[:, 1] > 0, observed[:, 1], 1.0)
    from_gaps, stretch = whole - share * own, np.ones(own.size)
    judged = (unseen > 0) & (own > 0) & (count > 1.5) & (from_gaps > 0)
    own, whole, share, count = own[judged], whole[judged], share[judged], count[judged]
    unbiased = own * count / (count - 1)
    predictability = _WELL_PREDICTED * (1 - share) * unbiased / unseen[judged]
    allowance = np.maximum(count / _SHORT_HISTORY, 1.0) * np.maximum(predictability, 1.0)
    limit = 2 * math.log(_MOST_CHANGE) * allowance
    change = np.log(whole / unbiased)
    held = unbiased * np.exp(np.clip(change, -limit, limit))
    needed = np.sqrt(np.maximum(held - share * own, 0.0) / from_gaps[judged])
    stretch[judged] = np.where(np.abs(change) > limit, np.minimum(needed, _MOST_STRETCH), 1.0)
    return stretch
