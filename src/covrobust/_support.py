"""What every layer shares: the array type, a median, warning classes, checks and lazy extras."""

import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)


class CovrobustWarning(UserWarning):
    """The estimate was made, but something about the data or the fit deserves a look."""


class ConvergenceWarning(CovrobustWarning):
    """An iteration stopped before it met its tolerance."""


def warn_caller(message: str | Warning) -> None:
    """Warn at the line that called covrobust, from any depth."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("covrobust."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CovrobustWarning, stacklevel=level)


def median(values: Array) -> float:
    """Of a vector without NaN. On a short one, five times as fast as NumPy's."""
    ordered = np.partition(values, half := values.size // 2)
    return float(ordered[half] if values.size % 2 else (ordered[:half].max() + ordered[half]) / 2)


def slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, count, step))


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which is in the extra covrobust[{extra}]. "
            f'From a clone of covrobust, run: pip install ".[{extra}]"'
        ) from error


def is_number(value: object) -> bool:
    """Whether `value` is a finite real number. Booleans are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_positive(name: str, value: Any) -> None:
    if not (is_number(value) and value > 0):
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> None:
    if not (is_number(value) and isinstance(value, numbers.Integral) and int(value) >= minimum):
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")


def check_seed(seed: Any) -> None:
    """NumPy takes a Generator or None too, and explains anything else itself."""
    if isinstance(seed, numbers.Number | str):
        check_integer("seed", seed, 0)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def ramp(values: Array | float, zero: float, one: float) -> Array:
    """A straight line from 0 at `zero` to 1 at `one`, and level beyond them. NaN gives 0."""
    line = (values - zero) * (1 / (one - zero))
    out = line if isinstance(line, np.ndarray) else None
    return np.fmin(np.fmax(line, 0.0, out=out), 1.0, out=out)
