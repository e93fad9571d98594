"""The first stage: the part of the data that can be fitted, centred and scaled."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS
from ...solvers.running import check_problem_size
from ..settings import Settings
from .cleaning import Cleaned
from .scaling import centre_and_scale


@dataclass(frozen=True, eq=False)
class Prepared:
    """The weighted data is ``centre + unit * data``. `spread` is each column's robust scale."""

    data: Blocks
    centre: Array
    unit: Array
    spread: Array


def prepare(cleaned: Cleaned, settings: Settings, unit: Array | None = None) -> Prepared:
    """Centre on the medians. A given `unit` takes the place of the robust scales."""
    data, varying, weights = cleaned.data, cleaned.varying, cleaned.weights[cleaned.varying]
    check_problem_size(settings.solver, *data.shape)
    if data.axis == 0 and data.shape[0] <= MOST_SAMPLES_FOR_ALL_PAIRS:
        data = data.in_memory()
    centre, spread = centre_and_scale(
        data,
        cleaned.lowest[varying],
        cleaned.highest[varying],
        settings.standardize or bool(cleaned.gaps_per_column.any()),
        settings.seed,
    )
    if unit is None:
        unit = spread if settings.standardize else np.ones_like(spread)
    # Weights apply after standardising, which would otherwise undo them.
    scaled = data.transform(_centred, (), (centre, weights / unit))
    return Prepared(scaled, centre * weights, unit, spread * weights / unit)


def _centred(block: Array, centre: Array, factor: Array) -> Array:
    deviations = block - centre
    deviations *= factor
    return deviations
