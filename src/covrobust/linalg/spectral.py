"""Symmetric matrices held as thin eigendecompositions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._support import EPS, Array

# Subspace iteration: vectors beyond those wanted, its steps, and from where it is the faster way.
_SPARE_VECTORS, _ITERATIONS, _SIZE_OVER_WIDTH = 10, 4, 7
_SMALLEST_HALVED = 64
# From this size on, single precision saves seconds. It leaves two digits at this condition.
_SINGLE_PRECISION_FROM, _SINGLE_CONDITION = 2000, 1e-5


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """V diag(values) Vᵀ, where V has orthonormal columns and all other eigenvalues are zero."""

    values: Array
    vectors: Array

    @classmethod
    def zero(cls, size: int) -> Self:
        return cls(np.zeros(0), np.zeros((size, 0)))

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """The eigenpairs of a dense symmetric matrix."""
        return cls(*np.linalg.eigh(matrix))

    @classmethod
    def of_product(cls, factor: Array, middle: Array) -> Self:
        """The eigenpairs of factor · diag(middle) · factorᵀ, for any columns."""
        if factor.shape[1] >= factor.shape[0]:
            return cls.of((factor * middle) @ factor.T)
        basis, triangle = np.linalg.qr(factor)
        values, rotation = np.linalg.eigh((triangle * middle) @ triangle.T)
        return cls(values, basis @ rotation)

    @classmethod
    def refined(cls, matrix: Array, guess: Array) -> Self:
        """Approximate leading eigenpairs, by subspace iteration from the columns of `guess`."""
        basis = np.linalg.qr(matrix @ (matrix @ guess))[0]
        values, rotation = np.linalg.eigh(basis.T @ (matrix @ basis))
        return cls(values, basis @ rotation)

    def dense(self) -> Array:
        return (self.vectors * self.values) @ self.vectors.T

    def subset(self, which: Array | slice) -> Self:
        return type(self)(self.values[which], self.vectors[:, which])

    def descending(self) -> Self:
        return self.subset(np.argsort(-self.values, kind="stable"))

    def positive_factor(self) -> Array:
        """W such that WWᵀ is the positive part."""
        positive = self.subset(self.values > 0)
        return positive.vectors * np.sqrt(positive.values)

    def shrunk(self, threshold: float) -> Self:
        """Soft-threshold the eigenvalues, and drop those that are left at rounding level."""
        sizes = np.abs(self.values)
        kept = self.subset(sizes - threshold > 32 * EPS * sizes.max(initial=0.0))
        return type(self)(kept.values - np.copysign(threshold, kept.values), kept.vectors)


def squared_norms(rows: Array) -> Array:
    """The squared length of each row."""
    return np.einsum("ij,ij->i", rows, rows)


def column_variances(rows: Array, weights: Array) -> Array:
    """Each column's weighted sum of squares about its weighted mean."""
    deviations = rows - weights @ rows / weights.sum()
    return weights @ np.square(deviations, out=deviations)


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """xᵀ · matrix · x for each row x."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def triangular_inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix. By halves, it is a quarter of the work of `inv`."""
    size, half = len(lower), len(lower) // 2
    if size <= _SMALLEST_HALVED:
        return np.linalg.inv(lower)
    inverse = np.zeros((size, size))
    inverse[:half, :half] = triangular_inverse(lower[:half, :half])
    inverse[half:, half:] = triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ (lower[half:, :half] @ inverse[:half, :half])
    return inverse


def leading_eigenpairs(matrix: Array, count: int) -> Eigenpairs:
    """The largest of a positive semi-definite matrix, descending. Approximate in a large one."""
    size, width = len(matrix), count + _SPARE_VECTORS
    if count == 0:
        return Eigenpairs.zero(size)
    if size <= _SIZE_OVER_WIDTH * width:
        found = Eigenpairs.of(matrix)
    else:
        basis = np.random.default_rng(0).standard_normal((size, width))
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(matrix @ basis)[0]
        values, rotation = np.linalg.eigh(basis.T @ (matrix @ basis))
        found = Eigenpairs(values, basis @ rotation)
    return found.subset(slice(-1, -1 - count, -1))


def eigenvectors_for_ranking(matrix: Array, spectrum: Array) -> tuple[Array, Array]:
    """`eigh` where a few digits suffice. `spectrum` is that of a similar matrix, ascending."""
    if len(matrix) < _SINGLE_PRECISION_FROM or spectrum[0] < _SINGLE_CONDITION * spectrum[-1]:
        return np.linalg.eigh(matrix)
    from scipy.linalg import eigh

    single = (matrix / spectrum[-1]).astype(np.float32)
    values, vectors = eigh(single, overwrite_a=True, check_finite=False, driver="evd")
    return values.astype(float) * spectrum[-1], vectors.astype(float)
