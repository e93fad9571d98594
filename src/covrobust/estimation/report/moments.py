"""Each feature's weighted moments, over the values that it has."""

import numpy as np

from ..._support import Array


def column_sums(block: Array, weights: Array) -> Array:
    """For each column: its observed cells' Σw, Σw², Σwx and Σwx²."""
    powers = np.array([weights, weights**2])
    totals = np.tile(powers.sum(axis=1)[:, None], block.shape[1])
    if (gaps := np.isnan(block)).any():
        totals, block = powers @ ~gaps, np.where(gaps, 0.0, block)
    return np.vstack([totals, weights @ block, weights @ block**2]).T


def mean_and_variance(sums: Array) -> tuple[Array, Array]:
    """From `column_sums`, without a correction for the mean. 0 where nothing is observed."""
    first, second = (sums[:, 2:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)).T
    return first, np.maximum(second - first**2, 0.0)


def mean_and_unbiased_variance(sums: Array) -> tuple[Array, Array]:
    """From `column_sums`. The variance is 0 where there is at most one value."""
    mean, variance = mean_and_variance(sums)
    spare = 1 - sums[:, 1] / np.maximum(sums[:, 0] ** 2, np.finfo(float).tiny)
    return mean, variance / np.where(spare > 0, spare, np.inf)
