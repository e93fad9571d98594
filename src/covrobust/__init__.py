"""Robust covariance matrices for labelled data with bad records, heavy tails or few samples."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import simulate, solvers, theory
from ._support import ConvergenceWarning, CovrobustWarning
from .api import estimate_covariance, rolling_covariance
from .climatology import clean_record, robust_climatology
from .compare import compare_solvers
from .eofs import EOFs, robust_eofs
from .forecasting import Backtest, Forecast, forecast_covariance, returns_from_prices
from .linalg.rank_one import rank_one_update
from .loading import load
from .result import CovarianceEstimate
from .results.diagnostics import Diagnostics
from .solvers import CVXPY, PGD, SPGD

__version__ = "0.4.0"

__all__ = [
    "CVXPY",
    "PGD",
    "SPGD",
    "Backtest",
    "ConvergenceWarning",
    "CovarianceEstimate",
    "CovrobustWarning",
    "Diagnostics",
    "EOFs",
    "Forecast",
    "clean_record",
    "compare_solvers",
    "estimate_covariance",
    "forecast_covariance",
    "load",
    "rank_one_update",
    "returns_from_prices",
    "robust_climatology",
    "robust_eofs",
    "rolling_covariance",
    "simulate",
    "solvers",
    "theory",
]


def __getattr__(name: str) -> _ModuleType:
    # The first two import large optional packages. Nothing else imports the other two.
    if name in ("sklearn", "skfolio", "plot", "diagnostics"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
