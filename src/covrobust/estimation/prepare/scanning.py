"""One pass that counts the observed cells and finds each column's extremes."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks


@dataclass(frozen=True, eq=False)
class Scan:
    per_row: Array
    per_column: Array
    lowest: Array
    highest: Array


def _scan_block(block: Array) -> tuple[Array, Array, Array, Array]:
    seen = ~np.isnan(block)
    return seen.sum(axis=1), seen.sum(axis=0), np.fmin.reduce(block), np.fmax.reduce(block)


def scan_matrix(data: Blocks) -> Scan:
    per_row, per_column, lowest, highest = zip(*data.map(_scan_block), strict=True)
    if data.axis == 0:
        return Scan(
            np.concatenate(per_row),
            np.sum(per_column, axis=0),
            np.fmin.reduce(lowest),
            np.fmax.reduce(highest),
        )
    return Scan(np.sum(per_row, axis=0), *map(np.concatenate, (per_column, lowest, highest)))


def count_seen(data: Blocks, axis: int, weights: Array) -> Array:
    """Each row's (axis 0) or column's count of values, with these `weights` along the other."""
    if axis == 0:
        return data.gather(0, lambda block, own: ~np.isnan(block) @ own, (), (weights,))
    return data.gather(1, lambda block, own: own @ ~np.isnan(block), (weights,))
