"""The wild cells as the user knows them: by their place in the raw matrix, and in its units."""

import numpy as np

from .._support import Array
from ..linalg.blocks import Blocks
from ..linalg.cells import read_cells
from .prepare.fill_values import coded_cells
from .screen.verdicts import Cells
from .stages import Stages

# A fill code is wild whatever its score. Where no cut-off was fitted, it is measured against this.
_USUAL_CUTOFF = 5.0


def list_cells(raw: Blocks, stages: Stages) -> Cells:
    """The doubted cells whose score passes 1, and the fill codes that became gaps."""
    cleaned, screened = stages.cleaned, stages.screened
    rows, columns = np.flatnonzero(cleaned.rows), np.flatnonzero(cleaned.varying)
    found = screened.cells.doubted[screened.cells.doubted.scores > 1]
    coded = coded_cells(cleaned.fill_values)
    coded = coded[:, cleaned.rows[coded[0]] & cleaned.varying[coded[1]]]
    if len(found) == coded.shape[1] == 0:
        return found
    cells = Cells.joined([found, _coded(raw, stages, *coded)])
    expected = cells.expected / cleaned.weights[columns[cells.columns]]
    return Cells(rows[cells.rows], columns[cells.columns], cells.scores, cells.trust, expected)


def _coded(raw: Blocks, stages: Stages, rows: Array, columns: Array) -> Cells:
    """The fill codes at these places of the raw matrix, which the fit took as gaps."""
    cleaned, screened, prepared = stages.cleaned, stages.screened, stages.screened.prepared
    i, j = (np.cumsum(cleaned.rows) - 1)[rows], (np.cumsum(cleaned.varying) - 1)[columns]
    expected, kept = stages.factors.location[j], screened.kept[i]
    filled = read_cells(stages.filled.data, (np.cumsum(screened.kept) - 1)[i[kept]], j[kept])
    expected[kept] = prepared.centre[j[kept]] + prepared.unit[j[kept]] * filled
    errors = np.abs(read_cells(raw, rows, columns) * cleaned.weights[columns] - expected)
    cutoffs = np.fmin(screened.cells.cutoffs[j], _USUAL_CUTOFF)
    scores = np.maximum(errors / np.sqrt(stages.factors.variance[j]) / cutoffs, 1)
    return Cells(i, j, scores, np.zeros(i.size), expected)
