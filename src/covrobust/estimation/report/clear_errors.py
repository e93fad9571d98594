"""Which of the doubted rows and cells are so plainly errors that their loss needs no warning."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, median
from ...linalg.spectral import squared_norms
from ..mend.result import Cells
from ..stages import Stages

# The least and the greatest bar on a row's score for it to be clear. A row along the leading modes
# may be a crash, and must pass the greatest.
_CLEAR_ROW = (1.5, 5.0)
# Other rows' bar is this share of the trusted rows' largest score over their median, so that it
# rises with the real tail.
_SHARE_OF_REACH = 0.5
# A short record shows its tail poorly, so this over the count of rows is added to each bar.
_FEW_ROWS, _FEW_CELLS = 60.0, 30.0
# This many modes count as leading, here and when their variance is checked.
LEADING_MODES = 3
# A row lies along those modes if they hold this share of its squared length.
_ALONG_THEM = 0.6
# Tails are light if the typical feature's cut-off is under this many σ. A Gaussian's is about 5.
_LIGHT_TAIL = 10.0
# The score from which a cell is clear, under light tails and under heavy ones.
_CLEAR_CELL = (1.1, 1.5)


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The `clear_rows` among all, and the doubted cells: `clear`, or `unclear` in other rows."""

    clear_rows: Array
    clear: Cells
    unclear: Cells
    any_doubt: bool

    @classmethod
    def of(cls, stages: Stages) -> "Verdicts":
        mended, rows = stages.mended, _clear_rows(stages)
        cells = mended.doubted
        is_light = median(mended.limits.wild_cutoff) < _LIGHT_TAIL
        clear = cells.scores > _CLEAR_CELL[not is_light] + _FEW_CELLS / rows.size
        rows[cells.rows[clear]] |= mended.rows.trust[cells.rows[clear]] == 0
        unclear = cells[~clear & ~rows[cells.rows]]
        doubt = len(unclear) > 0 or bool((mended.rows.trust[~rows] < 1).any())
        return cls(rows, cells[clear], unclear, doubt)


def _clear_rows(stages: Stages) -> Array:
    """A mask over all rows."""
    scores, cleaned = stages.mended.rows.scores, stages.cleaned
    ordinary = scores[(scores > 0) & (scores <= 1)]
    reach = ordinary.max() / median(ordinary) if ordinary.size else np.inf
    clear = scores >= np.clip(_SHARE_OF_REACH * reach, *_CLEAR_ROW) + _FEW_ROWS / scores.size
    modes = stages.factors.low_rank.vectors
    modes = modes[:, : min(LEADING_MODES, len(modes) // 3)]
    if (near := clear & (scores < _CLEAR_ROW[1])).any():
        per_column = (cleaned.weights[cleaned.varying], stages.factors.location, modes)
        found = cleaned.data.select(near, 0).gather(0, _along, (), per_column)
        clear[near] = squared_norms(found[:, 1:]) < _ALONG_THEM * found[:, 0]
    return clear


def _along(block: Array, weights: Array, location: Array, modes: Array) -> Array:
    """Each row's squared length, and then its scores on the modes."""
    deviations = np.nan_to_num(block * weights - location)
    return np.column_stack([squared_norms(deviations), deviations @ modes])
