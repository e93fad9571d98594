"""What the loop finds: the doubted cells, data without gaps, and the scatter that this lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks, MemoryBlocks
from ...linalg.span import FeatureSpace, coordinates_for
from ..prepare.samples import Samples

# Products of the drawn errors are summed over this many values at a time.
_VALUES_AT_A_TIME = 2**20


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells: where each is, its score over its cut-off, its trust, what was expected, and
    which of its feature's lasting faults it belongs to, from 1, or else 0.
    """

    rows: Array
    columns: Array
    scores: Array
    trust: Array
    expected: Array
    period: Array

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """In C order."""
        if not parts:
            return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), *np.zeros((4, 0)))
        cells = cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
        return cells[np.lexsort((cells.columns, cells.rows))]

    def __getitem__(self, which: Array) -> "Cells":
        return Cells(*(getattr(self, field.name)[which] for field in fields(self)))

    def __len__(self) -> int:
        return self.rows.size


@dataclass(frozen=True, eq=False)
class Unseen:
    """The scatter that conditional means lack, as EᵀE for the weighted draws E of their `errors`.

    E is sparse (m, d), and its row i belongs to the sample `rows[i]`.
    """

    errors: Any
    rows: Array

    @cached_property
    def variance(self) -> Array:
        return self.errors.power(2).sum(axis=0)

    def select(self, features: Array) -> "Unseen":
        return Unseen(self.errors[:, features], self.rows)

    def by_fold(self, folds: Array) -> Array:
        """Each fold's part (folds, d, d)."""
        errors, d = self.errors.tocsr(), self.errors.shape[1]
        found = np.zeros((folds.max() + 1, d, d))
        for fold, scatter in enumerate(found):
            own = np.flatnonzero((folds[self.rows] == fold) & (np.diff(errors.indptr) > 0))
            for part in np.array_split(own, 1 + own.size * d // _VALUES_AT_A_TIME):
                scatter += (dense := errors[part].toarray()).T @ dense
        return found


@dataclass(eq=False)
class Filled:
    """The rows with any trust, centred and scaled, with each value as far as it is trusted."""

    data: Blocks
    samples: Samples
    unseen: Unseen | None = None
    share: float = 0.0  # of all values, those that were filled in
    _space: FeatureSpace | None = None

    def space(self, as_features: bool = False) -> FeatureSpace:
        """The rows in the smaller of the two coordinate systems, which is found once."""
        if as_features:
            return coordinates_for(MemoryBlocks(self.data.load(), axis=0))
        if self._space is None:
            self._space = coordinates_for(self.data)
        return self._space

    @cached_property
    def unseen_by_fold(self) -> Array | None:
        """The whole of what is lacking, for tall data. Wide data has only the draws."""
        if self.unseen is None or self.data.axis == 1:
            return None
        return self.unseen.by_fold(self.samples.held_out_folds(self.data.shape[1]))
