"""A matrix that is visited block by block, so that the same code serves memory and dask."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._support import Array, slices

OnBlock = Callable[..., Any]
Merge = Callable[[Any, Any], Any]

# This many values stay in the processor's cache.
CELLS_IN_CACHE = 2**17
# Blocks this much longer than broad make a blockwise QR cost little more than a whole one.
_LENGTH_OVER_BREADTH = 10
# However broad the matrix, a strip holds this many vectors, so that the calls stay few.
_NARROWEST_STRIP = 256


class Blocks(ABC):
    """A samples × features matrix, cut along `axis`.

    Each method that takes a function calls ``function(block, *per_row, *per_column)``, with the
    arrays in `per_row` and `per_column` cut down to the block. Functions leave blocks unchanged.
    """

    shape: tuple[int, int]
    axis: int
    lengths: Sequence[int]

    @abstractmethod
    def map(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> list[Any]:
        """The function's result for each block, in order."""

    @abstractmethod
    def reduce(
        self, function: OnBlock, combine: Merge, per_row: tuple = (), per_column: tuple = ()
    ) -> Any:
        """The function's results, merged two at a time without holding them all."""

    @abstractmethod
    def transform(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> "Blocks":
        """A float64 matrix of the same shape, whose blocks are the function's results."""

    @abstractmethod
    def map_columns(self, jobs: Sequence[tuple[Callable[[Array], Any], Array]]) -> list[Any]:
        """For each (function, ascending columns), the result for those columns from all blocks.

        The matrix must be cut along its columns.
        """

    @abstractmethod
    def select(self, keep: Array, axis: int) -> "Blocks":
        """The rows (axis 0) or columns (axis 1) where `keep` is true."""

    @abstractmethod
    def take(self, rows: Array) -> Array:
        """These rows, in memory."""

    @abstractmethod
    def load(self) -> Array:
        """The whole matrix, in memory."""

    @abstractmethod
    def oriented(self) -> "Blocks":
        """The same matrix, cut along its longer axis."""

    def map_strips(
        self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()
    ) -> list[Any]:
        """As `map`, for strips that fit in the cache. That is quicker if calls cost little else."""
        on_block = functools.partial(_on_strips, function, self.axis, len(per_row))
        return list(itertools.chain.from_iterable(self.map(on_block, per_row, per_column)))

    def concatenate(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> Array:
        """Join results whose first axis runs along the cut."""
        return np.concatenate(self.map_strips(function, per_row, per_column))

    def gather(
        self, axis: int, function: OnBlock, per_row: tuple = (), per_column: tuple = ()
    ) -> Array:
        """Assemble per-row (axis 0) or per-column (axis 1) sums, whichever way the cut runs."""
        if axis == self.axis:
            return self.concatenate(function, per_row, per_column)
        return self.reduce(function, np.add, per_row, per_column)

    def _cuts(self, per_row: tuple, per_column: tuple) -> Iterator[tuple[slice, tuple]]:
        for start, stop in itertools.pairwise([0, *itertools.accumulate(self.lengths)]):
            cut = slice(start, stop)
            if self.axis == 0:
                yield cut, (*(values[cut] for values in per_row), *per_column)
            else:
                yield cut, (*per_row, *(values[cut] for values in per_column))


def _on_strips(
    function: OnBlock, axis: int, n_per_row: int, block: Array, *arguments: Array
) -> list[Any]:
    per_row, per_column = arguments[:n_per_row], arguments[n_per_row:]
    step = max(CELLS_IN_CACHE // max(block.shape[1 - axis], 1), _NARROWEST_STRIP)
    return [
        function(block[i, j], *(x[i] for x in per_row), *(x[j] for x in per_column))
        for i, j in (_index(cut, axis) for cut in slices(max(block.shape[axis], 1), step))
    ]


def _index(cut: slice, axis: int) -> tuple[slice, slice]:
    return (cut, slice(None)) if axis == 0 else (slice(None), cut)


def longer_axis(shape: tuple[int, int]) -> int:
    return int(shape[1] > shape[0])


class MemoryBlocks(Blocks):
    """Blocks of a NumPy array, small enough that temporaries stay small and Ctrl-C is prompt.

    With `rows`, the matrix is those rows of the array, which spares tall data a copy.
    """

    def __init__(self, array: Array, axis: int | None = None, rows: Array | None = None) -> None:
        self._array, self._rows = array, rows
        self.shape = (array.shape[0] if rows is None else rows.size, array.shape[1])
        self.axis = longer_axis(self.shape) if axis is None else axis
        length, breadth = self.shape[self.axis], max(self.shape[1 - self.axis], 1)
        step = max(CELLS_IN_CACHE // breadth, _LENGTH_OVER_BREADTH * breadth)
        self.lengths = [min(step, length - start) for start in range(0, max(length, 1), step)]

    def _read(self, rows: Array | slice, columns: slice = slice(None)) -> Array:
        rows = rows if self._rows is None else self._rows[rows]
        return np.asarray(self._array[rows, columns], dtype=np.float64)

    def _results(self, function: OnBlock, per_row: tuple, per_column: tuple) -> Iterator:
        for cut, arguments in self._cuts(per_row, per_column):
            yield function(self._read(*_index(cut, self.axis)), *arguments)

    def map(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> list[Any]:
        return list(self._results(function, per_row, per_column))

    def reduce(
        self, function: OnBlock, combine: Merge, per_row: tuple = (), per_column: tuple = ()
    ) -> Any:
        return functools.reduce(combine, self._results(function, per_row, per_column))

    def transform(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> Blocks:
        result = np.empty(self.shape)
        blocks = self._results(function, per_row, per_column)
        for (cut, _), block in zip(self._cuts((), ()), blocks, strict=True):
            result[_index(cut, self.axis)] = block
        return MemoryBlocks(result, self.axis)

    def map_columns(self, jobs: Sequence[tuple[Callable[[Array], Any], Array]]) -> list[Any]:
        rows = slice(None) if self._rows is None else self._rows
        return [
            function(np.asarray(self._array.take(columns, axis=1)[rows], dtype=np.float64))
            for function, columns in jobs
        ]

    def select(self, keep: Array, axis: int) -> Blocks:
        if keep.all():
            return self
        if axis == 1:
            return MemoryBlocks(self._array.compress(keep, axis), self.axis, self._rows)
        rows = np.flatnonzero(keep) if self._rows is None else self._rows[keep]
        return MemoryBlocks(self._array, self.axis, rows)

    def take(self, rows: Array) -> Array:
        return self._read(rows)

    def load(self) -> Array:
        return self._read(slice(None))

    def oriented(self) -> Blocks:
        return MemoryBlocks(self._array, rows=self._rows)
