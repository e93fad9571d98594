"""Serial dependence: levels that wander, such as prices, and how many samples a series is worth."""

import numpy as np

from .._support import Array
from .gaps.result import Filled
from .prepare.samples import Samples

_MOST_ROWS, _MOST_COLUMNS, _FEWEST_ROWS = 500, 32, 50
# n · Σ(Δx)² / Σ(x − mean)² is about 10 for a random walk of any length, and 2n for white noise.
# In a short record, persistent anomalies come near that too.
_WANDERING, _WANDERING_PER_ROW = 25.0, 0.15
# A variance takes two samples, however slowly the series moves.
_FEWEST_INDEPENDENT = 2.0


def wanders(filled: Filled) -> bool:
    """Whether the typical feature looks like a random walk."""
    data, (n, d) = filled.data, filled.data.shape
    if n < _FEWEST_ROWS:
        return False
    columns = np.arange(d) % -(-d // _MOST_COLUMNS) == 0
    rows = filled.samples.order[:: -(-n // _MOST_ROWS)]
    values = data.select(columns, 1).take(rows) if data.axis else data.take(rows)[:, columns]
    changes, spread = (np.diff(values, axis=0) ** 2).sum(axis=0), values.var(axis=0)
    return bool(
        2 * np.count_nonzero(changes < min(_WANDERING, _WANDERING_PER_ROW * len(values)) * spread)
        > spread.size
    )


def independent_counts(series: Array, samples: Samples) -> Array:
    """How many independent samples would give each column's variance as precisely.

    That is n(1 − r²)/(1 + r²) for a first-order autoregression with lag-one correlation r.
    """
    times = samples.times[samples.order]
    # Rows that share a time belong to parallel runs, such as an ensemble's members.
    runs = np.arange(times.size) - np.searchsorted(times, times)
    by_run = np.argsort(runs, kind="stable")
    rows, linked = samples.order[by_run], np.diff(runs[by_run]) == 0
    terms = (series - samples.shares @ series)[rows] * np.sqrt(samples.shares[rows])[:, None]
    earlier, later = terms[:-1][linked], terms[1:][linked]
    norms = np.linalg.norm(earlier, axis=0) * np.linalg.norm(later, axis=0)
    squares = ((earlier * later).sum(axis=0) / np.where(norms > 0, norms, 1.0)) ** 2
    return np.maximum(samples.effective_count * (1 - squares) / (1 + squares), _FEWEST_INDEPENDENT)
