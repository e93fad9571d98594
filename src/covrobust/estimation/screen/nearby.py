"""Values that stick out from the places around them.

In wide data, a value is otherwise predicted from the rest of its feature's history. On a smooth
field its neighbours know it far better, and show errors of half the size.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.places import ABSENT
from ..prepare import Prepared
from ..prepare.scaling import ABOUT_THE_LEAST, TAIL_SIGMAS, evenly_by, tail_counts
from ..tail_model import Population
from .cell_scores import error_scales, volatilities
from .verdicts import FEATURES_TO_FIT, Cells, doubted_cells

# The ring around a cell of a grid. Their median withstands three errors among them.
AROUND = 8
# Spikes stop counting as the neighbours leave these shares of the typical feature's spread. A
# feature's own history then does about as well.
_ROUGH = (0.4, 0.6)
# The neighbours' histories are gathered this many values at a time, so that they stay in the cache.
_VALUES_AT_A_TIME = 2**13


def find_spikes(prepared: Prepared, around: Array) -> Cells:
    """A value's score is its distance from its neighbours' median. Its error is how far it lies
    beyond all of them and beyond its own median, so that a front or a neighbour's event is none.
    """
    trust, scale = prepared.trust, prepared.spread * prepared.unit
    on_rings = functools.partial(_map_rings, prepared, around)
    chosen = evenly_by(scale, FEATURES_TO_FIT)
    usual = np.vstack(on_rings(_from_median, chosen)).T / scale[chosen]
    noise, usual = error_scales(usual, None, trust)
    if not (worth := 1 - float(ramp(median(noise), *_ROUGH))):
        return Cells.joined([])
    least, columns = prepared.least_error * prepared.unit, np.arange(scale.size)
    largest = np.concatenate(on_rings(_largest_errors, columns))
    if not (suspects := columns[largest > ABOUT_THE_LEAST[0] * least]).size:
        return Cells.joined([])

    volatility = volatilities(usual / noise)[:, None]
    counts = tail_counts(usual / volatility, TAIL_SIGMAS * noise, trust)
    judge = _Judge(Population.of(counts, noise.size / scale.size), volatility, trust)
    cells = Cells.joined(on_rings(judge.doubted, suspects, columns, scale, least))
    trust = 1 - worth * (1 - cells.trust)
    # A score passes 1 only where trust is under a half.
    return replace(cells, trust=trust, scores=np.minimum(cells.scores, 0.5 / np.fmax(trust, 1e-9)))


@dataclass(frozen=True, eq=False)
class _Judge:
    """What the subsample says of the features' tails and of the samples' `volatility`."""

    population: Population
    volatility: Array
    trust: Array

    def doubted(
        self, histories: Array, rings: Array, columns: Array, scale: Array, least: Array
    ) -> Cells:
        noise, sizes = error_scales(_from_median(histories, rings).T / scale, None, self.trust)
        sizes /= self.volatility
        tails = self.population.tails(tail_counts(sizes, TAIL_SIGMAS * noise, self.trust))
        errors, rows = _beyond_range(histories, rings).T / least, np.arange(self.trust.size)
        return doubted_cells(sizes / noise, errors, tails, rows, columns)


def _map_rings(
    prepared: Prepared,
    around: Array,
    function: Callable[..., Any],
    features: Array,
    *per_feature: Array,
) -> list[Any]:
    """``function(histories, rings, *per_feature)`` for the ascending `features` of each block.

    `histories` (features, n) are in the data's units. Each row of `rings` gives the history of one
    feature, and then those of its neighbours.
    """
    data, jobs = prepared.data, []
    for own in np.split(features, np.searchsorted(features, np.cumsum(data.lengths)[:-1])):
        if own.size:
            rings = np.column_stack([own, around[own]])
            columns = np.unique(rings[rings != ABSENT])
            rings = np.where(rings == ABSENT, ABSENT, np.searchsorted(columns, rings))
            arguments = (rings.astype(np.int32), *(values[own] for values in per_feature))
            on_block = functools.partial(_on_block, function, arguments, prepared.unit[columns])
            jobs.append((on_block, columns))
    return data.map_columns(jobs)


def _on_block(function: Callable[..., Any], arguments: tuple, unit: Array, block: Array) -> Any:
    histories = np.empty((unit.size + 1, len(block)))
    np.multiply(block.T, unit[:, None], out=histories[:-1])
    histories[ABSENT] = np.nan
    return function(histories, *arguments)


def _in_parts(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    @functools.wraps(function)
    def joined(histories: Array, rings: Array) -> Array:
        step = max(_VALUES_AT_A_TIME // histories.shape[1], 1)
        parts = (rings[start : start + step] for start in range(0, len(rings), step))
        return np.concatenate([function(histories, part) for part in parts])

    return joined


@_in_parts
def _beyond_range(histories: Array, rings: Array) -> Array:
    """0 in gaps, and where no neighbour has a value."""
    own, low = histories[rings[:, 0]], histories[rings[:, 1]]
    high = low.copy()
    for neighbour in rings.T[2:]:
        values = histories[neighbour]
        np.fmin(low, values, out=low)
        np.fmax(high, values, out=high)
    return np.fmax(np.maximum(own - np.maximum(high, 0), np.minimum(low, 0) - own), 0.0)


def _largest_errors(histories: Array, rings: Array) -> Array:
    return _beyond_range(histories, rings).max(axis=1)


@_in_parts
def _from_median(histories: Array, rings: Array) -> Array:
    ordered = np.sort(np.moveaxis(histories[rings[:, 1:]], 1, 2))
    counts = np.count_nonzero(~np.isnan(ordered), axis=2, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, k // 2, axis=2) for k in (counts - 1, counts))
    return np.abs(histories[rings[:, 0]] - (lower + upper)[..., 0] / 2)
