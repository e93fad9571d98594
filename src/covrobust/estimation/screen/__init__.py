"""The second stage: how far each cell and each row is trusted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.cells import read_cells, with_cells
from ...linalg.span import coordinates_for
from ..gaps import complete, fill_gaps
from ..gaps.result import Filled
from ..noise_scales import rescaled
from ..places import Places
from ..prepare import Prepared, prepare
from ..prepare.cleaning import Cleaned
from ..prepare.samples import Samples
from ..settings import Settings
from .cells import judge_cells
from .nearby import AROUND
from .rows import RowVerdict, judge_rows
from .verdicts import Cells, CellVerdict

# A row's count of wild cells is no surprise up to this many standard errors over the usual one, and
# one more where most rows have some. Where few have, leaving them out costs little.
_BY_CHANCE = 2.0
# For each standard error beyond that, a wild cell stays in its row's distance up to this many times
# its cut-off. So the row loses trust gradually, and one huge cell cannot decide.
_CUTOFFS_SHOWN = 10.0
# No feature counts for more in a row's distance than this many times the upper quartile of spreads.
_DOMINANT_SPREAD = 30.0


@dataclass(frozen=True, eq=False)
class Screened:
    """The verdicts over all rows, and the rows with any trust.

    Those are `prepared` with gaps for the doubted cells, and `filled` with each cell as far as it
    is trusted. Expected values and least errors are in the weighted data's units.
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
    """The cells' verdict, the doubted ones' `given` values, and the data with gaps for those."""

    cells: CellVerdict
    given: Array
    masked: Prepared
    predicted: Filled

    @classmethod
    def at_cells(cls, prepared: Prepared, around: Array | None, settings: Settings) -> "_Look":
        cells = CellVerdict.none(prepared.data.shape[1])
        if settings.cells:
            cells = judge_cells(prepared, around, settings.seed)
        where = cells.doubted.rows, cells.doubted.columns
        given, data = read_cells(prepared.data, *where), with_cells(prepared.data, *where, np.nan)
        masked = replace(prepared, data=data, has_gaps=prepared.has_gaps or given.size > 0)
        return cls(cells, given, masked, fill_gaps(masked, settings.seed))

    @cached_property
    def _expected(self) -> Array:
        return read_cells(self.predicted.data, self.cells.doubted.rows, self.cells.doubted.columns)

    def with_errors(self, shares: Array) -> Filled:
        """The data in which each doubted cell keeps this share of its error."""
        if not (some := shares > 0).any():
            return self.predicted
        cells, values = (
            self.cells.doubted[some],
            self._expected + shares * (self.given - self._expected),
        )
        data = with_cells(self.predicted.data, cells.rows, cells.columns, values[some])
        return replace(self.predicted, data=data, _space=None)

    def in_data_units(self) -> Cells:
        cells, unit, centre = self.cells.doubted, self.masked.unit, self.masked.centre
        return replace(cells, expected=centre[cells.columns] + unit[cells.columns] * self._expected)


def screen(cleaned: Cleaned, places: Places | None, settings: Settings) -> Screened:
    """Cells are judged, then rows, and then cells again with each row's trust as its weight."""
    ranges = (cleaned.highest - cleaned.lowest)[cleaned.varying]
    around = places.surrounding(AROUND, ranges) if places and settings.cells else None
    look = _Look.at_cells(prepare(cleaned, settings, around), around, settings)
    rows, first = _look_at_rows(look, cleaned.gaps_per_row, settings), look.in_data_units()
    if not settings.refit:
        rows = replace(rows, trust=np.ones_like(rows.trust))
    if rows.trust.min() < 1:
        del look  # it holds up to three copies of the data
        rest = prepare(cleaned, settings, around, rows.trust)
        if np.isinf(rest.least_error).all():  # no trusted row varies, so none lies far out
            rows, rest = RowVerdict.all_trusted(rows.trust.size), prepare(cleaned, settings, around)
        look = _Look.at_cells(rest, around, settings)
        del rest

    weights, kept = cleaned.weights[cleaned.varying], rows.trust > 0
    look = replace(look, predicted=complete(look.masked, look.predicted, places, weights, settings))
    last = look.in_data_units()
    doubted = Cells.joined(
        [replace(last, rows=np.flatnonzero(kept)[last.rows]), first[~kept[first.rows]]]
    )
    cells = CellVerdict(doubted, look.cells.cutoffs, look.cells.least_errors * look.masked.unit)
    # A cell's squared error counts by its trust, as a row's does.
    return Screened(rows, cells, look.masked, look.with_errors(np.sqrt(last.trust)))


def _look_at_rows(look: _Look, gaps_per_row: Array, settings: Settings) -> RowVerdict:
    """Rows are judged with their wild cells mended, as far as those are no more than chance."""
    (n, d), cells = look.masked.data.shape, look.cells.doubted
    if look.masked.has_gaps and look.masked.samples.weights is not None:
        # A bad row with a heavy weight must not shape the filling by which it is judged.
        alike = replace(look.masked, samples=Samples(look.masked.samples.times))
        look = replace(look, predicted=fill_gaps(alike, settings.seed))
    shown = _shown_errors(cells, n, d) if settings.refit else np.sqrt(cells.trust)
    filled = look.with_errors(shown)
    floor = None if filled.unseen is None else filled.unseen.matrix
    limits = _limits_on_features(look.masked)
    if limits.min() < 1:
        space = coordinates_for(filled.data.transform(np.multiply, (), (limits,)))
        floor = None if floor is None else rescaled(floor, limits)
    else:
        space = filled.space()
    missing = (gaps_per_row + np.bincount(cells.rows, 1 - shown, n)) / d
    return judge_rows(space.points, d, filled.samples, settings.seed, missing, floor)


def _limits_on_features(prepared: Prepared) -> Array:
    """Factors that keep a feature in other units, or one with a long tail, from hiding the rest.

    A feature's spread, times its `tail_length` less 1, is held to the length of an ordinary row.
    The sharper a feature's peak, the more that overstates its largest values. This errs towards
    scaling it down, since such features are also where wild cells go unseen.
    """
    spread = prepared.spread
    held = np.minimum(spread, _DOMINANT_SPREAD * np.sort(spread)[3 * (spread.size - 1) // 4])
    beyond = held * (prepared.tail_length - 1)
    return held / spread / np.maximum(beyond / np.linalg.norm(held), 1.0)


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
