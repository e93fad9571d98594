"""What release 0.4.0 added to the things that a program can read from a result, as JSON data."""

from pathlib import Path

import release_members_0_3 as earlier
import xarray as xr
from release_members_0_2 import as_entries, read_estimator
from release_members_0_2 import unpack as unpack_from
from release_members_0_3 import PORTFOLIO

from covrobust import EOFs, Forecast

FOLDER = Path(__file__).parent / "data" / "release_0_4"
BACKTEST_MEMBERS = (
    "expected_shortfall", "n_skipped", "shortfall_ratio", "shortfall_pvalue", "pinball_loss",
    "basel_zone",
)  # fmt: skip
LEVELS = [0.8, 0.9]
GROUPS = {"A": "first", "C": "second", "D": "first"}


def read(result, data, new):
    """Whatever follows from what `result` stores. The arguments are as in release 0.2.0's readers.

    Random draws are left out, since NumPy may change its streams. So are horizons over 1, whose
    paths SciPy scrambles with those streams.
    """
    found = earlier.read(result, data, new)
    if isinstance(result, Forecast):
        found |= _read_forecast(result)
    return found | _read_estimate(
        result.estimate if isinstance(result, EOFs | Forecast) else result, new
    )


def _read_estimate(result, new):
    periods = result.outlier_periods
    # JSON has no dates, and labels are recorded as text.
    found = {"outlier_periods": periods.set_coords(["start", "end"])}
    found["factor_form"] = _multiplied_out(result.factor_form())
    if isinstance(new, xr.DataArray):
        found["conditional with noise"] = result.conditional(new, noise=0.3)
    return as_entries(found) | read_diagnostics(result.diagnostics)


def _multiplied_out(form):
    """Loadings are fixed only up to a rotation."""
    return form.assign(loadings=(form.loadings**2).sum("factor_index").drop_attrs())


def read_diagnostics(diagnostics):
    found = {"diagnostics.held_out_distance": diagnostics.held_out_distance}
    return earlier.read_diagnostics(diagnostics) | as_entries(found)


def _read_forecast(forecast):
    found = {
        "value_at_risk at levels": forecast.value_at_risk(PORTFOLIO, LEVELS),
        "contributions": forecast.contributions(PORTFOLIO),
        "contributions by group": forecast.contributions(PORTFOLIO, "expected_shortfall", GROUPS),
    }
    return as_entries(found)


def read_backtest(backtest):
    found = {f"backtest.{name}": getattr(backtest, name) for name in BACKTEST_MEMBERS}
    return earlier.read_backtest(backtest) | as_entries(found)


def read_estimators(objects):
    return {
        "sklearn": read_estimator(objects["sklearn"], objects["data"]),
        "skfolio": earlier.read_estimator(objects["skfolio"]),
    }


def unpack(name, folder):
    """Copy a case's files into `folder`. Its pickled objects, and what was read from them then."""
    return unpack_from(name, folder, FOLDER)
