"""What the places around a feature say of its values.

In wide data, a value is otherwise predicted from the rest of its feature's history. On a smooth
field its neighbours know it far better, and show errors of half the size.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..._support import Array, median
from ...linalg.blocks import Blocks
from ...linalg.places import ABSENT
from ..prepare import Prepared
from ..prepare.scaling import MAD_TO_SIGMA, TAIL_SIGMAS, evenly_by, medians, tail_counts
from ..tail_model import Population
from .cell_scores import error_scales, volatilities
from .verdicts import ABOUT_THE_LEAST, FEATURES_TO_FIT, Cells, doubted_cells

# The ring around a cell of a grid. Their median withstands three errors among them.
AROUND = 8
# By chance, a feature is seldom quieter than its neighbours by this many standard deviations.
_QUIETER_BY_CHANCE = 3.0
# The neighbours' histories are gathered this many values at a time, so that they stay in the cache.
_VALUES_AT_A_TIME = 2**15

# Takes histories (features, n) in the data's units, and rows of a feature and its neighbours.
OnRings = Callable[[Array, Array], Array]


def least_errors_among(prepared: Prepared, around: Array) -> Array:
    """Each feature's least error, raised where it is far below those of the features `around` it.

    A cell that holds traces of ice but for a few winters has events of its neighbours' size. Where
    scales differ from place to place anyway, as rivers' do, the neighbours raise nothing.
    """
    logs = np.log(prepared.least_error * prepared.unit)
    logs = np.append(np.where(np.isfinite(logs), logs, np.nan), np.nan)  # the last is ABSENT's
    below = medians(logs[around.T]) - logs[:-1]
    if not (known := ~np.isnan(below)).any():
        return prepared.least_error
    chance = _QUIETER_BY_CHANCE * MAD_TO_SIGMA * median(np.abs(below[known]))
    return prepared.least_error * np.exp(np.fmax(below - chance, 0.0))


def find_spikes(prepared: Prepared, around: Array) -> Cells:
    """A value's score is its distance from its neighbours' median. Its error is how far it lies
    beyond all of them and beyond its own median, so that a front or a neighbour's event is none.
    """
    data, spread, trust = prepared.data, prepared.spread, prepared.trust
    rings = np.column_stack([np.arange(len(around)), around])
    least = prepared.least_error / spread

    def on_rings(function: OnRings, features: Array | slice) -> Array:
        found = _on_rings(data, prepared.unit, function, rings[features])
        return found.T / (spread * prepared.unit)[features]

    roughness, largest = on_rings(_summary, slice(None))
    suspects = np.flatnonzero(largest > ABOUT_THE_LEAST[0] * least)
    if not suspects.size:
        return Cells.joined([])

    usual = on_rings(_from_median, evenly_by(roughness, FEATURES_TO_FIT))
    noise, usual = error_scales(usual, None, trust)
    volatility = volatilities(usual / noise)[:, None]
    counts = tail_counts(usual / volatility, TAIL_SIGMAS * noise, trust)
    population = Population.of(counts, noise.size / spread.size)

    sizes, errors = np.split(on_rings(_size_and_error, suspects), 2)
    noise, sizes = error_scales(sizes, None, trust)
    sizes /= volatility
    tails = population.tails(tail_counts(sizes, TAIL_SIGMAS * noise, trust))
    return doubted_cells(
        sizes / noise, errors / least[suspects], tails, np.arange(trust.size), suspects
    )


def _on_rings(data: Blocks, unit: Array, function: OnRings, rings: Array) -> Array:
    jobs, step = [], max(data.lengths)
    for start in range(0, len(rings), step):
        part = rings[start : start + step]
        exists = part != ABSENT
        columns, own = np.unique(np.where(exists, part, part[:, :1]), return_inverse=True)
        own = np.where(exists, own.reshape(part.shape), ABSENT)
        jobs.append((functools.partial(_on_block, function, own, unit[columns]), columns))
    return np.concatenate(data.map_columns(jobs))


def _on_block(function: OnRings, rings: Array, unit: Array, block: Array) -> Array:
    histories = np.full((unit.size + 1, len(block)), np.nan)  # the last is that of ABSENT
    np.multiply(block.T, unit[:, None], out=histories[:-1])
    step = max(_VALUES_AT_A_TIME // len(block), 1)
    return np.concatenate(
        [function(histories, rings[k : k + step]) for k in range(0, len(rings), step)]
    )


def _beyond_range(histories: Array, rings: Array) -> Array:
    """0 in gaps, and where no neighbour has a value."""
    own, low = histories[rings[:, 0]], histories[rings[:, 1]]
    high = low.copy()
    for neighbour in rings.T[2:]:
        values = histories[neighbour]
        np.fmin(low, values, out=low)
        np.fmax(high, values, out=high)
    return np.fmax(np.maximum(own - np.maximum(high, 0), np.minimum(low, 0) - own), 0.0)


def _summary(histories: Array, rings: Array) -> Array:
    """Each feature's mean and largest error."""
    errors = _beyond_range(histories, rings)
    return np.column_stack([errors.mean(axis=1), errors.max(axis=1)])


def _from_median(histories: Array, rings: Array) -> Array:
    ordered = np.sort(np.moveaxis(histories[rings[:, 1:]], 1, 2))
    counts = np.count_nonzero(~np.isnan(ordered), axis=2, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, k // 2, axis=2) for k in (counts - 1, counts))
    return np.abs(histories[rings[:, 0]] - (lower + upper)[..., 0] / 2)


def _size_and_error(histories: Array, rings: Array) -> Array:
    return np.hstack([_from_median(histories, rings), _beyond_range(histories, rings)])
