"""The sparse, unit triangular matrix A, whose row j regresses feature j on a few earlier ones."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._support import Array

# Up to this many linked features, A⁻¹ is formed whole, which needs no compiler.
_MOST_FOR_DENSE = 600


@dataclass(frozen=True, eq=False)
class Links:
    """A = I − W over `size` features, where W[features[k], neighbours[k]] = weights[k].

    A feature's links stand together, and before any link that has it as the neighbour. Methods
    that take `rows` act on each row of a (count, size) array.
    """

    features: Array
    neighbours: Array
    weights: Array
    size: int

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), size)

    @classmethod
    def of_table(cls, order: Array, neighbours: Array, weights: Array, size: int) -> Self:
        """Row i of the tables belongs to feature `order[i]`. A weight of 0 is no link."""
        rows, slots = np.nonzero(weights)
        return cls(order[rows], neighbours[rows, slots], weights[rows, slots], size)

    def __len__(self) -> int:
        return self.weights.size

    def scaled(self, factors: Array) -> "Links":
        """The same regressions, after each feature is multiplied by its factor."""
        ratios = factors[self.features] / factors[self.neighbours]
        return Links(self.features, self.neighbours, self.weights * ratios, self.size)

    def spread(self, among: Array) -> "Links":
        """For features that stand where the mask `among` is true."""
        places = np.flatnonzero(among)
        return Links(places[self.features], places[self.neighbours], self.weights, among.size)

    def within(self, kept: Array) -> "Links":
        """The inverse of `spread`. The mask must keep every linked feature."""
        places = np.cumsum(kept) - 1
        return Links(places[self.features], places[self.neighbours], self.weights, int(kept.sum()))

    @cached_property
    def matrix(self) -> Any:
        return _unit_diagonal_less(self.features, self.neighbours, self.weights, self.size)

    @cached_property
    def order(self) -> Array:
        """The features that have a link or are one's neighbour, each after its neighbours."""
        regressed = self.features[_run_starts(self.features)]
        is_root = np.zeros(self.size, dtype=bool)
        is_root[self.neighbours] = True
        is_root[regressed] = False
        return np.append(np.flatnonzero(is_root), regressed)

    @cached_property
    def _lower(self) -> Any:
        """A among the features of `order`, where it is lower triangular."""
        ranks = np.zeros(self.size, dtype=int)
        ranks[self.order] = np.arange(self.order.size)
        rows, columns = ranks[self.features], ranks[self.neighbours]
        return _unit_diagonal_less(rows, columns, self.weights, self.order.size)

    def apply(self, rows: Array, transposed: bool = False) -> Array:
        """Av, which is what the regressions leave of v, or Aᵀv."""
        if not len(self):
            return rows
        return ((self.matrix.T if transposed else self.matrix) @ rows.T).T

    def solve(self, rows: Array, transposed: bool = False) -> Array:
        """A⁻¹v, or A⁻ᵀv."""
        if not (len(self) and len(rows)):
            return rows
        solved = np.array(rows, dtype=float)
        solved[:, self.order] = self._substitute(solved[:, self.order].T, transposed).T
        return solved

    def _substitute(self, columns: Array, transposed: bool = False) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        matrix = self._lower.T if transposed else self._lower
        return spsolve_triangular(matrix, columns, lower=not transposed, unit_diagonal=True)

    def covariance(self, noise: Array) -> Array:
        """A⁻¹ diag(noise) A⁻ᵀ. A feature's covariances with earlier ones are its neighbours'."""
        matrix, done = np.diag(noise), np.ones(self.size, dtype=bool)
        done[self.features] = False
        for start, stop in itertools.pairwise([*_run_starts(self.features).tolist(), len(self)]):
            own, near = self.features[start], self.neighbours[start:stop]
            weights = self.weights[start:stop]
            row = weights @ matrix[near] * done
            row[own], done[own] = noise[own] + weights @ row[near], True
            matrix[own] = matrix[:, own] = row
        return matrix

    def variances(self, noise: Array) -> Array:
        """The diagonal of A⁻¹ diag(noise) A⁻ᵀ."""
        found = noise.copy()
        if not len(self):
            return found
        own = noise[self.order]
        if own.size <= _MOST_FOR_DENSE:
            found[self.order] = self._substitute(np.eye(own.size)) ** 2 @ own
            return found
        from .links_kernel import variances_over_ancestors

        found[self.order] = variances_over_ancestors(self._lower, own)
        return found


def _run_starts(values: Array) -> Array:
    return np.flatnonzero(np.diff(values, prepend=-1))


def _unit_diagonal_less(rows: Array, columns: Array, weights: Array, size: int) -> Any:
    """I − W in compressed rows, with the 32-bit indices that SuperLU needs."""
    from scipy import sparse

    links = sparse.csr_array((weights, np.array([rows, columns], np.int32)), shape=(size, size))
    return sparse.eye_array(size, format="csr") - links
