"""Single wild values. A subsample of the vectors sets the standard, and one pass applies it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ...._support import Array
from ....linalg.blocks import Blocks
from ....linalg.cells import positions
from ...prepare.samples import Samples, subsample
from .cutoffs import Tail, binned, feature_cutoffs, fit_tail
from .scores import Scorer, Scores, Scoring
from .shapes import least_errors, odd_features

_FEWEST_SAMPLES = 10
_SAMPLES_TO_FIT = 10_000
_FEATURES_TO_FIT = 2000
# A feature's history is looked at closely if its worst error, over a quick scale, passes this
# share of the cut-off, or this score. Wild cells inflate that scale.
_QUICK_SHARE, _MOST_QUICK_CUTOFF = 0.75, 5.5
# A short record cannot show each feature's shape. Where this share is plainly odd, all may be.
_SHORT_RECORD, _MANY_ODD = 60, 0.1
# Another choice of rows moves a score by about this over √n, so a cell that near is borderline.
_SCORE_ERROR, _WIDEST_MARGIN = 1.5, 0.25
_MEAN_TO_SIGMA = math.sqrt(math.pi / 2)


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells: where each is, what was expected of it, and its score over its cut-off."""

    rows: Array
    columns: Array
    expected: Array
    scores: Array

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """In C order."""
        if not parts:
            return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))
        cells = cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
        return cells[np.lexsort((cells.columns, cells.rows))]

    def __getitem__(self, which: Array) -> "Cells":
        return Cells(
            self.rows[which], self.columns[which], self.expected[which], self.scores[which]
        )

    def __len__(self) -> int:
        return self.rows.size


@dataclass(frozen=True, eq=False)
class CellVerdict:
    """The wild cells, those that nearly are, and each feature's `cutoffs` and `least_errors`."""

    wild: Cells
    borderline: Cells
    cutoffs: Array
    least_errors: Array
    heavy_tailed: bool = False

    @classmethod
    def none(cls, d: int) -> "CellVerdict":
        return cls(Cells.joined([]), Cells.joined([]), np.full(d, np.nan), np.full(d, np.nan))


@dataclass(frozen=True, eq=False)
class _Standard:
    """What the subsample says. For tall data, that includes every feature's limits."""

    scoring: Scoring
    tail: Tail
    margin: float
    all_odd: bool
    cutoffs: Array
    least_errors: Array


@dataclass(frozen=True, eq=False)
class _Found:
    cells: Cells
    columns: Array
    cutoffs: Array
    least_errors: Array


def find_cells(data: Blocks, spread: Array, samples: Samples, seed: int) -> CellVerdict:
    """`data` is centred on its medians, and `spread` is each column's robust scale."""
    (n, d), axis = data.shape, data.axis
    if n < _FEWEST_SAMPLES or d < 2:
        return CellVerdict.none(d)
    rows, columns, unseen = np.arange(n), np.arange(d), np.ones(data.shape[axis], dtype=bool)
    if axis == 0:
        rows = samples.subsample(seed, max(_SAMPLES_TO_FIT, d))
        unseen[rows], values = False, data.take(rows) / spread
    else:
        columns = subsample(d, seed, max(_FEATURES_TO_FIT, n // 2))
        unseen[columns] = False
        values = data.select(~unseen, 1).load() / spread[columns]

    standard, scores = _set_standard(values, axis, n, d)
    found = [_collect(scores, standard, rows, columns, spread[columns])]
    if unseen.any():
        per_row, per_column = positions(data)
        marks: tuple[tuple, tuple] = ((*per_row, unseen), (*per_column, spread))
        if axis == 1:
            marks = (per_row, (*per_column, unseen, spread))
            search = functools.partial(_search_histories, standard)
        else:
            search = functools.partial(_search_samples, standard, _error_map(standard, spread))
        found += [part for part in data.map(search, *marks) if part]

    cutoffs, least = np.full(d, standard.tail.cutoff), spread.copy()
    for part in found:
        cutoffs[part.columns], least[part.columns] = part.cutoffs, part.least_errors
    cells = Cells.joined([part.cells for part in found])
    wild = cells.scores > 1
    return CellVerdict(cells[wild], cells[~wild], cutoffs, least, standard.tail.is_heavy)


def _set_standard(values: Array, axis: int, n: int, d: int) -> tuple[_Standard, Scores]:
    scorer = Scorer(values, axis)
    found = scorer.first()
    odd = odd_features(values, found)
    all_odd = n < _SHORT_RECORD and odd.mean() > _MANY_ODD
    least = least_errors(values, odd | all_odd)
    margin = 1 - min(_SCORE_ERROR / math.sqrt(len(values)), _WIDEST_MARGIN)

    def standard_for(found: Scores) -> _Standard:
        counts, ordinary = (
            binned(found.scores),
            ~odd if odd.any() and not odd.all() else slice(None),
        )
        tail = fit_tail(found.scores[:, ordinary], counts[ordinary], n * d)
        cutoffs = feature_cutoffs(counts, tail)
        return _Standard(found.scoring, tail, margin, bool(all_odd), cutoffs, least)

    standard = standard_for(found)
    # Wild cells widen their neighbours' errors, which can pass for a heavy tail at first.
    bar = margin * standard.cutoffs
    if found.scoring.crowded or ((found.scores > bar) & (found.errors > least)).any():
        found = scorer.checked(found)
        standard = standard_for(found)
    return standard, found


def _collect(
    found: Scores, standard: _Standard, rows: Array, columns: Array, spread: Array
) -> _Found:
    """The cells that are wild or nearly so, in the matrix's own positions and units."""
    cutoffs, least = standard.cutoffs, standard.least_errors
    i, j = np.divmod(np.flatnonzero(found.scores > standard.margin * cutoffs), cutoffs.size)
    large = found.errors[i, j] > least[j]
    i, j = i[large], j[large]
    expected = found.expected[i, j] * spread[j]
    cells = Cells(rows[i], columns[j], expected, found.scores[i, j] / cutoffs[j])
    return _Found(cells, columns, cutoffs, least * spread)


def _error_map(standard: _Standard, spread: Array) -> Array:
    """Errors are linear in the values, so one d × d product gives them, over their limits."""
    scoring, identity = standard.scoring, np.eye(spread.size)
    limits = standard.margin * standard.cutoffs * scoring.feature_noise
    return (identity - scoring.model.predict(identity)) / spread[:, None] / limits


def _search_samples(
    standard: _Standard,
    error_map: Array,
    block: Array,
    rows: Array,
    unseen: Array,
    columns: Array,
    spread: Array,
) -> _Found | None:
    scoring = standard.scoring
    errors = (np.nan_to_num(block) if np.isnan(block.sum()) else block) @ error_map
    chosen = np.flatnonzero((np.abs(errors, out=errors) > 1).any(axis=1) & unseen)
    if chosen.size == 0:
        return None
    values = block[chosen] / spread
    scorer = Scorer(values, 0, scoring)
    first = scorer.first()
    if not (doubtful := (first.scores > standard.margin * standard.cutoffs).any(axis=1)).any():
        return None
    scorer = Scorer(values[doubtful], 0, scoring)
    found = scorer.checked(scorer.first())
    return _collect(found, standard, rows[chosen[doubtful]], columns, spread)


def _search_histories(
    standard: _Standard, block: Array, rows: Array, columns: Array, unseen: Array, spread: Array
) -> _Found | None:
    scoring, values = standard.scoring, block / standard.scoring.levels[:, None]
    gaps = np.isnan(values)
    values[gaps] = 0.0
    sizes = np.abs(values - scoring.model.predict(values))
    sizes[gaps] = 0.0
    sizes /= scoring.sample_noise[:, None]
    scales = _MEAN_TO_SIGMA * sizes.sum(axis=0) / np.maximum(len(block) - gaps.sum(axis=0), 1)
    quick = min(_QUICK_SHARE * standard.tail.cutoff, _MOST_QUICK_CUTOFF)
    chosen = unseen & (sizes.max(axis=0) > quick * scales)
    if not chosen.any():
        return None
    values = block[:, chosen] / spread[chosen]
    scorer = Scorer(values, 1, scoring)
    found = scorer.checked(scorer.first())
    own = replace(
        standard,
        cutoffs=feature_cutoffs(binned(found.scores), standard.tail),
        least_errors=least_errors(values, odd_features(values, found) | standard.all_odd),
    )
    return _collect(found, own, rows, columns[chosen], spread[chosen])
