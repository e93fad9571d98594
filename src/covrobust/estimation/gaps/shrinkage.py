"""Shrinking the covariance that EM has filled in, before it serves as the next model.

Each step shrinks again what the last one filled in, so an entry is shrunk by its own count.
"""

import math

import numpy as np

from ..._support import Array
from ...linalg.spectral import triangular_inverse
from ..noise_scales import VARIANCE_FLOOR, noise_of_matrix, rescaled

# With this many values of every entry for each entry, shrinkage would change nothing.
_PLENTY = 50
# How widely eigenvalues are blended, over the scatter that the gaps add to their logarithms. With
# a quarter of this, spurious modes of features grow until they fit every observed value.
_BLENDING = 1.2
# The same for a model of the samples. Its modes need less, and more would blur a smooth field.
_BLENDING_OF_SAMPLES = 0.8
# Each new start of EM blends this many times more.
_MORE_BLENDING = 1.5


class Shrinker:
    """Nonlinear shrinkage, for vectors whose `weights` sum to their effective count.

    If the entries are features, it works in units of their noise, which is kept within `bounds`:
    shares of each one's variance. Of serially correlated vectors, only a share is `independent`.
    """

    def __init__(
        self,
        seen: Array,
        weights: Array,
        bounds: tuple[Array, Array] | None = None,
        independent: float = 1.0,
    ) -> None:
        self._count, size, counts = weights.sum(), seen.shape[1], weights @ seen
        self._needed = size > 1 and counts.min() < _PLENTY * size
        self._bounds, self._noise = bounds, np.ones(size)
        # A covariance rests on the vectors that have both of its entries.
        observed = counts.mean() / self._count
        self.sampling_error = math.sqrt(size / self._count) / observed
        excess = size / (self._count * independent) * (1 / observed**2 - 1)
        self._blending = excess * (_BLENDING_OF_SAMPLES if bounds is None else _BLENDING)

    def blend_more(self) -> None:
        self._blending *= _MORE_BLENDING

    def precision(self, lower: Array, rescale: bool) -> Array:
        """From the Cholesky factor of the covariance. `rescale` measures the noise anew."""
        if not self._needed:
            inverse = triangular_inverse(lower)
            return inverse.T @ inverse
        covariance = lower @ lower.T
        if rescale and self._bounds is not None:
            least, most = np.multiply(self._bounds, np.diag(covariance))
            self._noise = np.clip(noise_of_matrix(covariance, self._count), least, most)
        values, vectors = np.linalg.eigh(rescaled(covariance, self._noise**-0.5))
        values = np.maximum(values, VARIANCE_FLOOR**2 * values[-1])
        values = _inward_only(_quadratic_inverse(values, self._count), values)
        if self._blending > 0:
            values = _blended(values, self._blending)
        # Scaled so that the variances stay as they are.
        root = (
            vectors * np.sqrt(vectors**2 @ values / np.diag(covariance))[:, None] / np.sqrt(values)
        )
        return root @ root.T


def _monotone(values: Array) -> Array:
    from scipy.optimize import isotonic_regression

    return isotonic_regression(values).x


def _quadratic_inverse(values: Array, count: float) -> Array:
    """Shrunk ascending eigenvalues, made monotone.

    The formula is from Ledoit and Wolf, *Quadratic Shrinkage for Large Covariance Matrices*.
    """
    concentration = min(values.size / (count - 1), 1.0)
    bandwidth = concentration**0.7 / values.size**0.35
    offsets = 1 - values / values[:, None]
    density = 1 / (offsets**2 + bandwidth**2)
    real = 1 - concentration + concentration * (offsets * density).mean(axis=1)
    imaginary = concentration * bandwidth * density.mean(axis=1)
    return _monotone(values / (real**2 + imaginary**2))


def _inward_only(shrunk: Array, values: Array) -> Array:
    """No variance may leave the smallest eigenvalues.

    The formula takes some where they lie closer than a sample's would, as filled ones do.
    """
    ends = np.flatnonzero(np.append(np.diff(shrunk) > 0, True))
    totals = np.maximum(np.cumsum(shrunk), np.cumsum(values))[ends]
    lengths = np.diff(ends, prepend=-1)
    return _monotone(np.repeat(np.diff(totals, prepend=0.0) / lengths, lengths))


def _blended(values: Array, log_variance: float) -> Array:
    """Neighbouring eigenvalues move towards each other. Their sum stays, and lone ones do too."""
    logs = np.log(values)
    nearness = np.exp(-((logs - logs[:, None]) ** 2) / (2 * log_variance))
    crowds = nearness.sum(axis=1)
    flows = nearness / np.maximum(crowds, crowds[:, None])
    return _monotone(values + flows @ values - flows.sum(axis=1) * values)
