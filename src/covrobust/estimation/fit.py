"""The whole estimate for one matrix: clean, centre, fit, and return to the data's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array, ConvergenceWarning, CovrobustWarning
from ..linalg.blocks import Blocks
from ..linalg.spectral import Eigenpairs
from ..solvers.cvxpy import CVXPY, check_size
from ..solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS, Solution
from .advice import advise
from .cleaning import Cleaned, Names, clean
from .complete import CompleteFit, fit_complete
from .factors import in_units, unexplained_variance, with_fixed_signs
from .missing import MOST_ROUNDS, fit_with_gaps
from .pilot import Pilot
from .scaling import centre_and_scale
from .settings import Settings

# A standardised variance above this shows a robust scale that saw only trace values, as of sea ice
# in summer. Such a feature would take over the fit, so it is rescaled by its fitted variance.
_COLLAPSED_SCALE = 25.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Results over all the matrix's rows and columns, under the names in `labelled.schema`."""

    fields: dict[str, Any]
    warnings: list[Warning]
    warm_start: Eigenpairs | None


def fit_matrix(
    data: Blocks,
    weights: Array,
    settings: Settings,
    names: Names,
    start: Eigenpairs | None = None,
) -> Fit:
    """Estimate from a samples × features matrix. `start` is another fit's `warm_start`."""
    cleaned = clean(data, weights, settings.missing, names)
    varying = cleaned.varying
    warnings: list[Warning] = [CovrobustWarning(note) for note in cleaned.notes]
    location = np.where(cleaned.present, cleaned.lowest * weights, np.nan)
    residual_variance = np.where(cleaned.present, 0.0, np.nan)
    if varying.any():
        fit, centre, unit, settled = _fit_varying(cleaned, weights[varying], settings, start)
        low_rank = in_units(fit.low_rank, unit) if settings.standardize else fit.low_rank
        location[varying] = centre + unit * fit.location
        variance = fit.variance * unit**2
        residual_variance[varying] = unexplained_variance(low_rank, variance, cleaned.ranges)
        warnings += advise(cleaned, fit, settings, names)
        if not settled:
            message = (
                f"The imputation had not converged after {MOST_ROUNDS} rounds. Leave out the "
                'features with the most gaps, or use missing="drop".'
            )
            warnings.append(ConvergenceWarning(message))
    else:
        fit, settled = _constant_fit(cleaned, settings), True
        low_rank = fit.low_rank

    components = _expand(with_fixed_signs(low_rank.vectors), varying, 0.0)
    components[~cleaned.present] = np.nan
    fields = {
        "eigenvalues": low_rank.values,
        "components": components.T,
        "residual_variance": residual_variance,
        "location": location,
        "weights": weights,
        "outlier_score": _expand(fit.scores, cleaned.rows, np.nan),
        "is_outlier": _expand(fit.scores > 1, cleaned.rows, False),
        "lambda1": fit.lambda1,
        "lambda2": fit.lambda2,
        "rank": low_rank.values.size,
        **_diagnostics(cleaned, fit, settings),
        "converged": fit.solution.converged and settled,
        "warnings": "\n".join(map(str, warnings)),
    }
    warm_start = Eigenpairs(fit.low_rank.values, _expand(fit.low_rank.vectors, varying, 0.0))
    return Fit(fields, warnings, warm_start)


def _fit_varying(
    cleaned: Cleaned, weights: Array, settings: Settings, start: Eigenpairs | None
) -> tuple[CompleteFit, Array, Array, bool]:
    """The fit, its origin and its unit in the weighted data, and whether imputation converged."""
    data, varying = cleaned.data, cleaned.varying
    if isinstance(settings.solver, CVXPY):
        check_size(*data.shape)
    if data.axis == 0 and data.shape[0] <= MOST_SAMPLES_FOR_ALL_PAIRS:
        data = data.in_memory()
    has_gaps = bool(cleaned.gaps_per_column.any())
    centre, spread = centre_and_scale(
        data,
        cleaned.lowest[varying],
        cleaned.highest[varying],
        settings.standardize or has_gaps,
        settings.seed,
    )
    if start is not None:
        start = Eigenpairs(start.values, start.vectors[varying])

    def fit_in(unit: Array) -> tuple[CompleteFit, bool]:
        # Weights apply after standardising, which would otherwise undo them.
        scaled = data.transform(_centred, (), (centre, weights / unit))
        if not has_gaps:
            return fit_complete(scaled, settings, start=start), True
        first_guess = (spread * weights / unit) ** 2 * cleaned.gaps_per_column / data.shape[0]
        return fit_with_gaps(scaled, settings, cleaned.gaps_per_row, first_guess)

    unit = spread if settings.standardize else np.ones_like(spread)
    fit, settled = fit_in(unit)
    if settings.standardize and (collapsed := fit.variance > _COLLAPSED_SCALE * weights**2).any():
        unit = unit * np.sqrt(np.where(collapsed, fit.variance / weights**2, 1.0))
        fit, settled = fit_in(unit)
    return fit, centre * weights, unit, settled


def _centred(block: Array, centre: Array, factor: Array) -> Array:
    deviations = block - centre
    deviations *= factor
    return deviations


def _constant_fit(cleaned: Cleaned, settings: Settings) -> CompleteFit:
    n, empty, zero = cleaned.data.shape[0], np.zeros(0), Eigenpairs.zero(0)
    lambda1 = settings.lambda1 if isinstance(settings.lambda1, float) else 0.0
    solution = Solution(empty, zero.vectors, converged=True, n_iter=0, residual=0.0, objective=0.0)
    return CompleteFit(
        zero, empty, empty, np.zeros(n), np.ones(n, dtype=bool), lambda1, settings.lambda2 or 0.0,
        Pilot(0.0, 0.0), "none", solution, (empty, empty),
    )  # fmt: skip


def _expand(values: Array, where: Array, filler: float) -> Array:
    full = np.full((where.size, *values.shape[1:]), filler)
    full[where] = values
    return full


def _diagnostics(cleaned: Cleaned, fit: CompleteFit, settings: Settings) -> dict[str, Any]:
    solution, used = fit.solution, int(fit.kept.sum())
    subsampled = (("pilot",) if used > MOST_SAMPLES_FOR_ALL_PAIRS else ()) + solution.subsampled
    diagnostics = {
        "model": settings.model,
        "solver": fit.solver,
        "n_iter": solution.n_iter,
        "residual": solution.residual,
        "objective": solution.objective,
        "history": solution.history,
        "subsampled": "\n".join(subsampled),
        "pilot_norm": fit.pilot.norm,
        "pilot_effective_rank": fit.pilot.effective_rank,
        "n_samples": used,
        "n_set_aside": fit.kept.size - used,
        "n_dropped_samples": int((~cleaned.rows).sum()),
        "n_features": int(cleaned.present.sum()),
        "n_masked_features": int((~cleaned.present).sum()),
        "n_constant_features": int((cleaned.present & ~cleaned.varying).sum()),
        "n_imputed": int(cleaned.gaps_per_column.sum()),
        "cv_lambda1": fit.cv_path[0],
        "cv_loss": fit.cv_path[1],
    }
    if solution.pair_corrections is not None:
        rows, columns = np.flatnonzero(cleaned.rows)[fit.kept], np.flatnonzero(cleaned.varying)
        corrections = np.full((cleaned.rows.size,) * 2 + (cleaned.varying.size,) * 2, np.nan)
        corrections[np.ix_(rows, rows, columns, columns)] = solution.pair_corrections
        diagnostics["pair_corrections"] = corrections
    return diagnostics
