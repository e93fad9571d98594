"""Finding features that are never observed together, whose covariance the data cannot tell."""

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from .scanning import count_seen

# Interleaved dates affect whole groups of features, so comparing this many finds them.
_MOST_COMPARED = 200
# With this many shared samples to be expected, having none is no accident.
_EXPECTED_OVERLAP = 20
# Dates that interleave take turns at least this often. A long pause in one record does so twice.
_FEWEST_TURNS = 20


def separate_group(data: Blocks, first: int) -> Array:
    """The columns that no chain of shared rows links to the column `first`."""
    linked = np.arange(data.shape[1]) == first
    while not linked.all():
        reached = count_seen(data, 1, count_seen(data, 0, linked) > 0) > 0
        if reached.sum() <= linked.sum():
            break
        linked = reached
    return ~linked


def interleaved_pair(data: Blocks, rows: Array, gaps_per_column: Array) -> tuple[int, int] | None:
    """Two columns that take turns in one period, and share none of these `rows` (in time order)."""
    n = data.shape[0]
    # Two columns without a common row lack all the rows between them.
    candidates = np.flatnonzero(gaps_per_column + gaps_per_column.max() >= n)
    if candidates.size < 2:
        return None
    columns = candidates[:: -(-candidates.size // _MOST_COMPARED)]
    seen = ~np.isnan(data.select(np.isin(np.arange(data.shape[1]), columns), 1).take(rows))
    first, last = seen.argmax(axis=0), len(seen) - seen[::-1].argmax(axis=0)
    density = seen.sum(axis=0) / (last - first)
    period = np.minimum.outer(last, last) - np.maximum.outer(first, first)
    apart = seen.T.astype(float) @ seen == 0
    pairs = np.argwhere(apart & (period * np.outer(density, density) >= _EXPECTED_OVERLAP))
    for one, other in pairs:
        turns = np.count_nonzero(np.diff(seen[seen[:, one] | seen[:, other], one]))
        if turns >= _FEWEST_TURNS:
            return int(columns[one]), int(columns[other])
    return None
