"""Each value's error when the other values in its vector predict it, through a few factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support import Array
from ...linalg.spectral import Eigenpairs, squared_norms

# Each vector with a suspect costs the cube of the count of factors, so that has a limit.
_MOST_FACTORS = 30
# Each factor needs this many entries in a vector, or its score would follow a single one.
_ENTRIES_PER_FACTOR = 3
# Each factor also needs this many vectors, or its loadings would fit their noise.
_VECTORS_PER_FACTOR = 8
# The least noise, as a share of the variance. Errors under a standard deviation or two never count,
# so closer predictions would only spread the blame for one.
_LEAST_NOISE = 0.02
# Vectors with suspects are solved this many values at a time, which bounds the temporaries.
_CELLS_AT_A_TIME = 2**20

# For given noise scales and a count, the leading eigenpairs of the covariance in those scales.
Leading = Callable[[Array, int], Eigenpairs]


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The covariance LLᵀ + diag(noise), with `loadings` L (size, k)."""

    loadings: Array
    noise: Array

    @classmethod
    def of(cls, leading: Leading, variances: Array, noise: Array, count: float) -> "FactorModel":
        """One step of factor analysis of `count` vectors, from an earlier model's `noise`.

        Each eigenvalue is lowered by the first one left out, or by the Marchenko–Pastur edge if
        that is larger. So a factor enters with no weight, and nothing jumps.
        """
        size = variances.size
        most = min(size // _ENTRIES_PER_FACTOR, count // _VECTORS_PER_FACTOR, _MOST_FACTORS)
        most = max(int(most), 1)
        modes = leading(np.sqrt(noise), most + 1)
        rest = ((variances / noise).sum() - modes.values[:most].sum()) / (size - most)
        rest /= 1 - min(most / count, 0.5)  # the leading modes have taken that share of the noise
        powers = modes.values - max(modes.values[most], rest * (1 + math.sqrt(size / count)) ** 2)
        loadings = modes.vectors[:, powers > 0] * np.sqrt(powers[powers > 0] * noise[:, None])
        left = variances - squared_norms(loadings)
        return cls(loadings, np.maximum(left, _LEAST_NOISE * variances))

    @cached_property
    def _whitened(self) -> Array:
        """W, where the precision is diag(1/noise) − WWᵀ."""
        weighted = self.loadings / self.noise[:, None]
        root = np.linalg.cholesky(np.eye(weighted.shape[1]) + self.loadings.T @ weighted)
        return weighted @ np.linalg.inv(root).T

    @cached_property
    def variances(self) -> Array:
        """Of each entry, given all the others."""
        return 1 / (1 / self.noise - squared_norms(self._whitened))

    def errors(self, vectors: Array) -> Array:
        """Each entry less its conditional mean, given all the others."""
        whitened, variances = self._whitened, self.variances
        errors = vectors * (variances / self.noise)
        # With both terms in the vectors' own layout, the subtraction runs through memory in order.
        predicted = np.empty_like(errors)
        errors -= np.matmul(vectors @ whitened, whitened.T * variances, out=predicted)
        return errors

    def errors_given(self, vectors: Array, weights: Array) -> tuple[Array, Array]:
        """The errors if each entry informs the others only by its weight, and their widening."""
        errors, widening = self.errors(vectors), np.ones(vectors.shape)
        (size, k), partial = self.loadings.shape, np.flatnonzero((weights < 1).any(axis=1))
        if k == 0 or partial.size == 0:
            return errors, widening
        products = (self.loadings[:, :, None] * self.loadings[:, None]).reshape(size, -1)
        step = max(_CELLS_AT_A_TIME // max(size, k * k), 1)
        for start in range(0, partial.size, step):
            rows = partial[start : start + step]
            precisions, values = weights[rows] / self.noise, vectors[rows]
            # The factors' covariance given each vector, and then their mean.
            doubt = np.linalg.inv((precisions @ products).reshape(-1, k, k) + np.eye(k))
            factors = np.einsum("ikl,il->ik", doubt, (precisions * values) @ self.loadings)
            spread = doubt.reshape(rows.size, -1) @ products.T
            unexplained = 1 - precisions * spread  # leaves each entry out of its own prediction
            errors[rows] = (values - factors @ self.loadings.T) / unexplained
            widening[rows] = np.sqrt((self.noise + spread / unexplained) / self.variances)
        return errors, widening
