"""The options of one estimate, checked once."""

from dataclasses import dataclass
from typing import Any

from .._support import check_choice, check_flag, check_integer, is_number
from ..solvers.protocol import Solver
from ..solvers.registry import find_solver


@dataclass(frozen=True)
class Settings:
    model: str
    lambda1: float | str | None
    lambda2: float | None
    solver_name: str
    solver: Solver | None
    refit: bool
    standardize: bool
    missing: str
    seed: int


def _unwrapped(value: Any) -> Any:
    """A 0-d array, such as ``0.1 * data.var()``, as a plain number."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def make_settings(
    *,
    model: str = "contamination",
    lambda1: float | str | None = None,
    lambda2: float | None = None,
    solver: str | Solver = "auto",
    refit: bool | None = None,
    standardize: bool = False,
    missing: str = "impute",
    seed: int = 0,
) -> Settings:
    check_choice("model", model, ("contamination", "heavy-tailed"))
    check_choice("missing", missing, ("impute", "drop", "raise"))
    check_integer("seed", seed, 0)
    check_flag("standardize", standardize)
    if refit is None:
        refit = model == "contamination"
    check_flag("refit", refit)
    lambda1, lambda2 = _unwrapped(lambda1), _unwrapped(lambda2)
    if not (lambda1 is None or (isinstance(lambda1, str) and lambda1 == "cv")):
        if not (is_number(lambda1) and float(lambda1) >= 0):
            raise ValueError(
                f'lambda1 must be a finite number of at least 0, "cv", or None for the default, '
                f"not {lambda1!r}."
            )
        lambda1 = float(lambda1)
    if lambda2 is not None:
        if not (is_number(lambda2) and lambda2 > 0):
            raise ValueError(
                "lambda2 must be a finite number above 0, or None for the default, "
                f"not {lambda2!r}."
            )
        lambda2 = float(lambda2)
    name, found = find_solver(solver)
    return Settings(
        model, lambda1, lambda2, name, found, bool(refit), bool(standardize), missing, int(seed)
    )
