"""The first stage: the part of the data that can be fitted, centred and scaled."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS
from ...solvers.running import check_problem_size
from ..settings import Settings
from .cleaning import Cleaned
from .quiet_features import beside_neighbours
from .samples import Samples
from .scaling import measure_scales


@dataclass(frozen=True, eq=False)
class Prepared:
    """The weighted data is ``centre + unit * data``. The `samples`' weights include `trust`.

    `spread`, `least_error` and `tail_length` are those of `Scales`, in the units of `data`.
    """

    data: Blocks
    samples: Samples
    centre: Array
    unit: Array
    spread: Array
    least_error: Array
    tail_length: Array
    trust: Array
    has_gaps: bool


def prepare(
    cleaned: Cleaned, settings: Settings, around: Array | None, trust: Array | None = None
) -> Prepared:
    """Centre the rows on their medians. With `trust`, those that have none are left out.

    `around` lists the nearest others of each feature, if those are to have a say in its scale.
    """
    data, samples, gaps = cleaned.data, cleaned.samples, cleaned.gaps_per_row
    varying, weights = cleaned.varying, cleaned.weights[cleaned.varying]
    check_problem_size(settings.solver, *data.shape)
    if trust is None:
        trust = np.ones(data.shape[0])
    else:
        kept = trust > 0
        samples = samples.trusted(trust)
        data, gaps, trust = data.select(kept, 0), gaps[kept], trust[kept]
    if data.axis == 0 and data.shape[0] <= MOST_SAMPLES_FOR_ALL_PAIRS:
        data = data.in_memory()
    has_gaps = bool(gaps.any())
    with_scale = settings.standardize or settings.cells or settings.refit or has_gaps
    bounds = np.array([cleaned.lowest[varying], cleaned.highest[varying]])
    found = measure_scales(
        data, bounds, samples, trust, settings.seed, settings if with_scale else None
    )
    if around is not None:
        found = beside_neighbours(found, data, trust, around)
    unit = np.ones(weights.size)
    if settings.standardize:
        # Ties and traces, as in rain and sea ice, shrink a MAD. The spread then takes over.
        unit = np.maximum(found.mad, found.spread - found.mad / 2)
    # Weights apply after standardising, which would otherwise undo them.
    factor = weights / unit
    scaled = data.transform(_centred, (), (found.centre, factor))
    sizes = found.spread * factor, found.least_error * factor, found.tail_length
    return Prepared(scaled, samples, found.centre * weights, unit, *sizes, trust, has_gaps)


def _centred(block: Array, centre: Array, factor: Array) -> Array:
    deviations = block - centre
    if (factor != 1).any():
        deviations *= factor
    return deviations
