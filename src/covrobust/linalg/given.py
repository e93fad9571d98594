"""The distribution of some features given the rest, under Σ = FFᵀ + Q⁻¹, without forming Σ.

Each class suits one kind of model or of gaps. `lacking` is a mask over the features, and
`factor_pulls` holds QF and I + FᵀQF. `errors` holds the variance of each value's own error: 0 if
it is exact, and infinite in a gap. A feature with any error counts as lacking its true value.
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
        self, factor: Array, noise: Array, factor_pulls: tuple[Array, Array], errors: Array
    ) -> None:
        (self._pulls, whole), lacking, seen = factor_pulls, errors > 0, np.isfinite(errors)
        # A true value follows the one that was seen by the share `kept`, and else the factors.
        self._lacking, self._kept = lacking, 1 / (1 + errors / np.where(lacking, noise, 1.0))
        rest = 1 / (1 + noise[lacking] / errors[lacking])
        self._loadings, self._noise = factor[lacking] * rest[:, None], noise[lacking] * rest
        if 2 * len(self._loadings) < lacking.size:
            self._information = whole - self._loadings.T @ self._pulls[lacking]
        else:
            pulls = self._pulls[seen] * self._kept[seen, None]
            self._information = factor[seen].T @ pulls + np.eye(len(whole))

    def means(self, rows: Array) -> Array:
        scores = np.linalg.solve(self._information, ((rows := rows * self._kept) @ self._pulls).T)
        return rows[:, self._lacking] + (self._loadings @ scores).T

    def variances(self) -> Array:
        return self._noise + squared_norms(_whitened(self._loadings, self._information))


class GivenFew:
    """Regression on a few features, from their rows of Σ."""

    def __init__(self, columns: Array, variance: Array, seen: Array, errors: Array) -> None:
        lacking = errors > 0
        self._seen, self._variance, self._errors = seen, variance[lacking], errors
        self._lower = np.linalg.cholesky(columns[:, seen] + np.diag(errors[seen]))
        self._slopes = np.linalg.solve(self._lower, columns[:, lacking])

    def means(self, rows: Array) -> Array:
        return np.linalg.solve(self._lower, rows[:, self._seen].T).T @ self._slopes

    def variances(self) -> Array:
        found = np.maximum(self._variance - squared_norms(self._slopes.T), 0.0)
        # Rounding would swamp a small error there. Its variance times its own slope is the same.
        errors, noisy = self._errors[self._seen], np.isfinite(self._errors[self._errors > 0])
        own = np.linalg.solve(self._lower.T, self._slopes[:, noisy])[errors > 0].diagonal()
        found[noisy] = errors[errors > 0] * own.clip(0)
        return found


class GivenLinks:
    """The mean minimises (x − Ft)ᵀQ(x − Ft) + ‖t‖² over the gaps and the factor scores t.

    A noisy value may move too, at the cost of the move's square over its error's variance.
    `local` is the gaps' covariance if t were known, and `information` the precision of t.
    """

    def __init__(self, precision: Any, factor_pulls: tuple[Array, Array], errors: Array) -> None:
        (self._pulls, whole), lacking = factor_pulls, errors > 0
        self._lacking, self._rows = lacking, precision[lacking]
        among = self._rows[:, lacking]
        among.setdiag(among.diagonal() + 1 / errors[lacking])
        self.local = SparseInverse(among)
        # What the neighbours that were seen do not carry of each factor.
        self._loadings = self.local.solve(self._pulls[lacking])
        self.information = whole - self._pulls[lacking].T @ self._loadings

    def means(self, rows: Array) -> Array:
        local = -self.local.solve(self._rows @ rows.T)
        evidence = (rows @ self._pulls).T + self._pulls[self._lacking].T @ local
        moves = local + self._loadings @ np.linalg.solve(self.information, evidence)
        return rows[:, self._lacking] + moves.T

    def variances(self) -> Array:
        return self.local.diagonal() + squared_norms(_whitened(self._loadings, self.information))
