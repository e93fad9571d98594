"""Each feature's noise variance: the unit in which small eigenvalues are alike, and are shrunk."""

import math
from collections.abc import Callable

import numpy as np

from .._support import Array, ramp
from ..linalg.partial import leading_eigenpairs
from ..linalg.spectral import rescaled

# The least variance of any direction, as a share of the variance of the features in it.
VARIANCE_FLOOR = 1e-6
# From this many samples for each feature, the sample's own small directions are well determined.
PLENTY_OF_SAMPLES = 20
# A noise variance is what the factors leave, over (1 − leverage) to this power. That gets near the
# right scales in one round, and errs towards more noise, which is prudent.
_CAUTIOUS = 2.0
# The power that is unbiased, for the last round when samples are plenty.
_EXACT = 1.0
# With more features a second round costs much, and changes little.
_MOST_SIZE_FOR_ROUNDS = 400
# No more factors than this are sought, which keeps the search quick in a large matrix.
_MOST_FACTORS = 100
# A feature that is a factor by itself would otherwise be divided by nothing.
_LEAST_OFF_FACTORS = 0.02
# n times the variance that chance alone gives the logarithm of a noise variance.
_CHANCE_SCATTER = 3.0
# A mode begins to count as a factor at the first multiple of the Marchenko–Pastur edge, and counts
# in full from the second.
_PAST_THE_EDGE = (0.9, 1.05)

# For given noise variances: each feature's Σ l·V² and Σ V² over the factors of the scaled data.
Explain = Callable[[Array], tuple[Array, Array]]


def noise_variances(variances: Array, explain: Explain, n: float) -> Array:
    """What the factors leave of each variance."""
    noise = variances
    powers = [_CAUTIOUS, _EXACT if n >= PLENTY_OF_SAMPLES * variances.size else _CAUTIOUS]
    for power in powers if variances.size <= _MOST_SIZE_FOR_ROUNDS else powers[:1]:
        explained, leverage = explain(noise)
        left = np.maximum(variances - noise * explained, VARIANCE_FLOOR * variances)
        # A feature's factors hold a part of its own noise.
        left /= np.maximum(1 - leverage, _LEAST_OFF_FACTORS) ** power
        logs = np.log(np.minimum(variances, left))
        chance, mean = _CHANCE_SCATTER / n, logs.mean()
        noise = np.exp(mean + (logs - mean) * (1 - chance / max(logs.var(), chance)))
        if not leverage.any():
            break
    return noise


def factors_of(matrix: Array, n: float, d: int) -> tuple[Array, Array]:
    """The eigenpairs beyond the Marchenko–Pastur edge, of a scatter of n samples in d features.

    Vectors near the edge are shortened, so that a mode enters gradually.
    """
    leading = leading_eigenpairs(matrix, min(int(min(n, d) / 3), _MOST_FACTORS))
    ranks = np.arange(1, leading.values.size + 1)
    total = np.trace(matrix)
    rest = np.maximum(total - np.cumsum(leading.values), VARIANCE_FLOOR**2 * total)
    edge = rest / (d - ranks) / (1 - ranks / n) * (1 + math.sqrt(d / n)) ** 2
    ratios = leading.values / np.where(edge > 0, edge, np.inf)
    shares = np.minimum.accumulate(ramp(ratios, *_PAST_THE_EDGE))
    return leading.values[shares > 0], (leading.vectors * np.sqrt(shares))[:, shares > 0]


def noise_of_matrix(covariance: Array, n: float) -> Array:
    def explain(noise: Array) -> tuple[Array, Array]:
        values, vectors = factors_of(rescaled(covariance, noise**-0.5), n, noise.size)
        return vectors**2 @ values, (vectors**2).sum(axis=1)

    return noise_variances(np.diag(covariance), explain, n)
