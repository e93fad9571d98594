"""The wild cells as the user knows them: by their place in the raw matrix, and in its units."""

import numpy as np

from ..linalg.blocks import Blocks
from ..linalg.cells import read_cells
from .prepare.fill_values import coded_cells
from .screen.cells import Cells
from .stages import Stages

# A fill code is wild whatever its score. Where no cut-off was fitted, it is measured against this.
_USUAL_CUTOFF = 5.0


def list_cells(raw: Blocks, stages: Stages) -> Cells:
    cleaned, screened = stages.cleaned, stages.screened
    rows, columns = np.flatnonzero(cleaned.rows), np.flatnonzero(cleaned.varying)
    found = screened.cells.wild
    coded = coded_cells(cleaned.fill_values)
    coded = coded[:, cleaned.rows[coded[0]] & cleaned.varying[coded[1]]]
    if len(found) == coded.shape[1] == 0:
        return found
    i, j = np.searchsorted(rows, coded[0]), np.searchsorted(columns, coded[1])
    cells = Cells.joined([found, Cells(i, j, stages.factors.location[j], np.full(i.size, np.nan))])

    # In the rows that were kept, what was expected is what the fit used instead.
    kept, prepared = screened.kept[cells.rows], screened.prepared
    i, j = (np.cumsum(screened.kept) - 1)[cells.rows[kept]], cells.columns[kept]
    cells.expected[kept] = prepared.centre[j] + prepared.unit[j] * read_cells(
        stages.filled.data, i, j
    )
    weights = cleaned.weights[columns[cells.columns]]
    listed = Cells(rows[cells.rows], columns[cells.columns], cells.expected / weights, cells.scores)
    if (codes := np.isnan(listed.scores)).any():
        values = read_cells(raw, listed.rows[codes], listed.columns[codes])
        j, errors = cells.columns[codes], np.abs(values - listed.expected[codes]) * weights[codes]
        cutoffs = np.fmin(screened.cells.cutoffs[j], _USUAL_CUTOFF)
        listed.scores[codes] = np.maximum(errors / np.sqrt(stages.factors.variance[j]) / cutoffs, 1)
    return listed
