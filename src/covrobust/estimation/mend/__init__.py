"""The second stage: how far each value and each row is trusted, and what goes into the gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._support import Array
from ...linalg.cells import with_cells
from ..places import Places
from ..prepare import Prepared, prepare
from ..prepare.cleaning import Cleaned
from ..settings import Settings
from .new_rows import Limits
from .parts import Findings, find
from .result import Cells, Filled, Unseen
from .rows import RowVerdict


@dataclass(frozen=True, eq=False)
class Mended:
    """The verdicts over all rows, and the rows with any trust: `prepared` with gaps for the
    `doubted` cells, and `filled`. Expected values and `limits` are in the data's own units.
    """

    rows: RowVerdict
    doubted: Cells
    limits: Limits
    held_out_distance: float
    converged: bool
    prepared: Prepared
    filled: Filled

    @property
    def kept(self) -> Array:
        return self.rows.trust > 0


def mend(cleaned: Cleaned, places: Places | None, settings: Settings) -> Mended:
    found = find(cleaned.data, cleaned.samples.of_features(cleaned.varying), places, settings)
    rows, doubted, d = (
        _as_used(found.rows, cleaned, settings),
        found.mends.doubted,
        cleaned.data.shape[1],
    )
    # Where most of a row is wrong, no value of it is the culprit.
    whole = (rows.trust == 0) & (
        np.bincount(doubted.rows, minlength=rows.trust.size) > max(d / 2, 1)
    )
    doubted = doubted[~whole[doubted.rows]]
    counted = doubted[rows.trust[doubted.rows] > 0]
    given = with_cells(cleaned.data, counted.rows, counted.columns, np.nan)
    prepared = prepare(cleaned, given, rows.trust, settings)
    if (len(counted) or rows.trust.min() < 1) and not _varies(prepared, rows.trust):
        # With no scatter among the rest, nothing can be said to lie far out.
        whole_data = mend(cleaned, places, replace(settings, refit=False, cells=False))
        return replace(whole_data, rows=RowVerdict(np.ones(whole.size), np.zeros(whole.size)))
    limits = found.limits if settings.cells else Limits.none(d, found.limits.persistence)
    filled = _filled(prepared, found, rows.trust > 0)
    return Mended(rows, doubted, limits, found.distance, found.converged, prepared, filled)


def _as_used(rows: RowVerdict, cleaned: Cleaned, settings: Settings) -> RowVerdict:
    if (vouched := cleaned.samples.vouched) is not None:
        sure = vouched.any(axis=1)
        scores = np.where(sure, np.minimum(rows.scores, 1), rows.scores)
        rows = RowVerdict(np.where(sure, 1.0, rows.trust), scores)
    return rows if settings.refit else replace(rows, trust=np.ones_like(rows.trust))


def _varies(prepared: Prepared, trust: Array) -> bool:
    """Whether the rows with full trust do."""
    return any(prepared.given.map(_any_off_median, (trust[trust > 0] == 1,), (prepared.median,)))


def _any_off_median(block: Array, counted: Array, median: Array) -> bool:
    return bool((np.abs(block[counted] - median) > 0).any())


def _filled(prepared: Prepared, found: Findings, kept: Array) -> Filled:
    given, samples, factor = prepared.given, prepared.samples, prepared.factor
    values = found.mends.values.tocsr()[kept]
    per_row, per_column = ((values,), ()) if given.axis == 0 else ((), (values.T.tocsr(),))
    put = _put_in_rows if given.axis == 0 else _put_in_columns
    data = given.transform(put, per_row, (*per_column, prepared.median, factor))
    if not values.nnz:
        return Filled(data, samples)
    used = kept[found.drawn]
    rows = (np.cumsum(kept) - 1)[found.drawn[used]]
    shares = samples.shares[rows] * np.broadcast_to(found.drawn_for, used.shape)[used]
    errors = found.errors.tocsr()[used] * np.sqrt(shares)[:, None] * factor
    return Filled(data, samples, Unseen(errors.tocsc(), rows), values.nnz / np.prod(data.shape))


def _put_in_rows(block: Array, values: Any, median: Array, factor: Array) -> Array:
    cells, deviations = values.tocoo(), block - median
    deviations[cells.row, cells.col] = cells.data - median[cells.col]
    if (factor != 1).any():
        deviations *= factor
    return deviations


def _put_in_columns(block: Array, values: Any, median: Array, factor: Array) -> Array:
    return _put_in_rows(block, values.T, median, factor)
