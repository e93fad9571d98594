"""Finding a solver by name or by size."""

import importlib.metadata
from typing import ClassVar

import numpy as np

from ..linalg.points import Points
from .cvxpy import CVXPY
from .pgd import PGD
from .protocol import MOST_SAMPLES_FOR_ALL_PAIRS, Solver
from .spgd import SPGD

_GROUP = "covrobust.solvers"
# These are entry points too. Looking here first keeps a plug-in from taking over their names.
_BUILT_IN: dict[str, type[Solver]] = {"cvxpy": CVXPY, "pgd": PGD, "spgd": SPGD}
# Far rows × samples × dimensions, of which this many take pgd about a tenth of a second.
_MOST_WORK_ON_TAIL = 2_000_000
_FEWEST_TO_SAMPLE = 2000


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


def is_built_in(solver: Solver | None) -> bool:
    return solver is None or type(solver) in _BUILT_IN.values()


def solver_for_size(points: Points, tau: float | None) -> tuple[str, Solver]:
    """Given `tau`, the rows beyond it are a heavy tail, whose pairs may be too many to visit."""
    n, size = points.rows.shape
    if tau is not None:
        far = np.count_nonzero(points.squared_radii > 2 * tau)
        if far * n * size > _MOST_WORK_ON_TAIL and n > _FEWEST_TO_SAMPLE:
            return "spgd", _TailSPGD()
    name = "pgd" if n <= MOST_SAMPLES_FOR_ALL_PAIRS else "spgd"
    return name, _BUILT_IN[name]()


class _TailSPGD(SPGD):
    """The pairs of a tail are a small part of the sum, so small batches give it closely."""

    _largest_batch: ClassVar[int] = 2**13
