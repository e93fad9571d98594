"""The wild cells as the user knows them: by their place in the raw matrix, and in its units."""

from dataclasses import replace

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.cells import read_cells
from ..mend.result import Cells
from ..prepare.fill_values import coded_cells
from ..stages import Stages

# A fill code is wild whatever its score. Where no cut-off was fitted, it is measured against this.
_USUAL_CUTOFF = 5.0


def list_cells(raw: Blocks, stages: Stages) -> Cells:
    """The doubted cells whose score passes 1, and the fill codes that became gaps."""
    cleaned, mended = stages.cleaned, stages.mended
    rows, columns = np.flatnonzero(cleaned.rows), np.flatnonzero(cleaned.varying)
    found = mended.doubted[mended.doubted.scores > 1]
    coded = coded_cells(cleaned.fill_values)
    coded = coded[:, cleaned.rows[coded[0]] & cleaned.varying[coded[1]]]
    if len(found) == coded.shape[1] == 0:
        return found
    cells = Cells.joined([found, _coded(raw, stages, *coded)])
    return replace(cells, rows=rows[cells.rows], columns=columns[cells.columns])


def _coded(raw: Blocks, stages: Stages, rows: Array, columns: Array) -> Cells:
    """The fill codes at these places of the raw matrix, which the fit took as gaps."""
    cleaned, mended, prepared = stages.cleaned, stages.mended, stages.mended.prepared
    i, j = (np.cumsum(cleaned.rows) - 1)[rows], (np.cumsum(cleaned.varying) - 1)[columns]
    expected, kept = stages.factors.location[j], mended.kept[i]
    filled = read_cells(stages.filled.data, (np.cumsum(mended.kept) - 1)[i[kept]], j[kept])
    expected[kept] = prepared.centre[j[kept]] + prepared.unit[j[kept]] * filled
    errors = np.abs(read_cells(raw, rows, columns) * cleaned.weights[columns] - expected)
    cutoffs = np.fmin(mended.limits.wild_cutoff[j], _USUAL_CUTOFF)
    scores = np.maximum(errors / np.sqrt(stages.factors.variance[j]) / cutoffs, 1)
    return Cells(
        i, j, scores, np.zeros(i.size), expected / cleaned.weights[columns], np.zeros(i.size)
    )
