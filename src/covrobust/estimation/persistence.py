"""Telling levels that wander, such as prices, from the changes that a covariance is meant for."""

import numpy as np

from .gaps.result import Filled

_MOST_ROWS, _MOST_COLUMNS, _FEWEST_ROWS = 500, 32, 50
# n · Σ(Δx)² / Σ(x − mean)² is about 10 for a random walk of any length, and 2n for white noise.
_WANDERING = 25.0


def wanders(filled: Filled) -> bool:
    """Whether the typical feature looks like a random walk."""
    data, (n, d) = filled.data, filled.data.shape
    if n < _FEWEST_ROWS:
        return False
    columns = np.arange(d) % -(-d // _MOST_COLUMNS) == 0
    rows = filled.samples.order[:: -(-n // _MOST_ROWS)]
    values = data.select(columns, 1).take(rows) if data.axis else data.take(rows)[:, columns]
    changes, spread = (np.diff(values, axis=0) ** 2).sum(axis=0), values.var(axis=0)
    return bool(2 * np.count_nonzero(changes < _WANDERING * spread) > spread.size)
