"""Each single value's trust. A subsample of the vectors sets the standard, and one pass applies it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..._support import Array, ramp
from ...linalg.cells import positions
from ..prepare import Prepared
from ..prepare.scaling import TAIL_SIGMAS, tail_counts
from ..tail_model import Population, Tails
from .cell_scores import SUSPECT, Scores, Scoring, score_cells

_FEWEST_SAMPLES = 10
_SAMPLES_TO_FIT = 10_000
_FEATURES_TO_FIT = 2000
# Trust falls from 1 to 0 between these multiples of the least error that counts.
_ABOUT_THE_LEAST = (0.75, 1.25)
# Outside the subsample, a vector is scored in full if a quick score is this near to losing trust.
_NEAR = 0.85
# The share of the real tail that is taken for wild in new data: one value in 100,000.
_FALSE_ALARMS = 3e-5


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells: where each is, its score over its cut-off, its trust, and what was expected."""

    rows: Array
    columns: Array
    scores: Array
    trust: Array
    expected: Array

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """In C order."""
        if not parts:
            return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), *np.zeros((3, 0)))
        cells = cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
        return cells[np.lexsort((cells.columns, cells.rows))]

    def __getitem__(self, which: Array) -> "Cells":
        return Cells(*(getattr(self, field.name)[which] for field in fields(self)))

    def __len__(self) -> int:
        return self.rows.size


@dataclass(frozen=True, eq=False)
class CellVerdict:
    """The cells with a trust under 1, and for some `columns`, the limits for new data.

    A new value is wild if both its score passes the cut-off and its error passes the least one.
    """

    doubted: Cells
    columns: Array
    cutoffs: Array
    least_errors: Array

    @classmethod
    def none(cls, d: int) -> "CellVerdict":
        return cls(Cells.joined([]), np.arange(d), *np.full((2, d), np.nan))


@dataclass(frozen=True, eq=False)
class _Standard:
    """What the subsample says. For tall data, that includes every feature's `tails`."""

    scoring: Scoring
    population: Population
    tails: Tails | None

    def judge(self, found: Scores, tails: Tails, where: Sequence[Array]) -> CellVerdict:
        rows, columns, spread, least = where
        i, j = np.divmod(np.flatnonzero(found.sizes > _score(tails, 1) * found.noise), columns.size)
        scores, errors = found.sizes[i, j] / found.noise[j], found.errors[i, j] * spread[j]
        cutoffs = _score(tails, 0.5)
        beside_least = errors / least[j]
        trust = np.maximum(
            tails.trust((scores / TAIL_SIGMAS) ** 2 - 1, j),
            1 - ramp(beside_least, *_ABOUT_THE_LEAST),
        )
        cells = Cells(
            rows[i], columns[j], np.fmin(scores / cutoffs[j], beside_least), trust, np.nan * trust
        )
        return CellVerdict(cells[trust < 1], columns, _cutoffs_for_new_data(tails), least)

    def search(self, block: Array, *marks: Array) -> CellVerdict | None:
        """The verdict on those vectors of a block that were not in the subsample."""
        scoring, axis = self.scoring, self.scoring.axis
        rows, trust, unseen_rows, columns, spread, least, unseen_columns = marks
        values = block / spread
        chosen = (unseen_rows, unseen_columns)[axis] & self._may_lose_trust(values)
        if not chosen.any():
            return None
        i, j = (chosen, slice(None)) if axis == 0 else (slice(None), chosen)
        found = score_cells(values[i, j], axis, trust[i], scoring)
        tails = self.tails or self.population.tails(_counts(found, trust))
        return self.judge(found, tails, (rows[i], columns[j], spread[j], least[j]))

    def _may_lose_trust(self, values: Array) -> Array:
        scoring, axis, gaps = self.scoring, self.scoring.axis, np.isnan(values)
        values = np.where(gaps, 0.0, values) if gaps.any() else values
        if self.tails is not None:
            limits = _NEAR * _score(self.tails, 1) * scoring.noise
            return ((np.abs(scoring.model.errors(values)) > limits) & ~gaps).any(axis=1)
        assert scoring.level is not None and axis == 1
        sizes = np.abs(
            scoring.model.errors(values.T / scoring.level) * (scoring.level / scoring.volatility)
        ).T
        sizes[gaps] = 0.0
        counts = np.maximum(len(sizes) - gaps.sum(axis=0), 1)
        np.minimum(sizes, SUSPECT * sizes.sum(axis=0) / counts, out=(bounded := np.empty_like(sizes)))
        noise = np.sqrt(np.einsum("ij,ij->j", bounded, bounded) / counts)
        limit = _NEAR * min(_score(self.population.usual_tail(), 1)[0], 1.5 * SUSPECT)
        return sizes.max(axis=0) > limit * noise


def _score(tails: Tails, trust: float) -> Array:
    """Each feature's highest score that has this much trust."""
    return TAIL_SIGMAS * np.sqrt(1 + tails.excess_at(trust))


def _cutoffs_for_new_data(tails: Tails) -> Array:
    """New data may hold errors where this held none, so a cut-off goes by the real tail alone."""
    return TAIL_SIGMAS * np.sqrt(1 + tails.passed_with(_FALSE_ALARMS))


def _counts(found: Scores, trust: Array) -> Array:
    return tail_counts(found.sizes, TAIL_SIGMAS * found.noise, trust)


def judge_cells(prepared: Prepared, seed: int) -> CellVerdict:
    data, trust, spread = prepared.data, prepared.trust, prepared.spread
    (n, d), axis = data.shape, data.axis
    if n < _FEWEST_SAMPLES or d < 2:
        return CellVerdict.none(d)
    rows, columns = np.arange(n), np.arange(d)
    if axis == 0:
        rows = prepared.samples.subsample(seed, max(_SAMPLES_TO_FIT, d))
        values = data.take(rows)
    else:
        columns = _features_to_fit(prepared, max(_FEATURES_TO_FIT, n // 2))
        values = data.select(np.isin(np.arange(d), columns), 1).load()

    found = score_cells(values / spread[columns], axis, trust[rows])
    counts = _counts(found, trust[rows])
    population = Population.of(counts, values.size / (n * d))
    tails = population.tails(counts)
    standard = _Standard(found.scoring, population, tails if axis == 0 else None)
    parts = [
        standard.judge(
            found, tails, (rows, columns, spread[columns], prepared.least_error[columns])
        )
    ]
    if values.size < n * d:
        (all_rows,), (all_columns,) = positions(data)
        per_row = (all_rows, trust, ~np.isin(all_rows, rows))
        per_column = (all_columns, spread, prepared.least_error, ~np.isin(all_columns, columns))
        parts += [part for part in data.map(standard.search, per_row, per_column) if part]

    cutoffs = np.repeat(_cutoffs_for_new_data(population.usual_tail()), d)
    for part in parts:
        cutoffs[part.columns] = part.cutoffs
    doubted = Cells.joined([part.doubted for part in parts])
    return CellVerdict(doubted, np.arange(d), cutoffs, prepared.least_error)


def _features_to_fit(prepared: Prepared, count: int) -> Array:
    """Ascending columns, spread evenly over an order that the values set, not their positions."""
    n, d = prepared.data.shape
    if d <= count:
        return np.arange(d)
    mixture = np.empty(n)
    mixture[prepared.samples.order] = np.cos(np.arange(n) ** 2.0)
    marks = prepared.data.concatenate(_marks, (mixture,), (prepared.spread,))
    return np.sort(np.argsort(marks, kind="stable")[np.linspace(0, d - 1, count).astype(int)])


def _marks(block: Array, mixture: Array, spread: Array) -> Array:
    return mixture @ np.fmin(np.abs(block), spread) / spread
