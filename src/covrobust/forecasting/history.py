"""Every row so far and what was made of it, held so that adding rows copies few of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support import Array

# A part takes further rows until it has this many, which bounds both a copy and the count of parts.
_ROWS_PER_PART = 256


class Rows(NamedTuple):
    """Each is (rows, assets). `State.advance` describes the last four."""

    returns: Array
    inactive: Array  # 1 where the asset was known to be out of the universe
    trusted: Array  # 1 where the user vouched for the return
    shocks: Array
    sizes: Array
    expected: Array
    scores: Array


@dataclass(frozen=True, eq=False)
class History:
    """Each part is a stack of `Rows`. Earlier parts may lack the last assets."""

    parts: tuple[Array, ...] = ()
    n_rows: int = 0

    def followed_by(self, rows: Array) -> "History":
        parts, n_rows = self.parts, self.n_rows + rows.shape[1]
        if parts and parts[-1].shape[1] < _ROWS_PER_PART and parts[-1].shape[2] == rows.shape[2]:
            parts, rows = parts[:-1], np.concatenate([parts[-1], rows], axis=1)
        return History((*parts, rows), n_rows)

    def since(self, first: int) -> Rows:
        """Not to be written to."""
        stop = self.n_rows - max(first, 0)
        if stop <= (last := self.parts[-1]).shape[1]:
            return Rows(*last[:, last.shape[1] - stop :])
        rows = np.full((len(Rows._fields), stop, self.parts[-1].shape[2]), np.nan)
        for part in reversed(self.parts):
            if not stop:
                break
            part = part[:, -stop:]
            rows[:, stop - part.shape[1] : stop, : part.shape[2]] = part
            stop -= part.shape[1]
        return Rows(*rows)
