"""Serial dependence: levels that wander, such as prices, and how many samples a series is worth."""

import numpy as np

from .._support import Array
from ..linalg.spectral import squared_norms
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
    n, d = filled.data.shape
    if n < _FEWEST_ROWS:
        return False
    rows = filled.samples.order[:: -(-n // _MOST_ROWS)]
    if filled.data.axis == 0:
        values = filled.data.take(rows)[:, :: -(-d // _MOST_COLUMNS)]
        return _wander(np.diff(values, axis=0) ** 2, values.var(axis=0))
    values = filled.space().points.rows.take(rows)  # all features at once, without a pass
    return _wander(squared_norms(np.diff(values, axis=0))[:, None], values.var(axis=0).sum())


def _wander(squared_changes: Array, variances: Array) -> bool:
    limit = min(_WANDERING, _WANDERING_PER_ROW * len(squared_changes))
    return bool(np.mean(squared_changes.sum(axis=0) < limit * variances) > 0.5)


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
