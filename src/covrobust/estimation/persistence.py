"""Serial dependence: levels that wander, such as prices, and how many samples a series is worth."""

import functools

import numpy as np

from .._support import Array
from ..linalg.spectral import squared_norms
from .mend.result import Filled
from .prepare.samples import Samples

# A random walk looks alike at any spacing, so this many evenly spaced rows show it.
_MOST_ROWS = 500
# This many features are enough to tell what the typical one does.
_MOST_COLUMNS = 32
# In fewer rows than this, a random walk cannot be told from persistent anomalies.
_FEWEST_ROWS = 50
# The limit on n · Σ(Δx)² / Σ(x − mean)², which is about 10 for a random walk of any length, and 2n
# for white noise.
_WANDERING = 25.0
# In a short record, persistent anomalies come near that limit, so it is at most this times n.
_WANDERING_PER_ROW = 0.15
# This many pairs of successive samples give a correlation to about 0.02.
_MOST_PAIRS = 2500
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


def lag_one_correlations(filled: Filled, weights: Array, location: Array) -> Array:
    """Each feature's correlation with itself one sample later."""
    earlier, later = _successive_rows(filled.samples)
    if filled.data.axis == 1:
        on_block = functools.partial(_lag_one, earlier, later)
        return filled.data.concatenate(on_block, (weights,), (location,))
    step = -(-earlier.size // _MOST_PAIRS) or 1
    rows, places = np.unique([earlier[::step], later[::step]], return_inverse=True)
    first, second = places.reshape(2, -1)
    return _lag_one(first, second, filled.data.take(rows), weights[rows], location)


def _lag_one(earlier: Array, later: Array, rows: Array, weights: Array, mean: Array) -> Array:
    terms = (rows - mean) * np.sqrt(weights)[:, None]
    first, second = terms[earlier], terms[later]
    norms = np.sqrt(squared_norms(first.T)) * np.sqrt(squared_norms(second.T))
    return np.einsum("ij,ij->j", first, second) / np.where(norms > 0, norms, 1.0)


def _successive_rows(samples: Samples) -> tuple[Array, Array]:
    """Each row that has a next one in time, and that one."""
    times = samples.times[samples.order]
    # Rows that share a time belong to parallel runs, such as an ensemble's members.
    runs = np.arange(times.size) - np.searchsorted(times, times)
    by_run = np.argsort(runs, kind="stable")
    rows, linked = samples.order[by_run], np.diff(runs[by_run]) == 0
    return rows[:-1][linked], rows[1:][linked]


def independent(counts: Array | float, lagged: Array) -> Array:
    """Bartlett's count of the independent samples that would give a covariance as precisely.

    It is for two first-order autoregressions, whose lag-one correlations multiply to `lagged`.
    """
    return counts * (1 - lagged) / (1 + lagged)


def independent_counts(series: Array, samples: Samples) -> Array:
    """Those behind each column's variance."""
    lagged = _lag_one(*_successive_rows(samples), series, samples.shares, samples.shares @ series)
    return np.maximum(independent(samples.effective_count, lagged**2), _FEWEST_INDEPENDENT)
