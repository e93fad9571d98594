"""A symmetric matrix that is too large to hold, and is read a few rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array, slices

# Strips of this many rows stay in the cache.
_STRIP = 64


@dataclass(frozen=True, eq=False)
class Gram:
    """RᵀR, with R = `root`. It is indexed by slices, rows or `np.ix_`."""

    root: Array

    def __getitem__(self, index: Any) -> Array:
        parts = index if isinstance(index, tuple) else (index, slice(None))
        rows, columns = (x if isinstance(x, slice) else x.ravel() for x in parts)
        return self.root[:, rows].T @ self.root[:, columns]

    def __matmul__(self, columns: Array) -> Array:
        return self.root.T @ (self.root @ columns)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self.root, self.root)


def strips(count: int) -> Iterator[slice]:
    return slices(count, _STRIP)
