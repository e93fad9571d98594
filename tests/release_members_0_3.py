"""What release 0.3.0 added to the things that a program can read from a result, as JSON data."""

from pathlib import Path

import pandas as pd
import release_members_0_2 as earlier
from release_members_0_2 import as_entries

from covrobust import EOFs, Forecast

FOLDER = Path(__file__).parent / "data" / "release_0_3"
BACKTEST_MEMBERS = (
    "returns", "volatility", "value_at_risk", "breaches", "breach_rate", "volatility_ratio",
    "coverage_pvalue", "independence_pvalue",
)  # fmt: skip
PORTFOLIO = {"A": 0.7, "C": 0.5, "D": -0.2}


def read(result, data, new):
    """Whatever follows from what `result` stores. The arguments are as in release 0.2.0's readers.

    Random draws are left out, since NumPy may change its streams.
    """
    if isinstance(result, EOFs):
        return _read_eofs(result, data, new)
    if isinstance(result, Forecast):
        return _read_forecast(result, data, new)
    return _read_estimate(result, data, new)


def _read_estimate(result, data, new):
    # Windows would look for their own dates in a table.
    given = {"A": -0.02} if isinstance(new, pd.DataFrame) else new
    found = {
        "trust": result.trust,
        "conditional": result.conditional(given),
        "log_likelihood": result.log_likelihood(data),
        "clean within bounds": result.clean(new, bounds=(0, None)),
    }
    found = earlier.read_estimate(result, data, new) | as_entries(found)
    return found | read_diagnostics(result.diagnostics)


def read_diagnostics(diagnostics):
    found = {f"diagnostics.{name}": getattr(diagnostics, name) for name in ("n_links", "fallback")}
    return earlier.read_diagnostics(diagnostics) | as_entries(found)


def _read_eofs(eofs, data, new):
    found = {
        "project without repair": eofs.project(new, repair=False),
        "reconstruct of new samples": eofs.reconstruct(modes=1, pcs=eofs.project(new)),
        "estimate.trust": eofs.estimate.trust,
        "is rotated": "rotated" in repr(eofs),
    }
    return earlier.read_eofs(eofs, data, new) | as_entries(found)


def _read_forecast(forecast, data, new):
    found = {
        "value_at_risk": forecast.value_at_risk(PORTFOLIO),
        "expected_shortfall": forecast.expected_shortfall(PORTFOLIO),
    }
    found = _read_estimate(forecast.estimate, data, new) | as_entries(found)
    # Without a step, a backtest makes its forecasts afresh, and those may improve.
    has_step = bool(getattr(forecast.estimate.rank, "dims", ()))
    return found | (read_backtest(forecast.backtest(PORTFOLIO, 0.9)) if has_step else {})


def read_backtest(backtest):
    found = {f"backtest.{name}": getattr(backtest, name) for name in BACKTEST_MEMBERS}
    return as_entries(found | {"backtest.to_dataset": backtest.to_dataset()})


def read_estimator(fitted):
    found = {name: getattr(fitted, name) for name in ("covariance_", "location_")}
    return as_entries(found | {"forecast_": fitted.forecast_.value_at_risk(PORTFOLIO)})


def unpack(name, folder):
    """Copy a case's files into `folder`. Its pickled objects, and what was read from them then."""
    return earlier.unpack(name, folder, FOLDER)
