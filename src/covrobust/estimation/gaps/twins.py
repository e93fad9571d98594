"""Near copies of a feature, which must fill each other's gaps although two make no factor."""

import numpy as np

from ..._support import Array
from ..noise_scales import VARIANCE_FLOOR

# A twin shows a feature's noise to be under this share of its variance,
_OF_VARIANCE = 0.15
# and under this share of what the factors leave.
_OF_NOISE = 0.4
_LEAST_SHARED_SAMPLES = 20


def unexplained_by_twin(rows: Array, seen: Array) -> Array:
    """Each feature's half of 1 − ρ² with the most similar other, over the rows that both have."""
    known, present = np.where(seen, rows, 0.0), seen.astype(float)
    counts = np.maximum(present.T @ present, 1.0)
    sums = known.T @ present
    squares = np.maximum((known**2).T @ present - sums**2 / counts, VARIANCE_FLOOR * counts)
    products = known.T @ known - sums * sums.T / counts
    explained = products**2 / (squares * squares.T) * (counts >= _LEAST_SHARED_SAMPLES)
    np.fill_diagonal(explained, 0.0)
    return (1 - explained.max(axis=1)) / 2


def noise_beside_twins(noise: Array, variances: Array, twins: Array) -> Array:
    own = np.maximum(twins, VARIANCE_FLOOR) * variances
    return np.where((twins < _OF_VARIANCE) & (own < _OF_NOISE * noise), own, noise)
