"""The whole estimate for one matrix, stage by stage."""

from dataclasses import replace

import numpy as np

from .._support import Array, CovrobustWarning
from ..linalg.blocks import Blocks
from ..linalg.spectral import Eigenpairs
from ..solvers.running import check_problem_size
from .mend import mend
from .places import Places
from .prepare.cleaning import Cleaned, clean
from .prepare.refusals import Names, check_effective_count
from .prepare.samples import Samples
from .report import Fit, report, report_constant
from .report.advice import advise
from .report.contradiction import contradictions
from .report.lone_samples import find_lone_samples, report_without
from .report.staleness import find_stale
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
    if settings.refit and (lone := find_lone_samples(cleaned, settings, names)):
        cleaned = replace(cleaned, notes=[*cleaned.notes, lone.note])
        if lone.are_codes:
            return report_without(lone, cleaned, settings)
    if start is not None:
        start = Eigenpairs(start.values, start.vectors[cleaned.varying])
    places = places and places.select(cleaned.varying)
    stages = _run_stages(cleaned, places, settings, start)
    stale = find_stale(cleaned, names)
    notes = stale.warnings + _contradictions(stages, settings, names)
    advice = [*map(CovrobustWarning, notes), *advise(stages, settings, names)]
    return report(data, stages, advice, stale.hints, settings)


def _contradictions(stages: Stages, settings: Settings, names: Names) -> list[str]:
    if stages.residual is None:
        return []
    cleaned, prepared, model = stages.cleaned, stages.mended.prepared, stages.residual.model
    gaps, columns = cleaned.gaps_per_column, np.flatnonzero(cleaned.varying)
    return contradictions(prepared, stages.filled, model, gaps, columns, names, settings.seed)


def _run_stages(
    cleaned: Cleaned,
    places: Places | None,
    settings: Settings,
    start: Eigenpairs | None,
) -> Stages:
    check_problem_size(settings.solver, *cleaned.data.shape)
    mended = mend(cleaned, places, settings)
    check_effective_count(mended.prepared.samples)
    filled = mended.filled
    solved = solve(filled, settings, start)
    residual = None
    if settings.residual != "diagonal":
        residual = estimate_residual(filled, solved, places, settings.residual)
    factors = in_data_units(solved, residual, mended.prepared, filled)
    return Stages(cleaned, mended, solved, residual, factors)
