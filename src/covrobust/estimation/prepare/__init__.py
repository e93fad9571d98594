"""The first stage: the part of the data that can be fitted, centred and scaled."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS
from ...solvers.running import check_problem_size
from ..settings import Settings
from .cleaning import Cleaned
from .samples import Samples
from .scaling import centre_and_scale


@dataclass(frozen=True, eq=False)
class Prepared:
    """The weighted data is ``centre + unit * data``. `spread` is each column's robust scale.

    Where no stage needs it, `spread` is not measured.
    """

    data: Blocks
    samples: Samples
    centre: Array
    unit: Array
    spread: Array
    has_gaps: bool


def prepare(
    cleaned: Cleaned, settings: Settings, unit: Array | None = None, rows: Array | None = None
) -> Prepared:
    """Centre all rows, or these, on their medians. A given `unit` replaces the robust scales."""
    data, samples, gaps = cleaned.data, cleaned.samples, cleaned.gaps_per_row
    varying, weights = cleaned.varying, cleaned.weights[cleaned.varying]
    check_problem_size(settings.solver, *data.shape)
    if rows is not None:
        data, samples, gaps = data.select(rows, 0), samples.select(rows), gaps[rows]
    if data.axis == 0 and data.shape[0] <= MOST_SAMPLES_FOR_ALL_PAIRS:
        data = data.in_memory()
    has_gaps = bool(gaps.any())
    with_scale = settings.standardize or settings.cells or settings.refit or has_gaps
    centre, spread = centre_and_scale(
        data, cleaned.lowest[varying], cleaned.highest[varying], with_scale, samples, settings.seed
    )
    if unit is None:
        unit = spread if settings.standardize else np.ones_like(spread)
    # Weights apply after standardising, which would otherwise undo them.
    scaled = data.transform(_centred, (), (centre, weights / unit))
    return Prepared(scaled, samples, centre * weights, unit, spread * weights / unit, has_gaps)


def _centred(block: Array, centre: Array, factor: Array) -> Array:
    deviations = block - centre
    if (factor != 1).any():
        deviations *= factor
    return deviations
