"""The second stage: how far each cell and each row is trusted."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.cells import read_cells, with_cells
from ...linalg.span import coordinates_for
from ..gaps import fill_gaps
from ..gaps.result import Filled
from ..noise_scales import rescaled
from ..prepare import Prepared, prepare
from ..prepare.cleaning import Cleaned
from ..settings import Settings
from .cells import Cells, CellVerdict, judge_cells
from .rows import RowVerdict, judge_rows

# A row's count of wild cells is no surprise up to this many standard errors over the usual one, and
# one more where most rows have some. Where few have, leaving them out costs little.
_BY_CHANCE = 2.0
# For each standard error beyond that, a row answers for its cells' errors up to this many cut-offs.
_CUTOFFS_SHOWN = 10.0
# No feature counts for more in a row's distance than this many times the upper quartile of spreads.
_DOMINANT_SPREAD = 30.0


@dataclass(frozen=True, eq=False)
class Screened:
    """The verdicts over all rows, and the rows with any trust: `prepared`, and then `filled`.

    Expected values and least errors are in the weighted data's units.
    """

    rows: RowVerdict
    cells: CellVerdict
    prepared: Prepared
    filled: Filled

    @property
    def kept(self) -> Array:
        return self.rows.trust > 0


@dataclass(frozen=True, eq=False)
class _Look:
    """The cells' verdict, and the data with those that it doubts, and all gaps, `predicted`."""

    prepared: Prepared
    cells: CellVerdict
    predicted: Filled

    def with_errors(self, shares: Array) -> Filled:
        """The data in which each doubted cell keeps this share of its error."""
        cells, predicted = self.cells.doubted[shares > 0], self.predicted
        if len(cells) == 0:
            return predicted
        places = cells.rows, cells.columns
        given, expected = (read_cells(x.data, *places) for x in (self.prepared, predicted))
        data = with_cells(
            predicted.data, *places, expected + shares[shares > 0] * (given - expected)
        )
        return replace(predicted, data=data, _space=None)


def screen(cleaned: Cleaned, settings: Settings) -> Screened:
    """Cells are judged, then rows, and then cells again with each row's trust as its weight."""
    first = last = _look_at_cells(prepare(cleaned, settings), settings)
    rows = _look_at_rows(first, cleaned.gaps_per_row, settings)
    if not settings.refit:
        rows = replace(rows, trust=np.ones_like(rows.trust))
    if rows.trust.min() < 1:
        rest = prepare(cleaned, settings, rows.trust)
        if np.isfinite(rest.least_error).any():
            last = _look_at_cells(rest, settings)
        else:  # the trusted rows do not vary, so there is nothing to lie far out from
            rows = RowVerdict.all_trusted(rows.trust.size)

    kept, own, aside = rows.trust > 0, last.cells.doubted, first.cells.doubted
    placed = replace(own, rows=np.flatnonzero(kept)[own.rows])
    cells = replace(last.cells, doubted=Cells.joined([placed, aside[~kept[aside.rows]]]))
    return Screened(rows, cells, last.prepared, last.with_errors(np.sqrt(own.trust)))


def _look_at_cells(prepared: Prepared, settings: Settings) -> _Look:
    masked, cells = prepared, CellVerdict.none(prepared.data.shape[1])
    if settings.cells:
        cells = judge_cells(prepared, settings.seed)
    if len(doubted := cells.doubted):
        data = with_cells(prepared.data, doubted.rows, doubted.columns, np.nan)
        masked = replace(prepared, data=data, has_gaps=True)
    predicted, unit, j = fill_gaps(masked, settings.seed), prepared.unit, doubted.columns
    expected = prepared.centre[j] + unit[j] * read_cells(predicted.data, doubted.rows, j)
    doubted = replace(doubted, expected=expected)
    cells = replace(cells, doubted=doubted, least_errors=cells.least_errors * unit)
    return _Look(prepared, cells, predicted)


def _look_at_rows(look: _Look, gaps_per_row: Array, settings: Settings) -> RowVerdict:
    (n, d), spread, cells = look.prepared.data.shape, look.prepared.spread, look.cells.doubted
    shown = _shown_errors(cells, n, d) if settings.refit else np.sqrt(cells.trust)
    filled = look.with_errors(shown)
    floor = None if filled.unseen is None else filled.unseen.matrix
    # A feature in other units must not hide the rest.
    limits = np.minimum(_DOMINANT_SPREAD * np.sort(spread)[3 * (d - 1) // 4] / spread, 1.0)
    if limits.min() < 1:
        space = coordinates_for(filled.data.transform(np.multiply, (), (limits,)))
        floor = None if floor is None else rescaled(floor, limits)
    else:
        space = filled.space()
    missing = (gaps_per_row + np.bincount(cells.rows, 1 - shown, n)) / d
    return judge_rows(space.points, d, filled.samples, settings.seed, missing, floor)


def _shown_errors(cells: Cells, n: int, d: int) -> Array:
    """The share of each cell's error that its row answers for.

    A row with more wild cells than chance allows, or with half of them wild, may be bad as a whole.
    """
    if len(cells) == 0:
        return cells.trust
    counts = np.bincount(cells.rows, 1 - cells.trust, n)
    usual = np.minimum(counts, 2 * median(counts) + 1).mean()
    allowed = (_BY_CHANCE + min(2 * usual, 1)) * ramp(counts, d / 2, d / 4)
    surprise = (counts - usual) / np.sqrt(usual) - allowed
    return np.clip(_CUTOFFS_SHOWN * surprise[cells.rows] / cells.scores, np.sqrt(cells.trust), 1.0)
