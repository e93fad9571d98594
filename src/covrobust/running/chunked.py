"""A dask array as blocks. Each pass is one dask computation, on whatever scheduler is active."""

import contextlib
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support import Array, require
from ..linalg.blocks import Blocks, longer_axis

# A task holds several copies of its block, and a worker may run several tasks.
_BYTES_PER_BLOCK = 2**25
_MOST_BYTES_TO_LOAD = 2**30
# Each block's task carries its features' centres, which is large for a wide field by design.
_IGNORE_LARGE_GRAPH = ("ignore", re.compile("Sending large graph"), UserWarning, None, 0)


def _dask() -> Any:
    return require("dask", "dask", "Chunked data")


def is_chunked(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    # Without traverse=False, dask takes dataclasses and bound methods apart.
    return _dask().delayed(function, traverse=False)(*arguments)


def compute(tasks: Sequence[Any]) -> list[Any]:
    # catch_warnings and dask.config.set each restore a snapshot, which undoes what other threads
    # and imports did meanwhile. Adding and removing one entry does not.
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_LARGE_GRAPH)
    try:
        return list(_dask().compute(*tasks))
    finally:
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(_IGNORE_LARGE_GRAPH)


def _as_float(block: Array) -> Array:
    return np.asarray(np.ma.filled(block.astype(np.float64, copy=False), np.nan))


def _take(block: Array, rows: Array) -> Array:
    return block[rows]


class DaskBlocks(Blocks):
    """Blocks that are computed anew from their source on every pass, and never all held."""

    def __init__(self, pieces: list[Any], lengths: Sequence[int], breadth: int, axis: int) -> None:
        self._pieces, self.lengths, self.axis = pieces, lengths, axis
        self.shape = (sum(lengths), breadth) if axis == 0 else (breadth, sum(lengths))

    @classmethod
    def of(cls, matrix: Any) -> "DaskBlocks":
        axis = longer_axis(matrix.shape)
        breadth = matrix.shape[1 - axis]
        longest = max(_BYTES_PER_BLOCK // (8 * max(breadth, 1)), breadth)
        lengths = _regroup(matrix.chunks[axis], longest)
        matrix = matrix.rechunk({axis: lengths, 1 - axis: -1})
        pieces = [task(_as_float, piece) for piece in matrix.to_delayed().ravel()]
        return cls(pieces, lengths, breadth, axis)

    def _tasks(self, function: Callable[..., Any], per_row: tuple, per_column: tuple) -> list[Any]:
        cuts = self._cuts(per_row, per_column)
        return [
            task(function, piece, *cut[1]) for piece, cut in zip(self._pieces, cuts, strict=True)
        ]

    def map(
        self, function: Callable[..., Any], per_row: tuple = (), per_column: tuple = ()
    ) -> list[Any]:
        return compute(self._tasks(function, per_row, per_column))

    def reduce(
        self,
        function: Callable[..., Any],
        combine: Callable[[Any, Any], Any],
        per_row: tuple = (),
        per_column: tuple = (),
    ) -> Any:
        parts = self._tasks(function, per_row, per_column)
        while len(parts) > 1:
            merged = [task(combine, a, b) for a, b in zip(parts[::2], parts[1::2], strict=False)]
            parts = merged + parts[2 * len(merged) :]
        return compute(parts)[0]

    def transform(
        self, function: Callable[..., Array], per_row: tuple = (), per_column: tuple = ()
    ) -> Blocks:
        pieces = self._tasks(function, per_row, per_column)
        return DaskBlocks(pieces, self.lengths, self.shape[1 - self.axis], self.axis)

    def map_columns(self, jobs: Sequence[tuple[Callable[[Array], Any], Array]]) -> list[Any]:
        edges, tasks = np.cumsum([0, *self.lengths]), []
        for function, columns in jobs:
            groups = np.split(columns, np.searchsorted(columns, edges[1:-1]))
            parts = [
                task(np.take, piece, group - start, 1)
                for piece, group, start in zip(self._pieces, groups, edges, strict=False)
                if group.size
            ]
            tasks.append(task(function, task(np.hstack, parts)))
        return compute(tasks)

    def select(self, keep: Array, axis: int) -> Blocks:
        if keep.all():
            return self
        keep = keep.copy()  # the tasks run later, when the caller may have changed it
        masks = ((keep,), ()) if axis == 0 else ((), (keep,))
        pieces = self._tasks(lambda block, mask: block.compress(mask, axis), *masks)
        if axis != self.axis:
            return DaskBlocks(pieces, self.lengths, int(keep.sum()), self.axis)
        lengths = [int(keep[cut].sum()) for cut, _ in self._cuts((), ())]
        pieces = [piece for piece, length in zip(pieces, lengths, strict=True) if length]
        return DaskBlocks(pieces, [k for k in lengths if k], self.shape[1 - axis], axis)

    def take(self, rows: Array) -> Array:
        if self.axis == 1:
            return np.hstack(self.map(_take, (rows,)))
        owners = np.searchsorted(np.cumsum(self.lengths), rows, side="right")
        order = np.argsort(owners, kind="stable")
        groups = np.split(rows[order], np.searchsorted(owners[order], range(1, len(self.lengths))))
        parts = [
            task(_take, piece, group - cut.start)
            for piece, group, (cut, _) in zip(self._pieces, groups, self._cuts((), ()), strict=True)
            if group.size
        ]
        taken = np.empty((rows.size, self.shape[1]))
        if parts:
            taken[order] = np.concatenate(compute(parts))
        return taken

    def load(self) -> Array:
        size = 8 * self.shape[0] * self.shape[1]
        if size > _MOST_BYTES_TO_LOAD:
            raise MemoryError(
                f"This fit needs all {size / 1e9:.1f} GB of the chunked data in memory. With over "
                '10,000 samples, solver="spgd" streams it. Otherwise call data.load() first.'
            )
        return np.concatenate(compute(self._pieces), axis=self.axis)

    def oriented(self) -> Blocks:
        if longer_axis(self.shape) == self.axis or 0 in self.shape:
            return self
        arrays = require("dask.array", "dask", "Chunked data")
        breadth = self.shape[1 - self.axis]
        shapes = [(k, breadth) if self.axis == 0 else (breadth, k) for k in self.lengths]
        parts = [
            arrays.from_delayed(p, s, float) for p, s in zip(self._pieces, shapes, strict=True)
        ]
        return DaskBlocks.of(arrays.concatenate(parts, axis=self.axis))


def _regroup(chunks: Sequence[int], longest: int) -> tuple[int, ...]:
    """Split long chunks and merge tiny ones, keeping the source's boundaries where possible."""
    shortest = min(longest // 8, sum(chunks) // 8)
    lengths: list[int] = []
    for chunk in chunks:
        if lengths and (chunk == 0 or lengths[-1] < shortest) and lengths[-1] + chunk <= longest:
            lengths[-1] += chunk
        elif chunk:
            parts = -(-chunk // longest)
            lengths += [chunk // parts + (k < chunk % parts) for k in range(parts)]
    return tuple(lengths) or (0,)
