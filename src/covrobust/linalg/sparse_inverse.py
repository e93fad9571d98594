"""Solving with a sparse, positive definite matrix, and the diagonal of its inverse."""

from typing import Any

import numpy as np

from .._support import Array


class SparseInverse:
    """The inverse of a sparse matrix, held as its factors LDLᵀ in an order that keeps L sparse."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        # A positive definite matrix needs no pivoting, which would depend on units.
        self._matrix = matrix.tocsc()
        self._lu = splu(
            self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )

    def solve(self, columns: Array) -> Array:
        return self._lu.solve(columns)

    @property
    def log_determinant(self) -> float:
        """That of the matrix itself."""
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def diagonal(self) -> Array:
        from .sparse_inverse_kernel import invert_on_pattern, pattern_of_factor

        # SuperLU drops the entries of L that cancel, and the recursion needs their places too.
        lower, matrix, ranks = self._lu.L, self._matrix, self._lu.perm_c
        starts, rows = pattern_of_factor(matrix.indptr, matrix.indices, ranks, np.argsort(ranks))
        factor = lower.indptr, lower.indices, lower.data, self._lu.U.diagonal()
        return invert_on_pattern(starts, rows, *factor)[starts[ranks]]
