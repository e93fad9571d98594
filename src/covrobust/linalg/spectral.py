"""Symmetric matrices held as thin eigendecompositions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._support import EPS, Array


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
    def within(cls, matrix: Array, columns: Array) -> Self:
        """The best approximations to its eigenpairs in the span of the `columns`."""
        basis = np.linalg.qr(columns)[0]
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


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """U and the singular values of a thin SVD."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:  # LAPACK's fast driver fails now and then on ordinary matrices
        from scipy.linalg import svd

        return svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]


def rescaled(matrix: Array, factors: Array) -> Array:
    """The matrix with its rows and its columns multiplied by `factors`."""
    scaled = matrix * factors
    scaled *= factors[:, None]
    return scaled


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
