"""How an estimate was made."""

from dataclasses import dataclass, field, fields
from typing import Any

import xarray as xr

from .schema import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnostics:
    """How an estimate was made. With batch dims, numbers and names are DataArrays over them.

    Attributes
    ----------
    model : str
        "contamination" or "heavy-tailed".
    residual_model : str
        "local", "shrunk" or "diagonal": the model behind `covariance`. See the option `residual`.
    solver : str
        The solver that ran, also when "auto" chose it; "none" if no feature varies.
    converged : bool
        Whether the solver, and the imputation if there was one, met their tolerances.
    n_iter : int
        The solver's steps.
    residual : float
        The optimality residual ‖Ŝ − γ(T(Ŝ))‖_F / ‖Ŝ‖_F, which is 0 at the minimiser alone.
    objective : float
        The penalised Huber loss L(Ŝ), which is half of the paper's double-penalised objective.
    history : xarray.DataArray
        The residual at each step, for solvers that track it.
    subsampled : tuple of str
        Which of "pilot", "start", "residual" and "objective" come from a seeded subsample.
    pilot_norm, pilot_effective_rank : float
        The pilot's ‖Σ‖ and rk(Σ), from which the default λs follow.
    n_samples : int
        Samples in the final solve.
    n_set_aside : int
        Samples that the refit left out as outliers.
    n_dropped_samples : int
        Samples that were all NaN, or incomplete under ``missing="drop"``.
    n_features : int
        Features that are not masked.
    n_masked_features : int
        Features with too few values. Their results are NaN.
    n_constant_features : int
        Features with zero variance.
    n_imputed : int
        Missing values that were imputed.
    n_outlier_cells : int
        Wild values, which ``outlier_cells`` lists.
    n_effective : float
        (Σw)²/Σw² over the samples in the final solve, where w is sample weight times trust.
    held_out_distance : float
        The mean squared distance for each feature of samples that the model had not seen. It is
        about 1 if the covariance does not change over time, and there is a warning beyond 2.
    n_folded_modes : int
        The weakest modes of `covariance` that went into its diagonal, to stay within 256 MiB.
    n_links : int
        How many regressions of one feature on another `covariance` holds beside its factors.
    fallback : str
        Empty, or the limit of size that left `covariance` with factors alone.
    cv_path : xarray.DataArray or None
        For ``lambda1="cv"``, the held-out loss, with each λ₁ tried as the coordinate ``lambda1``.
    pair_corrections : xarray.DataArray or None
        For ``solver="cvxpy"``, the paper's Uᵢⱼ.
    skipped_variables : tuple of str
        A Dataset's bounds and other helper variables, which were left out.
    warnings : tuple of str
        What the fit warned about.
    """

    model: Any
    residual_model: Any
    solver: Any
    converged: Any
    n_iter: Any
    residual: Any
    objective: Any
    history: xr.DataArray = field(repr=False)
    subsampled: tuple[str, ...]
    pilot_norm: Any
    pilot_effective_rank: Any
    n_samples: Any
    n_set_aside: Any
    n_dropped_samples: Any
    n_features: Any
    n_masked_features: Any
    n_constant_features: Any
    n_imputed: Any
    n_outlier_cells: Any
    n_effective: Any
    n_folded_modes: Any
    # The defaults serve pickles of earlier releases.
    n_links: Any = 0
    fallback: Any = ""
    held_out_distance: Any = float("nan")
    cv_path: xr.DataArray | None = field(repr=False)
    pair_corrections: xr.DataArray | None = field(repr=False)
    skipped_variables: tuple[str, ...]
    warnings: tuple[str, ...]


def read_diagnostics(record: Record) -> Diagnostics:
    def lines(name: str) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(line for text in record.fields[name] for line in str(text).splitlines())
        )

    cv_path = None
    if record.fields["cv_loss"].size:
        cv_path = record.labelled("cv_loss").assign_coords(
            lambda1=record.labelled("cv_lambda1").variable
        )
    has_corrections = "pair_corrections" in record.fields
    values: dict[str, Any] = {
        "history": record.labelled("history"),
        "subsampled": lines("subsampled"),
        "warnings": lines("warnings"),
        "cv_path": cv_path,
        "pair_corrections": record.labelled("pair_corrections") if has_corrections else None,
        "skipped_variables": record.skipped_variables,
    }
    scalars = {f.name: record.scalar(f.name) for f in fields(Diagnostics) if f.name not in values}
    return Diagnostics(**(scalars | values))
