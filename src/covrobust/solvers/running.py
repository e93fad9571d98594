"""Running a solver, built in or not, with its answer checked."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array
from .protocol import Problem, Solution, Solver
from .proximal import measured_step, starting_point

# A solver that measures no residual of its own counts as converged only below this one.
_WORST_RESIDUAL = 1e-3


def run_solver(solver: Solver, problem: Problem, start: Solution | None = None) -> Solution:
    """Solve, and return a solution with every field filled in."""
    solution = _normalised(type(solver).__name__, solver.solve(problem, start), problem.shape)
    if all(x is not None for x in (solution.target, solution.residual, solution.objective)):
        return solution
    step = measured_step(problem, starting_point(problem, solution))
    measured = step.solution(problem.lambda1, solution.converged, [])
    subsampled = tuple(dict.fromkeys(solution.subsampled + measured.subsampled))
    return replace(
        solution,
        converged=solution.converged and (bool(subsampled) or not step.residual > _WORST_RESIDUAL),
        residual=step.residual,
        objective=measured.objective if solution.objective is None else solution.objective,
        target=measured.target,
        subsampled=subsampled,
    )


def _normalised(name: str, answer: Solution, shape: tuple[int, int]) -> Solution:
    """The answer in arrays and plain numbers, whatever sequences and scalars it came in."""
    if not isinstance(answer, Solution):
        raise TypeError(f"{name}.solve must return a Solution, not {type(answer).__name__}.")

    def converted(field: str, convert: Callable[[Any], Any], default: Any = None) -> Any:
        value = getattr(answer, field)
        try:
            return default if value is None else convert(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name}.solve returned an unusable {field}: {error}.") from error

    def floats(field: str, *axes: int) -> Any:
        array = converted(field, lambda value: np.asarray(value, dtype=float))
        if array is not None and axes and array.shape != axes:
            raise ValueError(
                f"{name}.solve must return a {field} of shape {axes}, not {array.shape}."
            )
        return array

    n, size = shape
    values, vectors = floats("eigenvalues"), floats("eigenvectors")
    if np.size(values) == np.size(vectors) == 0:
        values, vectors = np.zeros(0), np.zeros((size, 0))
    _check_eigenpairs(name, values, vectors, size)
    return Solution(
        values,
        vectors,
        converged=converted("converged", bool, False),
        n_iter=converted("n_iter", int, 0),
        residual=converted("residual", float),
        objective=converted("objective", float),
        target=floats("target", size, size),
        history=converted("history", lambda steps: np.fromiter(steps, float), np.zeros(0)),
        subsampled=converted("subsampled", _as_names, ()),
        pair_corrections=floats("pair_corrections", n, n, size, size),
    )


def _as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _check_eigenpairs(name: str, values: Array, vectors: Array, size: int) -> None:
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
