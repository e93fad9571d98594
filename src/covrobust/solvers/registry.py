"""Finding a solver by name or by size."""

import importlib.metadata

from .cvxpy import CVXPY
from .pgd import PGD
from .protocol import MOST_SAMPLES_FOR_ALL_PAIRS, Solver
from .spgd import SPGD

_GROUP = "covrobust.solvers"
# These are entry points too. Looking here first keeps a plug-in from taking over their names.
_BUILT_IN: dict[str, type[Solver]] = {"cvxpy": CVXPY, "pgd": PGD, "spgd": SPGD}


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
