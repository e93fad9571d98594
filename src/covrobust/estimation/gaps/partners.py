"""Each feature's most correlated others, over the samples that both have."""

import math

import numpy as np

from ..._support import Array
from ..noise_scales import VARIANCE_FLOOR


def shared_correlations(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Each pair's correlation, with 0 on the diagonal, and the count of samples behind it.

    `rows` are standardised, and their `weights` sum to their effective count.
    """
    present, known = ~np.isnan(rows) * weights[:, None], np.nan_to_num(rows)
    counts = np.maximum(present.T @ ~np.isnan(rows), VARIANCE_FLOOR)
    sums = known.T @ present
    squares = np.maximum((known**2).T @ present - sums**2 / counts, VARIANCE_FLOOR * counts)
    products = (known.T * weights) @ known - sums * sums.T / counts
    limit = 1 - VARIANCE_FLOOR**2
    correlations = (products / np.sqrt(squares * squares.T)).clip(-limit, limit)
    np.fill_diagonal(correlations, 0.0)
    return correlations, counts


def beyond_chance(correlations: Array, counts: Array) -> Array:
    """Each correlation, less what the best of d gets by chance in Fisher's z."""
    chance = np.sqrt(2 * math.log(len(counts)) / np.maximum(counts - 3, VARIANCE_FLOOR))
    scores = np.arctanh(correlations)
    return np.tanh(scores - scores.clip(-chance, chance))
