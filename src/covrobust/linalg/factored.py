"""A covariance held as factors, links and noise, and what can be computed without forming it."""

from functools import cached_property
from typing import Any

import numpy as np

from .._support import Array
from .conditional import condition, rows_by_pattern
from .given import Given, GivenFactors, GivenFew, GivenLinks
from .links import Links
from .spectral import Eigenpairs, left_singular, squared_norms

# With more features than this for each factor, conditioning is cheaper through the factors.
_FEATURES_PER_FACTOR = 3
# With links, a dense precision is the cheaper way up to this many features.
_MOST_LINKED_FOR_DENSE = 500
# Given up to this many features, their columns of Σ cost less than a sparse factor of the rest.
_FEW_GIVEN = 100
# A dense matrix is built in strips of this many rows, which bounds the temporaries.
_STRIP = 256
# The factors' variance over the noise. Rounding in a Gram matrix grows with its square.
_MOST_FOR_GRAM = 1e4


class FactoredCovariance:
    """Σ = FFᵀ + A⁻¹DA⁻ᵀ, with F = `factor` (d, k), D = diag(`noise`) and A from `links`.

    A feature whose noise is NaN is masked, and is NaN in every result. One whose noise is 0 is
    constant; inverses are then taken over the other features, and are 0 for it. Neither has links.
    A `variance` that is known already spares the work of finding the diagonal.
    """

    def __init__(
        self,
        factor: Array,
        noise: Array,
        links: Links | None = None,
        variance: Array | None = None,
    ) -> None:
        self.masked = np.isnan(noise)
        self.noise = np.nan_to_num(noise)
        self.factor = np.nan_to_num(factor) if self.masked.any() else factor
        self.links = Links.none(noise.size) if links is None else links
        self._variance = variance

    @property
    def variance(self) -> Array:
        if self._variance is None:
            self._variance = squared_norms(self.factor) + self.links.variances(self.noise)
        return np.where(self.masked, np.nan, self._variance)

    def scaled(self, factors: Array) -> "FactoredCovariance":
        """After each feature is multiplied by its factor."""
        noise = np.where(self.masked, np.nan, self.noise * factors**2)
        variance = None if self._variance is None else self._variance * factors**2
        factor = self.factor * factors[:, None]
        return FactoredCovariance(factor, noise, self.links.scaled(factors), variance)

    def of_varying(self) -> "FactoredCovariance":
        """Without the masked and the constant features."""
        if (kept := self.noise > 0).all():
            return self
        return FactoredCovariance(
            self.factor[kept], self.noise[kept], self.links.within(kept), self.variance[kept]
        )

    def matrix(self) -> Array:
        if not len(self.links):
            return _gram(self.factor, self.noise, self.masked)
        matrix, factor = self.links.covariance(self.noise), self.factor
        for start in range(0, len(matrix), _STRIP):
            stop = min(start + _STRIP, len(matrix))
            strip = matrix[start:stop, :stop] + factor[start:stop] @ factor[:stop].T
            corner = strip[:, start:]
            strip[:, start:] = (corner + corner.T) / 2
            matrix[start:stop, :stop], matrix[:stop, start:stop] = strip, strip.T
        matrix[self.masked] = matrix[:, self.masked] = np.nan
        return matrix

    def among(self, features: Array) -> Array:
        """The block of `matrix` for a few features."""
        factor, step = self.factor[features], max(_STRIP**3 // self.noise.size, 1)
        if not len(self.links):
            return _gram(factor, self.noise[features], self.masked[features])
        units = (
            np.arange(self.noise.size) == features[k : k + step, None]
            for k in range(0, features.size, step)
        )
        return np.vstack([self.product(rows)[:, features] for rows in units])

    def correlation(self) -> Array:
        undefined = self.noise == 0
        matrix = self.scaled(np.where(undefined, 1.0, self.variance) ** -0.5).matrix()
        np.fill_diagonal(matrix, 1.0)
        matrix[undefined] = matrix[:, undefined] = np.nan
        return matrix

    def precision(self) -> Array:
        linked = bool(len(self.links))
        diagonal = 0.0 if linked else -(self._whitened[0] ** 2)
        matrix = _gram(self.precision_factor, diagonal, self.masked)
        if linked:
            entries = ((self.sparse_precision + self.sparse_precision.T) / 2).tocoo()
            matrix[entries.row, entries.col] -= entries.data
        return np.negative(matrix, out=matrix)

    @property
    def precision_diagonal(self) -> Array:
        return self._diagonal_given(self._whitened[0], self.precision_factor)

    @property
    def rough_precision_diagonal(self) -> Array:
        """The same from a Gram matrix, which is quicker, where that keeps half of the digits. All
        must vary.
        """
        whitened, scale = self.links.apply(self.factor.T), self.noise**-0.5
        if squared_norms(whitened * scale).sum() > _MOST_FOR_GRAM:
            return self.precision_diagonal
        modes = whitened_modes(whitened.T, self.noise)
        return self._diagonal_given(scale, self.links.apply(modes.T * scale, transposed=True).T)

    def _diagonal_given(self, scale: Array, precision_factor: Array) -> Array:
        as_neighbour = (self.links.weights * scale[self.links.features]) ** 2
        sparse = scale**2 + np.bincount(self.links.neighbours, as_neighbour, scale.size)
        return sparse - squared_norms(precision_factor)

    @property
    def log_determinant(self) -> float:
        """Over the features that vary. That of A is 0."""
        return float(np.log(self.noise[self.noise > 0]).sum() + np.log1p(self._whitened[2]).sum())

    @property
    def rough_log_determinant(self) -> float:
        """The same from a Gram matrix: quicker, and enough to compare models. All must vary."""
        whitened = self.links.apply(self.factor.T) / np.sqrt(self.noise)
        squares = np.linalg.eigvalsh(whitened @ whitened.T).clip(0)
        return float(np.log(self.noise).sum() + np.log1p(squares).sum())

    def log_determinant_of(self, features: Array) -> float:
        """That of the varying features in this mask: log det Σ + log det of Σ⁻¹ over the rest."""
        lacking = ~features & (self.noise > 0)
        if not lacking.any():
            return self.log_determinant
        given = GivenLinks(self.sparse_precision, self._factor_pulls, np.where(lacking, np.inf, 0))
        of_factors = np.linalg.slogdet(given.information)[1] - np.log1p(self._whitened[2]).sum()
        return float(self.log_determinant + given.local.log_determinant + of_factors)

    def column(self, feature: int) -> Array:
        column = self.product(np.eye(1, self.noise.size, feature))[0]
        return np.where(self.masked[feature], np.nan, column)

    def product(self, rows: Array) -> Array:
        """Σv for each row v, whose entries at masked features are ignored."""
        rows, links = np.where(self.masked, 0.0, rows), self.links
        local = links.solve(links.solve(rows, transposed=True) * self.noise)
        return np.where(self.masked, np.nan, (rows @ self.factor) @ self.factor.T + local)

    def solve(self, rows: Array) -> Array:
        """Σ⁻¹v for each row v."""
        scale, basis, squares = self._whitened
        inside, outside = self._split(rows)
        solved = (outside + (inside / (1 + squares)) @ basis.T) * scale
        return np.where(self.masked, np.nan, self.links.apply(solved, transposed=True))

    def mahalanobis(self, rows: Array) -> Array:
        """vᵀΣ⁻¹v for each row v."""
        inside, outside = self._split(rows)
        return squared_norms(outside) + inside**2 @ (1 / (1 + self._whitened[2]))

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Σ is the covariance of Ft + A⁻¹√D e, for standard normal t and e."""
        size = self.noise.size
        white = rng.standard_normal((count, size + self.factor.shape[1]))
        local = self.links.solve(white[:, :size] * np.sqrt(self.noise))
        return local + white[:, size:] @ self.factor.T

    def completed(self, deviations: Array) -> Array:
        """Rows with each gap set to its conditional mean. A row with no value at all stays NaN."""
        rows = self.conditioned(deviations, with_variances=False)[0]
        gaps = np.isnan(deviations) & ~self.masked
        rows[gaps.any(axis=1) & (gaps | self.masked).all(axis=1)] = np.nan
        return rows

    def conditioned(
        self, deviations: Array, with_variances: bool = True, errors: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Each cell's mean and variance, given the values in its row. Masked features get 0.

        `errors` holds the variance of each feature's errors. The results are of the true values.
        """
        varies, noisy = self.noise > 0, np.greater(errors, 0)
        means = np.where(np.isnan(deviations) | self.masked | (noisy & ~varies), 0.0, deviations)
        gaps, noisy = np.isnan(deviations) & varies, noisy & varies
        variances = np.zeros(means.shape if with_variances else (0, 0))
        if not (gaps.any() or noisy.any()):
            return means, variances
        linked_up_to = _MOST_LINKED_FOR_DENSE if len(self.links) else 0
        dense_up_to = max(_FEATURES_PER_FACTOR * self.factor.shape[1], linked_up_to)
        if self.noise.size <= dense_up_to and not noisy.any():
            own, root = gaps.any(axis=1), np.sqrt(self.noise)
            whitened = np.where(gaps[own], np.nan, means[own] * self._whitened[0])
            whitened, spreads = condition(self._whitened_precision, whitened, with_variances)
            if with_variances:
                variances[own] = spreads * self.noise
            means[gaps] = (whitened * root)[gaps[own]]
            return means, variances
        # The last column brings in the rows that have noisy values but no gap.
        for alike in rows_by_pattern(np.column_stack([gaps, np.full(len(gaps), noisy.any())])):
            own_errors = np.where(gaps[alike[0]], np.inf, np.where(noisy, errors, 0.0))
            cells, given = np.ix_(np.array(alike), own_errors > 0), self._given(own_errors)
            means[cells] = given.means(means[alike])
            if with_variances:
                variances[cells] = given.variances()
        return means, variances

    def _given(self, errors: Array) -> Given:
        """The distribution of the features whose `errors` are above 0. A gap's is infinite."""
        gaps = np.isinf(errors)
        seen = np.flatnonzero(~gaps & (self.noise > 0))
        if not len(self.links):
            return GivenFactors(self.factor, self.noise, self._factor_pulls, errors)
        if seen.size <= min(_FEW_GIVEN, gaps.sum()):
            columns = self.product(1.0 * (np.arange(gaps.size) == seen[:, None]))
            return GivenFew(columns, self.variance, seen, errors)
        return GivenLinks(self.sparse_precision, self._factor_pulls, errors)

    @cached_property
    def _factor_pulls(self) -> tuple[Array, Array]:
        """QF, and I + FᵀQF."""
        pulls = self.sparse_precision @ self.factor
        return pulls, self.factor.T @ pulls + np.eye(self.factor.shape[1])

    @cached_property
    def sparse_precision(self) -> Any:
        """Q = AᵀD⁻¹A, the precision if there were no factors."""
        root = self.links.matrix * self._whitened[0][:, None]
        return (root.T @ root).tocsr()

    @cached_property
    def precision_factor(self) -> Array:
        """W in Σ⁻¹ = Q − WWᵀ."""
        scale, basis, squares = self._whitened
        factor = scale[:, None] * basis * np.sqrt(squares / (1 + squares))
        return self.links.apply(factor.T, transposed=True).T

    @property
    def precision_parts(self) -> tuple[Any, Array]:
        """The sparse B and the dense G in Σ⁻¹ = Bᵀ(I − GGᵀ)B."""
        scale, basis, squares = self._whitened
        root = (self.links.matrix * scale[:, None]).tocsr()
        return root, basis * np.sqrt(squares / (1 + squares))

    @cached_property
    def _whitened_precision(self) -> Array:
        """For rows in units of the noise."""
        varies, root = self.noise > 0, np.sqrt(self.noise)
        precision = np.nan_to_num(self.precision()) * root * root[:, None]
        return precision + np.diag(~varies)

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """Woodbury's identity in orthogonal form, AΣAᵀ = D½ (I + U diag(σ²) Uᵀ) D½: D^−½, U, σ²."""
        scale = 1 / np.sqrt(np.where(self.noise > 0, self.noise, np.inf))
        whitened = self.links.apply(self.factor.T).T * scale[:, None]
        basis, singular = left_singular(whitened)
        return scale, basis, singular**2

    def _split(self, rows: Array) -> tuple[Array, Array]:
        scale, basis, _ = self._whitened
        whitened = self.links.apply(np.where(scale > 0, rows, 0.0)) * scale
        inside = whitened @ basis
        return inside, whitened - inside @ basis.T


def whitened_modes(factor: Array, noise: Array) -> Array:
    """G, for which I − GGᵀ is the inverse of FFᵀ + diag(noise) in units of the noise."""
    whitened = factor / np.sqrt(noise)[:, None]
    root = np.linalg.cholesky(np.eye(factor.shape[1]) + whitened.T @ whitened)
    return whitened @ np.linalg.inv(root).T


def low_rank_matrix(pairs: Eigenpairs, masked: Array) -> Array:
    """The dense matrix, exactly symmetric, and NaN for the `masked` features."""
    matrix = _gram(pairs.positive_factor(), 0.0, masked)
    negative = Eigenpairs(-pairs.values, pairs.vectors).positive_factor()
    if negative.size:
        matrix -= negative @ negative.T
    return matrix


def _gram(factor: Array, diagonal: Array | float, undefined: Array) -> Array:
    factor = np.ascontiguousarray(factor)  # NumPy then calls SYRK, which is exactly symmetric
    matrix = factor @ factor.T
    matrix[np.diag_indices_from(matrix)] += diagonal
    matrix[undefined] = np.nan
    matrix[:, undefined] = np.nan
    return matrix
