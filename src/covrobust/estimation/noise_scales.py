"""Each feature's noise variance: the unit in which small eigenvalues are alike, and are shrunk."""

import math
from collections.abc import Callable

import numpy as np

from .._support import Array
from ..linalg.partial import leading_eigenpairs

# The least variance of any direction, as a share of the variance of the features in it.
VARIANCE_FLOOR = 1e-6
# From this many samples for each feature, the sample's own small directions are well determined.
PLENTY_OF_SAMPLES = 20
# Each round's power of the share that the factors leave. 2 gets near the scales in one round, and
# errs towards more noise, which is prudent unless samples are plenty. 1 is then exact.
_CAUTIOUS, _EXACT = 2.0, 1.0
# With more features a second round costs much, and changes little.
_MOST_SIZE_FOR_ROUNDS = 400
_MOST_FACTORS = 100
# A feature that is a factor by itself would otherwise be divided by nothing.
_LEAST_OFF_FACTORS = 0.02
# n times the variance that chance alone gives the logarithm of a noise variance.
_CHANCE_SCATTER = 3.0
# A twin shows a feature's noise to be under this share of its variance, and of what factors leave.
_TWIN_OF_VARIANCE, _TWIN_OF_NOISE = 0.15, 0.4
_LEAST_SAMPLES_FOR_TWINS = 20

# For given noise variances: each feature's Σ l·V² and Σ V² over the factors of the scaled data.
Explain = Callable[[Array], tuple[Array, Array]]


def noise_variances(variances: Array, explain: Explain, n: float, twins: Array | None) -> Array:
    """What the factors leave of each variance. `twins` is from `unexplained_by_twin`."""
    noise = variances
    powers = [_CAUTIOUS, _EXACT if n >= PLENTY_OF_SAMPLES * variances.size else _CAUTIOUS]
    for power in powers if variances.size <= _MOST_SIZE_FOR_ROUNDS else powers[:1]:
        explained, leverage = explain(noise)
        logs = np.log(left_by_factors(variances, noise * explained, leverage, power))
        chance, mean = _CHANCE_SCATTER / n, logs.mean()
        noise = np.exp(mean + (logs - mean) * (1 - chance / max(logs.var(), chance)))
        if not leverage.any():
            break
    if twins is None:
        return noise
    # Two features are too few to pass the edge as a factor, however alike they are.
    own = np.maximum(twins, VARIANCE_FLOOR) * variances
    return np.where((twins < _TWIN_OF_VARIANCE) & (own < _TWIN_OF_NOISE * noise), own, noise)


def left_by_factors(
    variances: Array, explained: Array, leverage: Array, power: float = _CAUTIOUS
) -> Array:
    """The noise variances, allowing for the part of its own noise that a feature's factors hold."""
    left = np.maximum(variances - explained, VARIANCE_FLOOR * variances)
    return np.minimum(variances, left / np.maximum(1 - leverage, _LEAST_OFF_FACTORS) ** power)


def unexplained_by_twin(correlation: Array, counts: Array | float) -> Array:
    """Each feature's half of 1 − ρ² with the most similar other. `counts` are their common rows."""
    squares = correlation**2 * (counts >= _LEAST_SAMPLES_FOR_TWINS)
    np.fill_diagonal(squares, 0.0)
    return (1 - squares.max(axis=1)) / 2


def factors_of(matrix: Array, n: float, d: int, most: int = _MOST_FACTORS) -> tuple[Array, Array]:
    """The eigenpairs beyond the Marchenko–Pastur edge, of a scatter of n samples in d features."""
    leading = leading_eigenpairs(matrix, min(int(min(n, d) / 3), most))
    ranks = np.arange(1, leading.values.size + 1)
    total = np.trace(matrix)
    rest = np.maximum(total - np.cumsum(leading.values), VARIANCE_FLOOR**2 * total)
    edge = rest / (d - ranks) / (1 - ranks / n) * (1 + math.sqrt(d / n)) ** 2
    count = int(np.cumprod(leading.values > edge).sum())
    return leading.values[:count], leading.vectors[:, :count]


def noise_of_matrix(covariance: Array, n: float, twins: Array | None) -> Array:
    def explain(noise: Array) -> tuple[Array, Array]:
        values, vectors = factors_of(rescaled(covariance, noise**-0.5), n, noise.size)
        return vectors**2 @ values, (vectors**2).sum(axis=1)

    return noise_variances(np.diag(covariance), explain, n, twins)


def rescaled(matrix: Array, factors: Array) -> Array:
    """The matrix with its rows and its columns multiplied by `factors`."""
    scaled = matrix * factors
    scaled *= factors[:, None]
    return scaled
