"""The options of one estimate: declared once, and checked once."""

import difflib
from dataclasses import dataclass, fields
from typing import Any

from .._support import check_choice, check_flag, check_integer, is_number
from ..solvers.protocol import Solver
from ..solvers.registry import find_solver


@dataclass(kw_only=True, eq=False, repr=False)
class Options:
    """The options as a user gives them. `estimate_covariance` says what they mean."""

    model: str = "contamination"
    lambda1: float | str | None = None
    lambda2: float | None = None
    solver: str | Solver | None = "auto"
    refit: bool | None = None
    residual: str | None = None
    cells: bool | None = None
    standardize: bool = False
    missing: str = "impute"
    min_periods: int | None = None
    halflife: Any = None  # checked where the samples' dates are known
    seed: int = 0


OPTION_NAMES = tuple(field.name for field in fields(Options))


@dataclass(kw_only=True, eq=False, repr=False)
class Settings(Options):
    """Checked options, with the defaults that follow from other options filled in."""

    solver: Solver | None  # None leaves the choice to the data's size
    solver_name: str
    refit: bool
    cells: bool
    n_modes: float = 0  # modes to return beside the estimate: a count, or a share of the variance

    @property
    def expects_outliers(self) -> bool:
        """Whether the solver gets data that still holds its outlying samples."""
        return self.model == "contamination" and not self.refit


def make_settings(**options: Any) -> Settings:
    """Raises an error that names the first bad option."""
    _check_names(options)
    given = Options(**{name: _unwrapped(value) for name, value in options.items()})
    given.halflife = options.get("halflife")  # unwrapping would take a duration's unit off
    check_choice("model", given.model, ("contamination", "heavy-tailed"))
    check_choice("missing", given.missing, ("impute", "drop", "raise"))
    check_integer("seed", given.seed, 0)
    check_flag("standardize", given.standardize)
    refit = given.model == "contamination" if given.refit is None else given.refit
    check_flag("refit", refit)
    cells = refit if given.cells is None else given.cells
    check_flag("cells", cells)
    if given.min_periods is not None:
        check_integer("min_periods", given.min_periods, 1)
    lambda1, residual = _checked_lambda1(given.lambda1), given.residual
    if residual is not None:
        check_choice("residual", residual, ("local", "shrunk", "diagonal"))
    elif isinstance(lambda1, float):
        residual = "diagonal"
    solver_name, solver = find_solver(given.solver)
    resolved: dict[str, Any] = {
        "lambda1": lambda1,
        "lambda2": _checked_lambda2(given.lambda2),
        "solver": solver,
        "solver_name": solver_name,
        "refit": bool(refit),
        "residual": residual,
        "cells": bool(cells),
    }
    return Settings(**(vars(given) | resolved))


def _check_names(options: dict[str, Any]) -> None:
    for name in options:
        if name not in OPTION_NAMES:
            close = difflib.get_close_matches(name, OPTION_NAMES, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(
                f"There is no option {name!r}.{hint} The options of estimate_covariance include "
                f"{', '.join(OPTION_NAMES)}."
            )


def _unwrapped(value: Any) -> Any:
    """A 0-d array, such as ``0.1 * data.var()``, as a plain number."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _checked_lambda1(value: Any) -> float | str | None:
    if value is None or (isinstance(value, str) and value == "cv"):
        return value
    if not (is_number(value) and value >= 0):
        raise ValueError(
            'lambda1 must be a finite number of at least 0, "cv", or None for the default, '
            f"not {value!r}."
        )
    return float(value)


def _checked_lambda2(value: Any) -> float | None:
    if value is not None and not (is_number(value) and value > 0):
        raise ValueError(
            f"lambda2 must be a finite number above 0, or None for the default, not {value!r}."
        )
    return None if value is None else float(value)
