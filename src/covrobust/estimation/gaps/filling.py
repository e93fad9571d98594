"""What the filling of tall data and of wide data share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ..prepare.samples import subsample
from .result import Unseen

# EM's subsample has at least this many vectors for each entry of the model.
VECTORS_PER_ENTRY = 3
# An entry that the subsample holds less often than this gets up to this many further vectors.
_RARELY_SEEN = 100


@dataclass(frozen=True, eq=False)
class Filling:
    """``fill(block, roots, centre, scale)`` gives a block without gaps.

    `roots` are those of the rows' bounded pulls, and `centre` and `scale` standardise the columns.
    """

    fill: Callable[[Array, Array, Array, Array], Array]
    unseen: Unseen
    converged: bool


def vectors_to_fit(data: Blocks, chosen: Array, seed: int, order: Array) -> Array:
    """A mask along the cut: `chosen`, and more vectors for the entries that those rarely hold.

    Those are drawn by their place in `order`.
    """
    axis, mask = data.axis, np.zeros(data.shape[data.axis], dtype=bool)
    mask[chosen] = True
    if mask.all():
        return mask
    counts = data.select(mask, axis).reduce(lambda block: (~np.isnan(block)).sum(axis), np.add)
    if (rare := counts < _RARELY_SEEN).any():
        holds = data.concatenate(
            lambda block: ~np.isnan(np.moveaxis(block, axis, 0)[:, rare]),
        )
        for holders in (order[held] for held in holds[order].T):
            mask[holders[subsample(holders.size, seed, _RARELY_SEEN)]] = True
    return mask
