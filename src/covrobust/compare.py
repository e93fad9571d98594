"""Running several solvers on one problem, beside a reference."""

import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ._support import CovrobustWarning
from .api import estimate_covariance
from .linalg.spectral import Eigenpairs
from .result import CovarianceEstimate
from .solvers import cvxpy
from .solvers.pgd import PGD
from .solvers.protocol import Solver
from .solvers.registry import find_solver


def compare_solvers(
    data: Any,
    dim: str | Iterable[str] | None = None,
    solvers: Iterable[str | Solver] | Mapping[str, str | Solver] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Solve one problem with several solvers, and measure each against a reference.

    Parameters
    ----------
    data, dim
        As for `estimate_covariance`.
    solvers : sequence or mapping, optional
        Names or solver objects; a mapping gives them labels. By default "pgd", "spgd", and
        "cvxpy" where the problem is small enough for it.
    **options
        As for `estimate_covariance`, without batch dims. `refit` is off unless asked for. Every
        solver gets the same λs.

    Returns
    -------
    xarray.Dataset
        Over the dim "solver": ``distance`` (Frobenius, relative to the reference's Ŝ),
        ``objective``, ``residual``, ``steps``, ``converged``, and the whole call's ``seconds``.
        The attribute ``reference`` is "cvxpy" where that fits, else "pgd" at a tight tolerance.

    Examples
    --------
    >>> from covrobust import compare_solvers, simulate
    >>> table = compare_solvers(simulate.scenario(10, 3)["data"], solvers=["pgd"])
    >>> table.attrs["reference"], bool(table.distance.item() < 1e-4)
    ('cvxpy', True)
    """
    if "solver" in options or options.get("batch_dims"):
        raise ValueError(
            "compare_solvers takes solvers, not solver, and one batch member at a time."
        )
    labelled = None if solvers is None else _with_labels(solvers)
    options = {"refit": False, **options}
    # This fit settles the λs and raises the warnings about the data once.
    reference = estimate_covariance(data, dim, solver=PGD(tol=1e-12), **options)
    options |= {"lambda1": reference.lambda1, "lambda2": reference.lambda2 or None}

    def run(solver: str | Solver) -> tuple[CovarianceEstimate, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CovrobustWarning)  # the table shows convergence
            began = time.perf_counter()
            result = estimate_covariance(data, dim, solver=solver, **options)
            return result, time.perf_counter() - began

    counts = reference.diagnostics
    small = cvxpy.fits(
        counts.n_samples + counts.n_set_aside, counts.n_features - counts.n_constant_features
    )
    labelled = labelled or {name: name for name in ("cvxpy", "pgd", "spgd")[not small :]}
    runs = {label: run(solver) for label, solver in labelled.items()}
    reference_name = "pgd"
    if small:
        exact = (runs["cvxpy"] if labelled.get("cvxpy") == "cvxpy" else run("cvxpy"))[0]
        if exact.diagnostics.converged:
            reference, reference_name = exact, "cvxpy"

    diagnostics = [result.diagnostics for result, _ in runs.values()]
    columns = {
        "distance": [_distance(result, reference) for result, _ in runs.values()],
        "objective": [entry.objective for entry in diagnostics],
        "residual": [entry.residual for entry in diagnostics],
        "steps": [entry.n_iter for entry in diagnostics],
        "converged": [entry.converged for entry in diagnostics],
        "seconds": [seconds for _, seconds in runs.values()],
    }
    return xr.Dataset(
        {name: ("solver", values) for name, values in columns.items()},
        {"solver": list(runs)},
        {"reference": reference_name, "lambda1": reference.lambda1, "lambda2": reference.lambda2},
    )


def _with_labels(solvers: Any) -> dict[str, str | Solver]:
    if isinstance(solvers, Mapping):
        entries = list(solvers.values())
    else:
        entries = [solvers] if isinstance(solvers, str | Solver) else list(solvers)
    if not entries:
        raise ValueError(
            "solvers is empty. Name at least one, or leave it out for the built-in ones."
        )
    names = [find_solver(solver)[0] for solver in entries]
    if isinstance(solvers, Mapping):
        return dict(solvers)
    return {
        name if names.count(name) == 1 or isinstance(solver, str) else repr(solver): solver
        for name, solver in zip(names, entries, strict=True)
    }


def _distance(result: CovarianceEstimate, reference: CovarianceEstimate) -> float:
    ours, theirs = (estimate._record.low_rank(0) for estimate in (result, reference))
    difference = Eigenpairs.of_product(
        np.hstack([ours.vectors, theirs.vectors]), np.concatenate([ours.values, -theirs.values])
    )
    size = np.linalg.norm(theirs.values) or np.linalg.norm(ours.values) or 1.0
    return float(np.linalg.norm(difference.values) / size)
