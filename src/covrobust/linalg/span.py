"""Coordinates for the samples in which the solvers work, and the way back to the features.

With more features than samples, everything happens in the span of the samples. Its basis is never
stored: it is a combination of the samples themselves, applied block by block.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import EPS, Array, median
from .blocks import Blocks
from .points import CLOSE_RATIO, Points
from .spectral import quadratic_forms, squared_norms

_WELL_CONDITIONED = 1e3


class FeatureSpace:
    """The features themselves as coordinates."""

    def __init__(self, points: Points) -> None:
        self.points = points

    def lift(self, vectors: Array) -> Array:
        """Columns in these coordinates, as columns over the features."""
        return vectors

    def project(self, vectors: Array) -> Array:
        """Columns over the features, as columns in these coordinates."""
        return vectors

    def diagonal(self, matrix: Array) -> Array:
        """The diagonal, over the features, of a matrix in these coordinates."""
        return np.diag(matrix).copy()

    def compress(self, diagonal: Array) -> Array:
        """A diagonal matrix over the features, with no negative entry, in these coordinates."""
        return np.diag(diagonal)

    def sum_over_basis(self, function: Callable[[Array], Any]) -> Any:
        """The sum of `function` over blocks of rows of the features × coordinates basis."""
        return function(np.eye(self.points.rows.shape[1]))


@dataclass(eq=False)
class SampleSpan(FeatureSpace):
    """Orthonormal coordinates in the span of the samples. The basis is generatorsᵀ · mixing."""

    points: Points
    generators: Blocks
    mixing: Array

    def lift(self, vectors: Array) -> Array:
        return self.generators.concatenate(
            lambda block, mix: block.T @ mix, (self.mixing @ vectors,)
        )

    def project(self, vectors: Array) -> Array:
        return self.mixing.T @ self.generators.reduce(np.matmul, np.add, per_column=(vectors,))

    def diagonal(self, matrix: Array) -> Array:
        return self.generators.concatenate(_diagonal, (self.mixing, matrix))

    def compress(self, diagonal: Array) -> Array:
        return self.generators.reduce(_compressed, np.add, (self.mixing,), (np.sqrt(diagonal),))

    def sum_over_basis(self, function: Callable[[Array], Any]) -> Any:
        return self.generators.reduce(
            lambda block, mixing: function(block.T @ mixing), np.add, (self.mixing,)
        )


def _diagonal(block: Array, mixing: Array, matrix: Array) -> Array:
    # Folding mixing into the matrix first would square its condition number.
    return quadratic_forms(block.T @ mixing, matrix)


def _compressed(block: Array, mixing: Array, roots: Array) -> Array:
    basis = (block * roots).T @ mixing
    return basis.T @ basis


def coordinates_for(data: Blocks) -> FeatureSpace:
    """The smaller of the two coordinate systems, for centred data cut along its longer axis."""
    return FeatureSpace(Points(data)) if data.axis == 0 else _sample_span(data)


def _sample_span(data: Blocks) -> SampleSpan:
    """Reduce centred data, cut into blocks of columns, by a QR."""
    rows = _triangle(data).T
    parents = _close_parents(data, squared_norms(rows))
    if parents is not None:
        data = data.transform(_subtract_parents, (parents,))
        rows = _triangle(data).T

    coordinates, mixing = _independent_coordinates(rows)
    if parents is None:
        return SampleSpan(Points.of(coordinates), data, mixing)

    paths = np.eye(parents.size, dtype=bool)
    for child in np.flatnonzero(parents >= 0):
        paths[child] |= paths[parents[child]]
    return SampleSpan(Points.of(paths @ coordinates, paths, coordinates), data, mixing)


def _independent_coordinates(rows: Array) -> tuple[Array, Array]:
    """The rows in a basis that leaves out mere rounding noise, and its mixing matrix."""
    # On rows of equal length, a huge row cannot pass the others off as rounding noise.
    lengths = np.sqrt(squared_norms(rows))[:, None]
    scales = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    unit_rows = rows * scales
    if np.abs(np.diag(unit_rows)).min() > 1 / _WELL_CONDITIONED:
        inverse = np.linalg.inv(unit_rows)
        if np.abs(inverse).max() < _WELL_CONDITIONED:
            return np.ascontiguousarray(rows), inverse.T * scales
    left, singular, _ = np.linalg.svd(unit_rows)
    real = singular > 64 * EPS * singular[0]
    return lengths * left[:, real] * singular[real], scales * left[:, real] / singular[real]


def _triangle(data: Blocks) -> Array:
    factor = functools.partial(np.linalg.qr, mode="r")
    return data.reduce(lambda block: factor(block.T), lambda a, b: factor(np.vstack([a, b])))


def _close_parents(data: Blocks, squared_lengths: Array) -> Array | None:
    """For each huge row, the nearest earlier row if it is close, else −1. None if all are −1."""
    far = np.flatnonzero(squared_lengths > CLOSE_RATIO * median(squared_lengths))
    if far.size < 2:
        return None
    distances = data.reduce(_squared_distances, np.add, (far,))
    distances[np.triu_indices(far.size)] = np.inf
    close = CLOSE_RATIO * distances.min(axis=1) < squared_lengths[far]
    parents = np.full(squared_lengths.size, -1)
    parents[far[close]] = far[distances.argmin(axis=1)[close]]
    return parents if close.any() else None


def _squared_distances(block: Array, rows: Array) -> Array:
    from scipy.spatial.distance import pdist, squareform

    return squareform(pdist(block[rows], "sqeuclidean"))


def _subtract_parents(block: Array, parents: Array) -> Array:
    steps = block.copy()
    steps[parents >= 0] -= block[parents[parents >= 0]]
    return steps
