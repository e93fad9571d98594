"""Samples as points whose pairwise differences are accurate, however far out they lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support import Array
from .blocks import Blocks, MemoryBlocks
from .spectral import squared_norms

# Two rows are "close" when their squared lengths exceed this many times both their squared
# distance and a typical row's. Inner products then lose too many digits of their difference.
CLOSE_RATIO = 1e4


@dataclass(frozen=True, eq=False)
class Points:
    """Rows centred near the origin, cut into blocks of rows.

    A change of basis rounds away the difference between two huge rows that are close. Such rows
    are therefore also held as sums of `steps`: row i is ``paths[i] @ steps``, and the steps that
    two rows share cancel exactly. With `weights`, the pair (i, j) counts weights[i] · weights[j].
    """

    rows: Blocks
    paths: Array | None = None
    steps: Array | None = None
    weights: Array | None = None

    @classmethod
    def of(cls, rows: Array, paths: Array | None = None, steps: Array | None = None) -> "Points":
        return cls(MemoryBlocks(rows, axis=0), paths, steps)

    @cached_property
    def squared_radii(self) -> Array:
        return self.rows.concatenate(squared_norms)

    def weighted(self, weights: Array | None) -> "Points":
        return self if weights is None and self.weights is None else replace(self, weights=weights)

    def subset(self, rows: Array) -> "Points":
        """These rows, in memory."""
        paths = None if self.paths is None else self.paths[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Points.of(self.rows.take(rows), paths, self.steps).weighted(weights)

    def differences(self, first: Array, second: Array) -> Array:
        """``rows[first] − rows[second]``."""
        both = self.rows.take(np.concatenate([first, second]))
        differences = both[: first.size] - both[first.size :]
        if self.paths is not None and self.steps is not None:
            related = (self.paths[first] & self.paths[second]).any(axis=1)
            route = self.paths[first[related]].astype(float) - self.paths[second[related]]
            differences[related] = route @ self.steps
        return differences
