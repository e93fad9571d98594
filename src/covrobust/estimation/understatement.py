"""How much variance is lost to extremes that are not clearly errors."""

import numpy as np

from .._support import Array
from ..linalg.cells import read_cells
from .screen.cells import CellVerdict
from .stages import Stages

# A row is clearly an error if it scores this many times the highest that was kept: by a light
# tail, and by a heavy one, whose own steps are wide.
_CLEAR_ROW, _CLEAR_ROW_IF_HEAVY = 3.0, 20.0
# Under a heavy tail, a cell is clearly an error at this many times its cut-off.
_CLEAR_CELL = 2.0
# A feature is singled out by this many times as many of the other wild cells as is usual.
_SINGLED_OUT = 5


def kept_shares(stages: Stages, count_clipping: bool) -> Array | None:
    """Each variance over what it would be with the doubtful extremes. None if there are none."""
    cleaned, screened, solved = stages.cleaned, stages.screened, stages.solved
    kept, scores, wild = screened.kept, screened.rows.scores, screened.cells.wild
    clear = _CLEAR_ROW_IF_HEAVY if screened.rows.heavy_tailed else _CLEAR_ROW
    rows = ~kept & (scores < clear * scores[kept].max())
    doubtful_cells = _doubtful(screened.cells, kept)
    cells, clipped = (
        wild[kept[wild.rows] & doubtful_cells],
        count_clipping and solved.pulls.min() < 1,
    )
    if not (rows.any() or len(cells) or clipped):
        return None

    weights, location = cleaned.weights[cleaned.varying], stages.factors.location
    variance = stages.factors.variance
    shares = cleaned.samples.shares / cleaned.samples.shares[kept].sum()
    whole = variance.copy()
    if clipped:
        filled = stages.filled
        plain = filled.data.gather(
            1, _scatter, (shares[kept],), (np.ones_like(weights), solved.location)
        )
        plain += 0.0 if filled.unseen is None else filled.unseen.variance
        whole = np.maximum(whole, plain * screened.prepared.unit**2)
    if rows.any():
        whole += cleaned.data.select(rows, 0).gather(
            1, _scatter, (shares[rows],), (weights, location)
        )
    # A clearly wild cell explains why its row was set aside.
    errors = wild[rows[wild.rows] & ~doubtful_cells]
    for part, sign in ((cells, 1), (errors, -1)):
        i, j = part.rows, part.columns
        squares = (read_cells(cleaned.data, i, j) * weights[j] - location[j]) ** 2
        whole += sign * np.bincount(j, shares[i] * squares, whole.size)
    return variance / np.maximum(whole / (1 + shares[rows].sum()), variance)


def _doubtful(verdict: CellVerdict, kept: Array) -> Array:
    """Cells just past a heavy tail, and those of a feature that is alone in having many."""
    wild, d = verdict.wild, verdict.cutoffs.size
    near = wild.scores < _CLEAR_CELL
    # Bad rows that are alike blame the same few features, which says nothing about those.
    counts = np.bincount(wild.columns[near & kept[wild.rows]], minlength=d)
    singled_out = counts >= _SINGLED_OUT * ((counts.sum() - counts.max()) / d + 1)
    return (near & verdict.heavy_tailed) | singled_out[wild.columns]


def _scatter(block: Array, shares: Array, weights: Array, location: Array) -> Array:
    return shares @ np.nan_to_num(block * weights - location) ** 2
