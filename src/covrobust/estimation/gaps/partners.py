"""Each feature's most correlated others, over the samples that both have."""

import math

import numpy as np

from ..._support import Array
from ..fisher import fisher_freedom
from ..noise_scales import VARIANCE_FLOOR


def sure_correlations(rows: Array, weights: Array) -> Array:
    """Each pair's correlation, less what the best of d gets by chance in Fisher's z.

    `rows` are standardised, and their `weights` sum to their effective count. The diagonal is 0.
    """
    present, known = ~np.isnan(rows) * weights[:, None], np.nan_to_num(rows)
    counts = np.maximum(present.T @ ~np.isnan(rows), VARIANCE_FLOOR)
    sums = known.T @ present
    squares = np.maximum((known**2).T @ present - sums**2 / counts, VARIANCE_FLOOR * counts)
    products = (known.T * weights) @ known - sums * sums.T / counts
    sizes = np.minimum(np.abs(products) / np.sqrt(squares * squares.T), 1 - VARIANCE_FLOOR**2)
    chance = np.sqrt(2 * math.log(rows.shape[1]) / fisher_freedom(counts))
    sure = np.tanh((np.arctanh(sizes) - chance).clip(0)) * np.sign(products)
    np.fill_diagonal(sure, 0.0)
    return sure
