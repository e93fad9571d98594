"""Holding a short history's variance near what its own values say."""

import math
from dataclasses import dataclass

import numpy as np

from ..._support import Array

# The factors' variance in other periods may change a short history's volatility by these ratios.
VOLATILITY_LIMITS = (0.8, 1.35)
# The allowance grows beyond this many values, and where the others leave under this share of the
# feature's variance unexplained.
_SHORT_HISTORY = 100
_WELL_PREDICTED = 0.2
# A history is short if it also covers under this share of the samples. Its unseen variance is then
# raised by this over its count, so that one that is quiet by chance does not draw a portfolio.
_SHORT_SHARE, _CAUTION = 0.5, 4.0


def is_short(count: Array, share: Array) -> Array:
    return (count <= _SHORT_HISTORY) & (share < _SHORT_SHARE)


def column_sums(block: Array, weights: Array) -> Array:
    """For each column: its observed cells' Σw, Σw², Σwx and Σwx²."""
    seen = ~np.isnan(block)
    known = np.where(seen, block, 0.0)
    return np.column_stack([weights @ seen, weights**2 @ seen, weights @ known, weights @ known**2])


def mean_and_variance(sums: Array) -> tuple[Array, Array]:
    """From `column_sums`, without a correction for the mean. 0 where nothing is observed."""
    first, second = (sums[:, 2:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)).T
    return first, np.maximum(second - first**2, 0.0)


@dataclass(frozen=True, eq=False)
class Hold:
    """A factor on the filled cells' deviations from each feature's own mean, and added noise."""

    stretch: Array
    extra: Array


def hold_variances(
    observed: Array, filled: Array, unseen: Array, calm: Array, doubt: Array
) -> Hold:
    """`observed` and `filled` are `column_sums` before and after the filling.

    `calm` is how much more all features vary in the whole period than in each one's own.
    Where loadings are in `doubt`, what they no longer explain returns as noise.
    """
    own, whole = mean_and_variance(observed)[1], mean_and_variance(filled)[1] + unseen
    share = observed[:, 0] / filled[:, 0]
    count = observed[:, 0] ** 2 / np.where(observed[:, 1] > 0, observed[:, 1], 1.0)
    hold = Hold(np.ones(own.size), np.zeros(own.size))
    judged = (unseen > 0) & (own > 0) & (count > 1.5) & (whole > share * own)
    own, whole, share, count, unseen, calm = (
        x[judged] for x in (own, whole, share, count, unseen, calm)
    )

    unbiased = own * count / (count - 1)
    predictability = _WELL_PREDICTED * (1 - share) * unbiased / unseen
    allowance = np.maximum(count / _SHORT_HISTORY, 1.0) * np.maximum(predictability, 1.0)
    caution = np.maximum(calm, 1.0) * (1 + _CAUTION / count)
    wanted = whole + is_short(count, share) * unseen * (caution - 1)
    wanted += doubt[judged] * np.maximum(unbiased * caution - wanted, 0.0)
    lowest, highest = (2 * math.log(limit) * allowance for limit in VOLATILITY_LIMITS)
    change = np.log(wanted / unbiased)
    within = (change >= lowest) & (change <= highest)
    held = np.where(within, wanted, unbiased * np.exp(np.clip(change, lowest, highest)))
    hold.extra[judged] = np.maximum(held - whole, 0.0)
    hold.stretch[judged] = np.sqrt(np.clip((held - share * own) / (whole - share * own), 0.0, 1.0))
    return hold
