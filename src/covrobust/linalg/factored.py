"""A covariance held as low rank plus diagonal, and what can be computed without forming it."""

from functools import cached_property

import numpy as np

from .._support import Array
from .conditional import Conditioner, fill_from_factors
from .spectral import Eigenpairs, squared_norms

# With more features than this for each factor, conditioning is cheaper through the factors.
_FEATURES_PER_FACTOR = 3


class FactoredCovariance:
    """Σ = factor · factorᵀ + diag(`noise`). Without a `factor`, the positive part of `low_rank`.

    A feature whose noise is NaN is masked, and is NaN in every result. One whose noise is 0 is
    constant; inverses are then taken over the other features, and are 0 for it.
    """

    def __init__(self, low_rank: Eigenpairs, noise: Array, factor: Array | None = None) -> None:
        self.masked = np.isnan(noise)
        self.low_rank = Eigenpairs(low_rank.values, np.nan_to_num(low_rank.vectors))
        self._noise = np.nan_to_num(noise)
        if factor is None:
            factor = self.low_rank.positive_factor()
        self._factor = np.nan_to_num(factor) if self.masked.any() else factor

    @property
    def variance(self) -> Array:
        return np.where(self.masked, np.nan, squared_norms(self._factor) + self._noise)

    def select(self, features: Array) -> "FactoredCovariance":
        """The covariance of these features alone. Its `low_rank` vectors are not orthonormal."""
        low_rank = Eigenpairs(self.low_rank.values, self.low_rank.vectors[features])
        noise = np.where(self.masked, np.nan, self._noise)[features]
        return FactoredCovariance(low_rank, noise, self._factor[features])

    def low_rank_matrix(self) -> Array:
        matrix = _gram(self.low_rank.positive_factor(), 0.0, self.masked)
        negative = Eigenpairs(-self.low_rank.values, self.low_rank.vectors).positive_factor()
        if negative.size:
            matrix -= negative @ negative.T
        return matrix

    def matrix(self) -> Array:
        return _gram(self._factor, self._noise, self.masked)

    def correlation(self) -> Array:
        undefined = self._noise == 0
        factor = self._factor / np.sqrt(np.where(undefined, 1.0, self.variance))[:, None]
        matrix = _gram(factor, 0.0, undefined)
        np.fill_diagonal(matrix, np.where(undefined, np.nan, 1.0))
        return matrix

    def precision(self) -> Array:
        scale, basis, squares = self._whitened
        factor = scale[:, None] * basis * np.sqrt(squares / (1 + squares))
        matrix = _gram(factor, -(scale**2), self.masked)
        return np.negative(matrix, out=matrix)

    @property
    def precision_diagonal(self) -> Array:
        scale, basis, squares = self._whitened
        return scale**2 * (1 - basis**2 @ (squares / (1 + squares)))

    def column(self, feature: int) -> Array:
        column = self._factor @ self._factor[feature]
        column[feature] += self._noise[feature]
        return np.where(self.masked | self.masked[feature], np.nan, column)

    def product(self, rows: Array) -> Array:
        """Σv for each row v, whose entries at masked features are ignored."""
        rows = np.where(self.masked, 0.0, rows)
        product = (rows @ self._factor) @ self._factor.T + rows * self._noise
        return np.where(self.masked, np.nan, product)

    def solve(self, rows: Array) -> Array:
        """Σ⁻¹v for each row v."""
        scale, basis, squares = self._whitened
        inside, outside = self._split(rows)
        return np.where(self.masked, np.nan, (outside + (inside / (1 + squares)) @ basis.T) * scale)

    def mahalanobis(self, rows: Array) -> Array:
        """vᵀΣ⁻¹v for each row v."""
        inside, outside = self._split(rows)
        return squared_norms(outside) + inside**2 @ (1 / (1 + self._whitened[2]))

    def completed(self, deviations: Array) -> Array:
        """Rows with each gap set to its conditional mean. A row with no value at all stays NaN."""
        gaps = np.isnan(deviations) & ~self.masked
        rows = np.where(gaps | self.masked, 0.0, deviations)
        if (incomplete := gaps.any(axis=1)).any():
            scale, basis, squares = self._whitened
            whitened = np.where(gaps[incomplete] & (scale > 0), np.nan, rows[incomplete] * scale)
            if len(basis) <= _FEATURES_PER_FACTOR * squares.size:
                whitened = self._conditioner.fill(whitened)
            else:
                whitened = fill_from_factors(whitened, basis * np.sqrt(squares))
            rows[gaps] = (whitened * np.sqrt(self._noise))[gaps[incomplete]]
            rows[(gaps | self.masked).all(axis=1)] = np.nan
        return rows

    @cached_property
    def _conditioner(self) -> Conditioner:
        """For rows in units of the noise."""
        _, basis, squares = self._whitened
        root = basis * np.sqrt(squares / (1 + squares))
        return Conditioner(np.eye(len(root)) - root @ root.T)

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """Woodbury's identity in orthogonal form: Σ = D½ (I + U diag(σ²) Uᵀ) D½, as D^−½, U, σ²."""
        scale = 1 / np.sqrt(np.where(self._noise > 0, self._noise, np.inf))
        basis, singular, _ = np.linalg.svd(self._factor * scale[:, None], full_matrices=False)
        return scale, basis, singular**2

    def _split(self, rows: Array) -> tuple[Array, Array]:
        scale, basis, _ = self._whitened
        whitened = np.where(scale > 0, rows, 0.0) * scale
        inside = whitened @ basis
        return inside, whitened - inside @ basis.T


def _gram(factor: Array, diagonal: Array | float, undefined: Array) -> Array:
    factor = np.ascontiguousarray(factor)  # NumPy then calls SYRK, which is exactly symmetric
    matrix = factor @ factor.T
    matrix[np.diag_indices_from(matrix)] += diagonal
    matrix[undefined] = np.nan
    matrix[:, undefined] = np.nan
    return matrix
