"""Each feature's weighted moments, over the values that it has."""

import numpy as np

from ..._support import Array


def column_sums(block: Array, weights: Array) -> Array:
    """For each column: its observed cells' Σw, Σw², Σwx and Σwx²."""
    seen = ~np.isnan(block)
    known = np.where(seen, block, 0.0)
    return np.column_stack([weights @ seen, weights**2 @ seen, weights @ known, weights @ known**2])


def mean_and_variance(sums: Array) -> tuple[Array, Array]:
    """From `column_sums`, without a correction for the mean. 0 where nothing is observed."""
    first, second = (sums[:, 2:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)).T
    return first, np.maximum(second - first**2, 0.0)
