"""The whole estimate for one matrix, stage by stage."""

import numpy as np

from .._support import Array
from ..linalg.blocks import Blocks
from ..linalg.spectral import Eigenpairs
from .advice import advise
from .missing import fill_gaps
from .prepare import prepare
from .prepare.cleaning import Cleaned, Names, clean
from .report import Fit, report, report_constant
from .settings import Settings
from .solve import solve
from .units import in_data_units

# A standardised variance above this shows a robust scale that saw only trace values, as of sea ice
# in summer. Such a feature would take over the fit, so it is rescaled by its fitted variance.
_COLLAPSED_SCALE = 25.0


def fit_matrix(
    data: Blocks,
    weights: Array,
    settings: Settings,
    names: Names,
    start: Eigenpairs | None = None,
) -> Fit:
    """Estimate from a samples × features matrix. `start` is another fit's `warm_start`."""
    cleaned = clean(data, weights, settings.missing, names)
    if not cleaned.varying.any():
        return report_constant(cleaned, settings)
    if start is not None:
        start = Eigenpairs(start.values, start.vectors[cleaned.varying])
    return _run_stages(cleaned, settings, names, start)


def _run_stages(
    cleaned: Cleaned,
    settings: Settings,
    names: Names,
    start: Eigenpairs | None,
    unit: Array | None = None,
) -> Fit:
    prepared = prepare(cleaned, settings, unit)
    filled = fill_gaps(prepared, cleaned, settings, start)
    solved = solve(filled.screened, settings, filled.gap_covariance, filled.start)
    if settings.standardize and unit is None:
        variance = solved.variance / cleaned.weights[cleaned.varying] ** 2
        if (collapsed := variance > _COLLAPSED_SCALE).any():
            unit = prepared.unit * np.sqrt(np.where(collapsed, variance, 1.0))
            return _run_stages(cleaned, settings, names, start, unit)
    factors = in_data_units(solved, prepared, cleaned.ranges)
    warnings = advise(cleaned, filled, solved, settings, names)
    return report(cleaned, filled, solved, factors, warnings, settings)
