"""The whole estimate for one matrix, stage by stage."""

from .._support import Array
from ..linalg.blocks import Blocks
from ..linalg.spectral import Eigenpairs
from .mend import mend
from .places import Places
from .prepare.cleaning import clean
from .prepare.refusals import Names, check_effective_count
from .prepare.samples import Samples
from .report import Fit, report, report_constant
from .report.lone_samples import check_lone_samples
from .residual import estimate_residual
from .settings import Settings
from .solve import solve
from .stages import Stages
from .units import in_data_units


def fit_matrix(
    data: Blocks,
    samples: Samples,
    weights: Array,
    places: Places | None,
    settings: Settings,
    names: Names,
    start: Eigenpairs | None = None,
) -> Fit:
    """Estimate from a samples × features matrix. `start` is another fit's `warm_start`."""
    cleaned = clean(data, samples, weights, settings, names)
    if not cleaned.varying.any():
        return report_constant(cleaned, settings)
    if settings.refit and (constant := check_lone_samples(cleaned, settings)):
        return constant
    if start is not None:
        start = Eigenpairs(start.values, start.vectors[cleaned.varying])
    places = places and places.select(cleaned.varying)
    if check_size := getattr(settings.solver, "check_size", None):
        check_size(*cleaned.data.shape)
    mended = mend(cleaned, places, settings)
    check_effective_count(mended.prepared.samples)
    solved = solve(mended.filled, settings, start)
    residual = None
    if settings.residual != "diagonal":
        residual = estimate_residual(mended.filled, solved, places, settings.residual)
    factors = in_data_units(solved, residual, mended.prepared, mended.filled)
    return report(data, Stages(settings, cleaned, mended, solved, residual, factors))
