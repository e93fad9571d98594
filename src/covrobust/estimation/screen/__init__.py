"""The second stage: finding the wild cells and the outlying rows, and leaving them out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, median
from ...linalg.cells import read_cells, with_cells
from ...linalg.span import coordinates_for
from ..gaps import fill_gaps
from ..gaps.result import Filled
from ..noise_scales import rescaled
from ..prepare import Prepared, prepare
from ..prepare.cleaning import FEW_SAMPLES, Cleaned
from ..prepare.scanning import scan_matrix
from ..settings import Settings
from .cells import Cells, CellVerdict, find_cells
from .rows import RowVerdict, judge_rows

# A row is bad as a whole if its wild cells exceed the usual count by this many standard errors,
# and are over this share of it.
_BEYOND_CHANCE = 5.0
_WILD_SHARE = 0.05
# A cell this many times its cut-off is wild whichever rows are set aside.
_CLEAR_SCORE = 1.5
# Among more cells, some always lie just under their cut-off, and a second look costs much.
_MOST_CELLS_FOR_BORDERLINE = 5_000_000
# No feature counts for more in a row's distance than this many times the upper quartile of scales.
_DOMINANT_SCALE = 30.0
# Nor, once standardised, may what counts as an error in it begin beyond this many robust σ.
_DOMINANT_ERROR = 50.0


@dataclass(frozen=True, eq=False)
class Screened:
    """The verdicts over all rows, and the `kept` rows, `prepared` with gaps for their wild cells.

    Cells' expected values are in the weighted data's units. `filled` is the kept rows without
    gaps, where the screening has that already.
    """

    rows: RowVerdict
    cells: CellVerdict
    kept: Array
    prepared: Prepared
    filled: Filled | None


def screen(
    prepared: Prepared, cleaned: Cleaned, settings: Settings, unit: Array | None
) -> Screened:
    cells = _judge_cells(prepared, settings)
    rows, filled = _judge_rows(prepared, cells, cleaned.gaps_per_row, settings)
    kept = (rows.scores <= 1) | (not settings.refit)
    wild, verdict = cells.wild, _in_data_units(cells, prepared)
    if not (kept.all() or filled.unseen is None or _varies(_masked(prepared, wild), kept)):
        # Filled cells passed for the ordinary scatter, so there is nothing to lie far out from.
        rows, kept = RowVerdict(np.zeros(kept.size)), np.ones_like(kept)
    if kept.all():
        reusable = filled.unseen is not None or len(wild) == 0
        return Screened(rows, verdict, kept, _masked(prepared, wild), filled if reusable else None)

    # What is set aside must change nothing, so whatever it has touched is done again without it.
    small = math.prod(prepared.data.shape) <= _MOST_CELLS_FOR_BORDERLINE
    if kept[wild.rows].any() or (small and kept[cells.borderline.rows].any()):
        rest = prepare(cleaned, settings, unit, kept)
        own = _with_clear_cells(_judge_cells(rest, settings), verdict.wild, kept, rest)
        verdict = _with_kept_rows(verdict, _in_data_units(own, rest), kept)
        return Screened(rows, verdict, kept, _masked(rest, own.wild), None)
    if settings.standardize or filled.unseen is not None:
        return Screened(rows, verdict, kept, prepare(cleaned, settings, unit, kept), None)
    filled = filled.select(kept)
    rest = replace(prepared, data=filled.data, samples=filled.samples)
    return Screened(rows, verdict, kept, rest, filled)


def _varies(prepared: Prepared, rows: Array) -> bool:
    scan = scan_matrix(prepared.data.select(rows, 0))
    return bool((scan.highest > scan.lowest).any())


def _with_clear_cells(own: CellVerdict, earlier: Cells, kept: Array, rest: Prepared) -> CellVerdict:
    """Rows were kept because these cells were masked, so a second look must not let one back in."""
    clear = earlier[kept[earlier.rows] & (earlier.scores > _CLEAR_SCORE)]
    rows, d = (np.cumsum(kept) - 1)[clear.rows], rest.data.shape[1]
    expected = (clear.expected - rest.centre[clear.columns]) / rest.unit[clear.columns]
    missed = ~np.isin(rows * d + clear.columns, own.wild.rows * d + own.wild.columns)
    clear = replace(clear, rows=rows, expected=expected)[missed]
    return replace(own, wild=Cells.joined([own.wild, clear]))


def _with_kept_rows(of_all: CellVerdict, of_kept: CellVerdict, kept: Array) -> CellVerdict:
    """The verdict on the kept rows, together with the wild cells of those set aside."""
    placed = replace(of_kept.wild, rows=np.flatnonzero(kept)[of_kept.wild.rows])
    return replace(of_kept, wild=Cells.joined([placed, of_all.wild[~kept[of_all.wild.rows]]]))


def _judge_cells(prepared: Prepared, settings: Settings) -> CellVerdict:
    if not settings.cells:
        return CellVerdict.none(prepared.data.shape[1])
    return find_cells(prepared.data, prepared.spread, prepared.samples, settings.seed)


def _in_data_units(cells: CellVerdict, prepared: Prepared) -> CellVerdict:
    wild = cells.wild
    expected = prepared.centre[wild.columns] + prepared.unit[wild.columns] * wild.expected
    return replace(
        cells,
        wild=replace(wild, expected=expected),
        least_errors=cells.least_errors * prepared.unit,
    )


def _masked(prepared: Prepared, cells: Cells) -> Prepared:
    if len(cells) == 0:
        return prepared
    data = with_cells(prepared.data, cells.rows, cells.columns, np.nan)
    return replace(prepared, data=data, has_gaps=True)


def _judge_rows(
    prepared: Prepared, cells: CellVerdict, gaps_per_row: Array, settings: Settings
) -> tuple[RowVerdict, Filled]:
    """The verdict, and all rows without gaps: with their wild cells filled too, if any cell is."""
    data, (n, d), wild = prepared.data, prepared.data.shape, cells.wild
    in_view = _judged_whole(wild, n, d)[wild.rows] & settings.refit
    if in_view.all() and not prepared.has_gaps:
        filled = judged = Filled(data, prepared.samples)
    else:
        filled = judged = fill_gaps(_masked(prepared, wild), settings.seed)
        if in_view.any():
            places = wild.rows[in_view], wild.columns[in_view]
            judged = Filled(
                with_cells(filled.data, *places, read_cells(data, *places)), filled.samples
            )
    floor = None if filled.unseen is None else filled.unseen.matrix
    if settings.refit and (limit := _dominance_limits(prepared, cells, settings)).min() < 1:
        space = coordinates_for(judged.data.transform(np.multiply, (), (limit,)))
        floor = None if floor is None else rescaled(floor, limit)
    else:
        space = judged.space()
    share = (gaps_per_row + np.bincount(wild.rows[~in_view], minlength=n)) / d
    return judge_rows(space.points, d, prepared.samples, settings.seed, share, floor), filled


def _judged_whole(wild: Cells, n: int, d: int) -> Array:
    """The rows judged with their wild cells in place: the worst, or all if few have any."""
    if len(wild) == 0:
        return np.ones(n, dtype=bool)
    counts = np.bincount(wild.rows, minlength=n)
    typical = median(counts) if 2 * len(wild) >= n else 0.0
    usual = np.minimum(counts, 2 * typical + 1).mean()
    bad = counts > max(usual + _BEYOND_CHANCE * np.sqrt(usual), _WILD_SHARE * d, 1)
    return bad | (np.count_nonzero(counts[~bad]) <= max(FEW_SAMPLES * n, 1))


def _dominance_limits(prepared: Prepared, cells: CellVerdict, settings: Settings) -> Array:
    """Factors that keep a feature in other units, or one of rare events, from hiding the rest."""
    spread = prepared.spread
    if settings.standardize:
        return np.fmin(_DOMINANT_ERROR * spread / cells.least_errors, 1.0)
    return np.minimum(_DOMINANT_SCALE * np.sort(spread)[3 * (spread.size - 1) // 4] / spread, 1.0)
