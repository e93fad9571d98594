"""A dask array as blocks. Each pass is one dask computation, on whatever scheduler is active."""

import contextlib
import functools
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support import Array, require
from ..linalg.blocks import Blocks, Merge, OnBlock, longer_axis
from ..linalg.routes import working_on
from .keeping import Keeper
from .scratch import read_block, room_in, scratch_folder, write_block
from .tasks import may_use_disk, task, temporary_directory

# A task holds several copies of its block, and a worker may run several tasks.
_BYTES_PER_BLOCK = 2**25
_MOST_BYTES_TO_LOAD = 2**30
# An ordinary disk's speed. A transformed block is kept if making it again would be slower.
_DISK_BYTES_PER_SECOND = 5e8


def is_chunked(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


@contextlib.contextmanager
def dask_blocks(matrix: Any) -> Iterator[Blocks]:
    """The blocks of a 2-D dask array. What is kept of them is let go on leaving."""
    on_disk = may_use_disk()
    with scratch_folder(temporary_directory()) if on_disk else contextlib.nullcontext() as folder:
        keeper = Keeper(folder, may_spill=on_disk)
        try:
            yield _DaskBlocks.of(lambda: matrix, keeper)
        finally:
            keeper.release()


def _as_float(block: Array) -> Array:
    """Contiguous, as from a file or another worker, so that its sums round the same way."""
    return np.ascontiguousarray(np.ma.filled(block.astype(np.float64, copy=False), np.nan))


@dataclass(frozen=True, eq=False)
class _Step:
    """``function(block, *arguments)``, and the file that may hold its result."""

    function: OnBlock
    arguments: tuple
    file: Path | None = None


def _apply(steps: Sequence[_Step], size: int, block: Array) -> Any:
    """Take a source's block through the steps. The whole source holds `size` bytes."""
    kept = [(k, step.file) for k, step in enumerate(steps) if step.file and step.file.exists()]
    if kept:
        last, file = kept[-1]
        block, steps = read_block(file), steps[last + 1 :]
    # A block from another worker may be misaligned, and NumPy then sums in another order.
    block, began = np.require(block, requirements="A"), time.thread_time()
    for step in steps:
        with working_on(size // 8):
            block = step.function(block, *step.arguments)
        if (
            step.file
            and time.thread_time() - began > block.nbytes / _DISK_BYTES_PER_SECOND
            and size <= room_in(step.file.parent)
            and write_block(step.file, block)
        ):
            began = time.thread_time()
    return block


@dataclass(frozen=True, eq=False)
class _Source:
    """`read` makes the tasks that read the blocks, which hold `size` bytes."""

    read: Callable[[], list[Any]]
    size: int
    keeper: Keeper


@dataclass(frozen=True, eq=False)
class _Piece:
    """The source's block of this number, after these steps."""

    number: int
    steps: tuple[_Step, ...] = ()

    def then(self, function: OnBlock, arguments: tuple, file: Path | None = None) -> "_Piece":
        return replace(self, steps=(*self.steps, _Step(function, arguments, file)))


class _DaskBlocks(Blocks):
    """Blocks that are made from their kept source on every pass, and never all held in memory."""

    def __init__(
        self, source: _Source, pieces: list[_Piece], lengths: Sequence[int], breadth: int, axis: int
    ) -> None:
        self._source, self._pieces, self.lengths, self.axis = source, pieces, lengths, axis
        self.shape = (sum(lengths), breadth) if axis == 0 else (breadth, sum(lengths))

    @classmethod
    def of(cls, make_matrix: Callable[[], Any], keeper: Keeper) -> "_DaskBlocks":
        matrix = make_matrix()
        axis = longer_axis(matrix.shape)
        breadth = matrix.shape[1 - axis]
        longest = max(_BYTES_PER_BLOCK // (8 * max(breadth, 1)), breadth)
        lengths = _regroup(matrix.chunks[axis], longest)

        def read() -> list[Any]:
            rechunked = make_matrix().rechunk({axis: lengths, 1 - axis: -1})
            return [task(_as_float, block) for block in rechunked.to_delayed().ravel()]

        pieces = [_Piece(number) for number in range(len(lengths))]
        return cls(_Source(read, 8 * matrix.size, keeper), pieces, lengths, breadth, axis)

    def _task(self, piece: _Piece) -> Any:
        source = self._source
        block = source.keeper.blocks(source.read, source.size)[piece.number]
        return task(functools.partial(_apply, piece.steps, source.size), block)

    def _compute(self, pieces: Sequence[_Piece]) -> list[Any]:
        return self._source.keeper.run(lambda: [self._task(piece) for piece in pieces])

    def _after(
        self, function: OnBlock, per_row: tuple, per_column: tuple, keep: bool = False
    ) -> list[_Piece]:
        cuts, count = self._cuts(per_row, per_column), len(self._pieces)
        files = self._source.keeper.new_files(count) if keep else [None] * count
        return [
            piece.then(function, arguments, file)
            for piece, (_, arguments), file in zip(self._pieces, cuts, files, strict=True)
        ]

    def map(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> list[Any]:
        return self._compute(self._after(function, per_row, per_column))

    def reduce(
        self, function: OnBlock, combine: Merge, per_row: tuple = (), per_column: tuple = ()
    ) -> Any:
        def tree() -> list[Any]:
            parts = [self._task(piece) for piece in self._after(function, per_row, per_column)]
            while len(parts) > 1:
                pairs = zip(parts[::2], parts[1::2], strict=False)
                merged = [task(combine, a, b) for a, b in pairs]
                parts = merged + parts[2 * len(merged) :]
            return parts

        return self._source.keeper.run(tree)[0]

    def transform(self, function: OnBlock, per_row: tuple = (), per_column: tuple = ()) -> Blocks:
        pieces = self._after(function, per_row, per_column, keep=True)
        return _DaskBlocks(self._source, pieces, self.lengths, self.shape[1 - self.axis], self.axis)

    def map_columns(self, jobs: Sequence[tuple[Callable[[Array], Any], Array]]) -> list[Any]:
        edges = np.cumsum([0, *self.lengths])

        def gathering() -> list[Any]:
            blocks, tasks = [self._task(piece) for piece in self._pieces], []
            for function, columns in jobs:
                groups = np.split(columns, np.searchsorted(columns, edges[1:-1]))
                parts = [
                    task(np.take, block, group - start, 1)
                    for block, group, start in zip(blocks, groups, edges, strict=False)
                    if group.size
                ]
                tasks.append(task(function, task(np.hstack, parts)))
            return tasks

        return self._source.keeper.run(gathering)

    def select(self, keep: Array, axis: int) -> Blocks:
        if keep.all():
            return self
        keep = keep.copy()  # the tasks run later, when the caller may have changed it
        masks = ((keep,), ()) if axis == 0 else ((), (keep,))
        pieces = self._after(lambda block, mask: block.compress(mask, axis), *masks)
        if axis != self.axis:
            return _DaskBlocks(self._source, pieces, self.lengths, int(keep.sum()), self.axis)
        lengths = [int(keep[cut].sum()) for cut, _ in self._cuts((), ())]
        pieces = [piece for piece, length in zip(pieces, lengths, strict=True) if length]
        lengths = [length for length in lengths if length]
        return _DaskBlocks(self._source, pieces, lengths, self.shape[1 - axis], axis)

    def take(self, rows: Array) -> Array:
        if self.axis == 1:
            return np.hstack(self.map(operator.getitem, (rows,)))
        owners = np.searchsorted(np.cumsum(self.lengths), rows, side="right")
        order = np.argsort(owners, kind="stable")
        groups = np.split(rows[order], np.searchsorted(owners[order], range(1, len(self.lengths))))
        parts = [
            piece.then(operator.getitem, (group - cut.start,))
            for piece, group, (cut, _) in zip(self._pieces, groups, self._cuts((), ()), strict=True)
            if group.size
        ]
        taken = np.empty((rows.size, self.shape[1]))
        if parts:
            taken[order] = np.concatenate(self._compute(parts))
        return taken

    def load(self) -> Array:
        size = 8 * self.shape[0] * self.shape[1]
        if size > _MOST_BYTES_TO_LOAD:
            raise MemoryError(
                f"This fit needs all {size / 1e9:.1f} GB of the chunked data in memory. With over "
                '10,000 samples, solver="spgd" streams it. Otherwise call data.load() first.'
            )
        return np.concatenate(self._compute(self._pieces), axis=self.axis)

    def oriented(self) -> Blocks:
        if longer_axis(self.shape) == self.axis or 0 in self.shape:
            return self
        return _DaskBlocks.of(self._as_dask_array, self._source.keeper)

    def _as_dask_array(self) -> Any:
        arrays = require("dask.array", "dask", "Chunked data")
        breadth = self.shape[1 - self.axis]
        shapes = [(k, breadth) if self.axis == 0 else (breadth, k) for k in self.lengths]
        parts = [
            arrays.from_delayed(self._task(piece), shape, float)
            for piece, shape in zip(self._pieces, shapes, strict=True)
        ]
        return arrays.concatenate(parts, axis=self.axis)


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
