"""The distribution of some features given the rest, under Σ = FFᵀ + Q⁻¹, without forming Σ.

Each class suits one kind of model or of gaps. `lacking` is a mask over the features, and
`factor_pulls` holds QF and I + FᵀQF.
"""

from typing import Any, Protocol

import numpy as np

from .._support import Array
from .sparse_inverse import SparseInverse
from .spectral import squared_norms


class Given(Protocol):
    def means(self, rows: Array) -> Array:
        """(count, lacking), for centred rows (count, d) with zeros in their gaps."""

    def variances(self) -> Array:
        """Those of the lacking features, which do not depend on the values."""


def _whitened(loadings: Array, information: Array) -> Array:
    """G with GGᵀ = loadings · information⁻¹ · loadingsᵀ."""
    return np.linalg.solve(np.linalg.cholesky(information), loadings.T).T


class GivenFactors:
    """Without links, the features are independent once the factor scores are known."""

    def __init__(
        self, factor: Array, noise: Array, factor_pulls: tuple[Array, Array], lacking: Array
    ) -> None:
        self._pulls, whole = factor_pulls
        self._loadings, self._noise = factor[lacking], noise[lacking]
        if 2 * len(self._loadings) < lacking.size:
            self._information = whole - self._loadings.T @ self._pulls[lacking]
        else:
            self._information = factor[~lacking].T @ self._pulls[~lacking] + np.eye(len(whole))

    def means(self, rows: Array) -> Array:
        return (self._loadings @ np.linalg.solve(self._information, (rows @ self._pulls).T)).T

    def variances(self) -> Array:
        return self._noise + squared_norms(_whitened(self._loadings, self._information))


class GivenFew:
    """Regression on a few features, from their rows of Σ."""

    def __init__(self, columns: Array, variance: Array, seen: Array, lacking: Array) -> None:
        self._seen, self._variance = seen, variance[lacking]
        self._lower = np.linalg.cholesky(columns[:, seen])
        self._slopes = np.linalg.solve(self._lower, columns[:, lacking])

    def means(self, rows: Array) -> Array:
        return np.linalg.solve(self._lower, rows[:, self._seen].T).T @ self._slopes

    def variances(self) -> Array:
        return np.maximum(self._variance - squared_norms(self._slopes.T), 0.0)


class GivenLinks:
    """The mean minimises (x − Ft)ᵀQ(x − Ft) + ‖t‖² over the gaps and the factor scores t.

    `local` is the gaps' covariance if t were known, and `information` the precision of t.
    """

    def __init__(self, precision: Any, factor_pulls: tuple[Array, Array], lacking: Array) -> None:
        self._pulls, whole = factor_pulls
        self._lacking, self._rows = lacking, precision[lacking]
        self.local = SparseInverse(self._rows[:, lacking])
        # What the neighbours that were seen do not carry of each factor.
        self._loadings = self.local.solve(self._pulls[lacking])
        self.information = whole - self._pulls[lacking].T @ self._loadings

    def means(self, rows: Array) -> Array:
        local = -self.local.solve(self._rows @ rows.T)
        evidence = (rows @ self._pulls).T + self._pulls[self._lacking].T @ local
        return (local + self._loadings @ np.linalg.solve(self.information, evidence)).T

    def variances(self) -> Array:
        return self.local.diagonal() + squared_norms(_whitened(self._loadings, self.information))
