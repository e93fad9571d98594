"""Each single value's trust. A subsample of vectors sets the standard, and one pass applies it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support import Array, ramp
from ...linalg.blocks import strips
from ...linalg.cells import positions
from ...linalg.spectral import squared_norms
from ..prepare import Prepared
from ..prepare.scaling import ABOUT_THE_LEAST, TAIL_SIGMAS, evenly_by, tail_counts
from ..tail_model import Population, Tails
from .cell_scores import SUSPECT, Scores, Scoring, score_cells
from .nearby import find_spikes
from .verdicts import FEATURES_TO_FIT, Cells, CellVerdict, doubted_cells, highest_score

# In fewer samples, no value can be shown to stand apart.
_FEWEST_SAMPLES = 10
# In tall data, this many samples stand for all when the model and the tails are fitted.
_SAMPLES_TO_FIT = 10_000
# Beyond a subsample, a vector is scored in full if a quick score is this near to losing trust.
_NEAR = 0.85
# Its quick error must also be that near to counting, in multiples of the least error.
_SMALLEST = _NEAR * ABOUT_THE_LEAST[0]
# From this score on, a feature may have a cut-off of its own, however high the usual one is.
_ALWAYS_SCORED = 5.0
# A correlation of successive samples counts from the first figure, and up to the second. Without
# that allowance, the summer thaws at the edge of the ice can pass for dozens of errors.
_MEMORY = (0.2, 0.9)
# The share of the real tail that is taken for wild in new data: one value in 100,000.
_FALSE_ALARMS = 3e-5


class _Part(NamedTuple):
    """The verdict on some vectors, with the cut-offs of the `columns` that they hold."""

    doubted: Cells
    columns: Array
    cutoffs: Array


def _judged(found: Scores, tails: Tails, rows: Array, columns: Array, least: Array) -> _Part:
    cells = doubted_cells(found.sizes / found.noise, found.errors / least, tails, rows, columns)
    return _Part(cells, columns, _cutoffs_for_new_data(tails))


@dataclass(frozen=True, eq=False)
class _Standard:
    """What the subsample says. For tall data, that includes every feature's `tails`."""

    scoring: Scoring
    population: Population
    tails: Tails | None

    def search(
        self, block: Array, rows: Array, trust: Array, columns: Array, spread: Array, least: Array
    ) -> _Part | None:
        """The verdict on a block, if any of its vectors may lose trust."""
        axis = self.scoring.axis
        chosen = np.concatenate(
            [
                self._may_lose_trust(block[i, j] / spread[j], least[j])
                for i, j in strips(block.shape, axis)
            ]
        )
        if not chosen.any():
            return None
        own = (chosen, slice(None)) if axis == 0 else (slice(None), chosen)
        rows, trust = rows[own[0]], trust[own[0]]
        columns, spread, least = (x[own[1]] for x in (columns, spread, least))
        found = score_cells(block[own] / spread, axis, trust, self.scoring)
        tails = self.tails or self.population.tails(_counts(found, trust))
        return _judged(found, tails, rows, columns, least)

    def _may_lose_trust(self, values: Array, least: Array) -> Array:
        """For each vector, by quick scores that leave no suspect out."""
        scoring, gaps = self.scoring, np.isnan(values)
        values, least = np.where(gaps, 0.0, values) if gaps.any() else values, _SMALLEST * least
        if self.tails is not None:
            limits = np.maximum(_NEAR * highest_score(self.tails, 1) * scoring.noise, least)
            sizes = scoring.model.errors(values)
            return np.any((np.abs(sizes, out=sizes) > limits) & ~gaps, axis=1)
        sizes = scoring.model.errors((values / scoring.level[:, None]).T).T
        np.abs(sizes, out=sizes)
        sizes[gaps] = 0.0
        sizes *= scoring.level[:, None]
        chosen = sizes.max(axis=0) > least
        sizes, gaps = sizes.compress(chosen, 1), gaps.compress(chosen, 1)
        sizes /= scoring.volatility[:, None]
        largest, counts = sizes.max(axis=0), np.maximum(len(values) - gaps.sum(axis=0), 1)
        np.minimum(sizes, SUSPECT * sizes.sum(axis=0) / counts, out=sizes)
        chosen[chosen] = largest > self._usual_limit * np.sqrt(squared_norms(sizes.T) / counts)
        return chosen

    @cached_property
    def _usual_limit(self) -> float:
        return _NEAR * min(highest_score(self.population.usual_tail(), 1)[0], _ALWAYS_SCORED)


def _cutoffs_for_new_data(tails: Tails) -> Array:
    """New data may hold errors where this held none, so a cut-off goes by the real tail alone."""
    return TAIL_SIGMAS * np.sqrt(1 + tails.passed_with(_FALSE_ALARMS))


def _counts(found: Scores, trust: Array) -> Array:
    return tail_counts(found.sizes, TAIL_SIGMAS * found.noise, trust)


def judge_cells(prepared: Prepared, around: Array | None, seed: int) -> CellVerdict:
    """`around` lists the nearest others of each feature, if they have places."""
    data, trust, spread = prepared.data, prepared.trust, prepared.spread
    (n, d), axis = data.shape, data.axis
    if n < _FEWEST_SAMPLES or d < 2:
        return CellVerdict.none(d)
    rows, columns = np.arange(n), np.arange(d)
    if axis == 0:
        rows = prepared.samples.subsample(seed, max(_SAMPLES_TO_FIT, d))
        values = data.take(rows)
    else:
        columns = _features_to_fit(prepared, max(FEATURES_TO_FIT, n // 2))
        values = data.select(np.isin(np.arange(d), columns), 1).load()

    values = values / spread[columns]
    independent = _independent_share(values, prepared.samples.times[rows]) if axis == 0 else 1.0
    found = score_cells(values, axis, trust[rows], independent=independent)
    counts = _counts(found, trust[rows] * independent)
    population = Population.of(counts, values.size / (n * d))
    tails = population.tails(counts)
    least = prepared.least_error / spread
    if values.size == n * d:
        parts = [_judged(found, tails, rows, columns, least)]
    else:  # the subsample too, so that it does not matter which of two like vectors was in it
        standard = _Standard(found.scoring, population, tails if axis == 0 else None)
        (all_rows,), (all_columns,) = positions(data)
        searched = data.map(standard.search, (all_rows, trust), (all_columns, spread, least))
        parts = [part for part in searched if part]

    cutoffs = _cutoffs_for_new_data(tails if axis == 0 else population.usual_tail()) + np.zeros(d)
    for part in parts:
        cutoffs[part.columns] = part.cutoffs
    spikes = [find_spikes(prepared, around)] if around is not None and axis == 1 else []
    doubted = Cells.joined([part.doubted for part in parts] + spikes)
    return CellVerdict(doubted, cutoffs, prepared.least_error)


def _independent_share(values: Array, times: Array) -> float:
    """Bartlett's, from the samples' memory. An extreme that lasts is one event, not several."""
    bounded = np.nan_to_num(np.clip(values[np.argsort(times, kind="stable")], -1.0, 1.0))
    lagged = np.vdot(bounded[1:], bounded[:-1]) / max(np.vdot(bounded, bounded), 1.0)
    memory = float(ramp(lagged, *_MEMORY)) * _MEMORY[1]
    return (1 - memory**2) / (1 + memory**2)


def _features_to_fit(prepared: Prepared, count: int) -> Array:
    """Ascending columns, spread evenly over an order that the values set, not their positions."""
    n, d = prepared.data.shape
    if d <= count:
        return np.arange(d)
    mixture = np.empty(n)
    mixture[prepared.samples.order] = np.cos(np.arange(n) ** 2.0)
    marks = prepared.data.concatenate(_marks, (mixture,), (prepared.spread,))
    return evenly_by(marks, count)


def _marks(block: Array, mixture: Array, spread: Array) -> Array:
    bounded = np.abs(block)
    bounded += spread
    np.divide(block, bounded, out=bounded)
    bounded[np.isnan(bounded)] = 0.0
    return mixture @ bounded
