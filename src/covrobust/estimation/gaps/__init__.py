"""The third stage: conditional means in the gaps, and the scatter that they lack."""

import math
from dataclasses import replace

import numpy as np

from ..._support import Array
from ...linalg.cells import read_cells, with_cells
from ..places import Places
from ..prepare import Prepared
from ..settings import Settings
from .field import MOST_CELLS, refill, worth_refilling
from .influence import row_pulls, tamed
from .moments import column_sums, mean_and_variance
from .result import Filled
from .tall import fill_tall
from .wide import fill_wide


def fill_gaps(prepared: Prepared, seed: int) -> Filled:
    """The first filling: conditional means under a Gaussian model of the data's shorter axis."""
    data, spread, samples = prepared.data, prepared.spread, prepared.samples
    if not prepared.has_gaps:
        return Filled(data, samples)
    pulls = row_pulls(prepared)
    # The square makes a row that is very far out count for nothing at all.
    counted = replace(samples, weights=samples.shares * pulls**2)
    centre, variance = mean_and_variance(data.gather(1, column_sums, (counted.shares,)))
    roots, scale = np.sqrt(pulls), np.where(variance > 0, np.sqrt(variance), spread)
    filling = (fill_tall if data.axis == 0 else fill_wide)(
        data, samples, counted, seed, roots, centre, scale
    )
    filled = data.transform(filling.fill, (roots,), (centre, scale))
    # A feature without any value to vary has no scatter to lack.
    return Filled(filled, samples, filling.unseen.scaled(1.0 * (variance > 0)), filling.converged)


def complete(
    prepared: Prepared,
    filled: Filled,
    places: Places | None,
    weights: Array,
    settings: Settings,
) -> Filled:
    """The filling that is fitted. `filled` is that of `fill_gaps`, and `weights` the features'."""
    given, wild = prepared.data, np.zeros((2, 0), dtype=int)
    if prepared.has_gaps and not settings.cells:
        calm, wild = tamed(given)
        if wild.size:
            prepared = replace(prepared, data=calm)
            filled = fill_gaps(prepared, settings.seed)
    # Standardised or unequally weighted, one feature's level says nothing of the next one's.
    levels = prepared.centre * (not settings.standardize and weights.min() == weights.max())
    filled = refill(filled, prepared, places, levels, settings.seed, fill_gaps)
    if not wild.size:
        return filled
    i, j = wild
    return replace(filled, data=with_cells(filled.data, i, j, read_cells(given, i, j)))


def size_hints(prepared: Prepared, places: Places | None) -> list[str]:
    """Says so, if only the data's size kept the neighbours from filling its gaps."""
    is_large = math.prod(prepared.data.shape) > MOST_CELLS
    if not (places and is_large and worth_refilling(prepared, True)[0]):
        return []
    return [
        f"Beyond {MOST_CELLS:,} values, the fit fills gaps without the help of neighbours. Regions "
        "or periods that are fitted apart would be filled better."
    ]
