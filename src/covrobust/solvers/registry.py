"""Finding a solver by name or by size, and running one with its answer checked."""

import importlib.metadata
from dataclasses import replace

import numpy as np

from .cvxpy import CVXPY
from .pgd import PGD
from .protocol import MOST_SAMPLES_FOR_ALL_PAIRS, Problem, Solution, Solver
from .proximal import certify
from .spgd import SPGD

_GROUP = "covrobust.solvers"
# These are entry points too. Looking here first keeps a plug-in from taking over their names.
_BUILT_IN: dict[str, type[Solver]] = {"cvxpy": CVXPY, "pgd": PGD, "spgd": SPGD}
# A solver that measures no residual of its own counts as converged only below this one.
_WORST_RESIDUAL = 1e-3


def available_solvers() -> list[str]:
    """The names that ``solver=`` accepts: "auto", the built-in solvers and installed plug-ins.

    Examples
    --------
    >>> from covrobust.solvers import available_solvers
    >>> "pgd" in available_solvers()
    True
    """
    return sorted({"auto", *_BUILT_IN, *importlib.metadata.entry_points(group=_GROUP).names})


def find_solver(solver: object) -> tuple[str, Solver | None]:
    """The solver's name and the solver. For "auto" that is None, since it depends on the data."""
    if not isinstance(solver, str):
        if isinstance(solver, type) or not isinstance(solver, Solver):
            raise TypeError(
                "solver must be a name or an object with a solve(problem, start) method, such as "
                f"PGD(), not {solver!r}."
            )
        return type(solver).__name__.lower(), solver
    if solver == "auto":
        return solver, None
    if solver in _BUILT_IN:
        return solver, _BUILT_IN[solver]()
    entries = list(importlib.metadata.entry_points(group=_GROUP, name=solver))
    if not entries:
        known = ", ".join(map(repr, available_solvers()))
        raise ValueError(f"There is no solver named {solver!r}. The known ones are {known}.")
    try:
        return solver, find_solver(entries[0].load()())[1]
    except Exception as error:
        raise ImportError(
            f"The solver plug-in {solver!r} ({entries[0].value}) could not be loaded: {error!r}. "
            "Repair or uninstall its package, or choose another solver."
        ) from error


def solver_for_size(n_samples: int) -> tuple[str, Solver]:
    name = "pgd" if n_samples <= MOST_SAMPLES_FOR_ALL_PAIRS else "spgd"
    return name, _BUILT_IN[name]()


def check_problem_size(solver: Solver | None, n_samples: int, n_features: int) -> None:
    if check := getattr(solver, "check_size", None):
        check(n_samples, n_features)


def needs_features(solver: Solver | None) -> bool:
    return bool(getattr(solver, "needs_features", False))


def run_solver(solver: Solver, problem: Problem, start: Solution | None = None) -> Solution:
    """Solve, and return a solution with every field filled in."""
    solution = solver.solve(problem, start)
    _check_answer(type(solver).__name__, solution, problem.shape[1])
    if solution.target is None or solution.residual is None or solution.objective is None:
        solution = certify(problem, solution)
        if not solution.subsampled and (solution.residual or 0.0) > _WORST_RESIDUAL:
            solution = replace(solution, converged=False)
    return solution


def _check_answer(name: str, solution: Solution, size: int) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"{name}.solve must return a Solution, not {type(solution).__name__}.")
    values, vectors = solution.eigenvalues, solution.eigenvectors
    if (
        np.ndim(values) != 1
        or np.shape(vectors) != (size, len(values))
        or not np.isfinite(values).all()
        or not np.allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-6)
    ):
        raise ValueError(
            f"{name}.solve must return r finite eigenvalues and orthonormal eigenvectors of shape "
            f"({size}, r). It returned shapes {np.shape(values)} and {np.shape(vectors)}, or "
            "values that are not finite or not orthonormal."
        )
