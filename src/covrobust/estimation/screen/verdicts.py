"""The cells that have lost some trust, and how a score and an error decide that."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..._support import Array, ramp
from ..prepare.scaling import ABOUT_THE_LEAST, TAIL_SIGMAS
from ..tail_model import Tails

# In wide data, this many features stand for all when the tails are fitted.
FEATURES_TO_FIT = 1000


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
        """In C order. A cell that is in several parts keeps its lowest trust."""
        if not parts:
            return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), *np.zeros((3, 0)))
        cells = cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
        cells = cells[np.lexsort((-cells.scores, cells.trust, cells.columns, cells.rows))]
        return cells[(np.diff(cells.rows, prepend=-1) | np.diff(cells.columns, prepend=-1)) != 0]

    def __getitem__(self, which: Array) -> "Cells":
        return Cells(*(getattr(self, field.name)[which] for field in fields(self)))

    def __len__(self) -> int:
        return self.rows.size


@dataclass(frozen=True, eq=False)
class CellVerdict:
    """The cells with a trust under 1, and each feature's limits for new data.

    A new value is wild if both its score passes the cut-off and its error passes the least one.
    """

    doubted: Cells
    cutoffs: Array
    least_errors: Array

    @classmethod
    def none(cls, d: int) -> "CellVerdict":
        return cls(Cells.joined([]), *np.full((2, d), np.nan))


def highest_score(tails: Tails, trust: float) -> Array:
    """Each feature's highest score that has this much trust."""
    return TAIL_SIGMAS * np.sqrt(1 + tails.excess_at(trust))


def doubted_cells(scores: Array, errors: Array, tails: Tails, rows: Array, columns: Array) -> Cells:
    """A cell keeps its trust if its score is ordinary, or its error is too small to count.

    `scores` are in σ, and `errors` in multiples of the least one. Both are (rows, columns).
    """
    i, j = np.divmod(np.flatnonzero(scores > highest_score(tails, 1)), columns.size)
    scores, errors = scores[i, j], errors[i, j]
    ordinary = tails.trust((scores / TAIL_SIGMAS) ** 2 - 1, j)
    trust = np.maximum(ordinary, 1 - ramp(errors, *ABOUT_THE_LEAST))
    scores = np.fmin(scores / highest_score(tails, 0.5)[j], errors)
    return Cells(rows[i], columns[j], scores, trust, np.full(i.size, np.nan))[trust < 1]
