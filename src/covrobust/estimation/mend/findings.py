"""What a loop found, by the rows and columns of the data and in its units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._support import Array, ramp
from .look import Look
from .loop import Outcome
from .result import Cells
from .sizes import quiet_level
from .values import HARMLESS

# Small data gets up to this many draws of its errors, as far as they hold this many values.
_MOST_DRAWS = 64
_VALUES_DRAWN = 2**17
# A trusted value is unheard of as it passes these multiples of its sample's level.
_UNHEARD_OF = (10.0, 20.0)
# Beside one, a fill stays within this many times its feature's largest value, or within so many σ.
_OF_REACH, _ORDINARY = 1.5, 4.0


@dataclass(frozen=True, eq=False)
class Mends:
    """The `doubted` cells, and a sparse (n, d) matrix of the `values` for those and the gaps."""

    doubted: Cells
    values: Any

    @classmethod
    def of(
        cls,
        look: Look,
        trust: Array,
        scores: Array | None,
        outcome: Outcome,
        places: Array | None = None,
    ) -> "Mends":
        """Of the values that lack `trust`, which may be more than the look gives them.

        Samples other than the loop's own have `places` among those.
        """
        from scipy import sparse

        units, shape = outcome.table.units, look.given.shape[::-1]
        j, i = np.nonzero(trust < 1)
        where = i.astype(np.int32), units.order[j].astype(np.int32)
        fills = units.restored(_fills(look, j, i, outcome.reach), j)
        values = sparse.coo_array((fills, where), shape)
        if scores is None or outcome.yardstick is None:
            return cls(Cells.joined([]), values)
        seen = look.known[j, i] > 0
        j, i = j[seen], i[seen]
        trust, errors = (
            trust[j, i],
            look.errors[j, i] - (outcome.foretold[j, i] if places is None else 0),
        )
        ratios = np.minimum(
            scores[j, i] / outcome.yardstick.curve.cutoff,
            np.abs(look.errors[j, i]) / outcome.yardstick.gauge.spread[j] / np.mean(HARMLESS),
        )
        # A run or a neighbour may have had the last word, and a score of 1 is a trust of a half.
        ratios = np.where(trust < 0.5, np.maximum(ratios, 1.5 - trust), np.minimum(ratios, 1))
        expected = units.restored(look.given[j, i] - errors, j)
        period = outcome.periods.numbers(j, i if places is None else places[i])
        return cls(Cells(i, units.order[j], ratios, trust, expected, period), values)

    def placed(self, rows: Array, columns: Array, shape: tuple[int, ...]) -> "Mends":
        """Within a larger matrix, of which these were the `rows` and `columns`."""
        cells, values = self.doubted, self.values
        where = rows[values.row].astype(np.int32), columns[values.col].astype(np.int32)
        cells = replace(cells, rows=rows[cells.rows], columns=columns[cells.columns])
        return Mends(cells, type(values)((values.data, where), shape))

    @classmethod
    def joined(cls, parts: Sequence["Mends"]) -> "Mends":
        first, entries = parts[0].values, ((x.values.data, *x.values.coords) for x in parts)
        data, *where = map(np.concatenate, zip(*entries, strict=True))
        values = type(first)((data, tuple(where)), first.shape)
        return cls(Cells.joined([part.doubted for part in parts]), values)


def _fills(look: Look, j: Array, i: Array, reach: Array) -> Array:
    """The values of these cells. A feature that is constant where it is trusted keeps its constant.

    A real event in a feature that is otherwise still, as at the edge of sea ice, is hundreds of
    its σ. The regressions would scale that up to absurd values in the other features.
    """
    some, at = np.unique(i, return_inverse=True)
    trust = look.trust[:, some]
    sizes = np.abs(look.given[:, some]) * trust
    level = quiet_level(sizes, trust, 0)
    values, doubt = look.values[j, i], ramp(sizes.max(axis=0) / level, *_UNHEARD_OF)[at]
    most = np.maximum(_OF_REACH * reach[j], _ORDINARY)
    return (values + doubt * (values.clip(-most, most) - values)) * (reach[j] > 0)


def drawn_errors(outcome: Outcome, trust: Array, used: Array, seed: int) -> tuple[Any, Array]:
    """Sparse draws (m, d) of the errors of the values that lack `trust` in the `used` samples,
    and each one's sample.
    """
    from scipy import sparse

    d, units, trust = len(trust), outcome.table.units, np.where(used, trust, 1.0)
    count = 2 ** int(np.log2(np.clip(_VALUES_DRAWN / trust.size, 1, min(2 * d - 1, _MOST_DRAWS))))
    rows, found, lacking = zip(*outcome.model.drawn_errors(trust, seed, count), strict=True)
    errors, variances = np.hstack(found), sum(part.sum(axis=1) for part in lacking)
    # Beside an event of hundreds of σ, the model can also expect absurd errors.
    most = np.maximum(outcome.reach, _ORDINARY) ** 2 * count * (1 - trust).sum(axis=1)
    variances = np.minimum(variances, most)
    errors *= (
        units.unit
        * (outcome.reach > 0)
        * np.sqrt(variances / count / (np.vecdot(errors, errors) + 1e-300))
    )[:, None]
    return sparse.csc_array(errors[np.argsort(units.order)].T), np.concatenate(rows)


def held_out_distance(outcome: Outcome, rows: Array) -> float:
    """The samples' mean squared distance for each value, with each fold's scale from the others."""
    look, weights = outcome.look, outcome.table.samples.shares * rows
    folds = [fold.start for fold, _ in outcome.model.by_fold]
    squares, counts = (
        np.add.reduceat(x * weights, folds) for x in (look.squares[0], look.trust.sum(0))
    )
    others = (squares.sum() - squares + 1e-9) / (counts.sum() - counts + 1e-9)
    return float((squares / others).sum() / counts.sum())
