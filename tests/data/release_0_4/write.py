"""Write this folder's files. They record release 0.4.0, so run it on that release only:

PYTHONPATH=<checkout of 0.4.0>/src:tests python tests/data/release_0_4/write.py

Use the venv of `make test-lowest`: xarray and pandas read their older pickles, but not newer ones.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from data.release_0_2.write import calendar_windows, returns, variables, write
from data.release_0_3.write import field, market
from release_members_0_4 import FOLDER, LEVELS, PORTFOLIO, read, read_backtest, read_estimators
from scipy.signal import lfilter

import covrobust
from covrobust import estimate_covariance, forecast_covariance, robust_eofs

rng = np.random.default_rng(0)


def stations():
    """Two networks of persistent series, with a shifted sensor, a spike, a gap and a real storm.

    The last five days are the new ones. They have a gap, an empty day and a gross error.
    """
    shocks = rng.normal(size=(2, 205, 6)) + rng.normal(size=(2, 205, 1))
    values = lfilter([0.5], [1, -0.7], shocks, axis=1)
    values[0, 80:120, 3] += 8
    values[:, 30, 1] += 25
    values[:, 150, 4] += 20
    values[:, -5:] *= 0.2
    values[:, -1, 0] += 1e4
    values[:, 60:64, 2] = values[:, -4, 5] = values[:, -3] = np.nan
    dates = pd.date_range("2001", periods=205)
    coords = {"network": ["east", "west"], "time": dates, "station": list("uvwxyz")}
    data = xr.DataArray(10 + values, coords, list(coords), "tas", {"units": "degC"})
    return data[:, :-5], data[:, -5:], {"batch_dims": "network", "trusted": dates[150]}


def write_result(name, result, data, new, **others):
    objects = {"result": result, "data": data, "new": new} | others
    write(name, objects, read(result, data, new), result, FOLDER)


def write_estimates():
    for make, fit in (
        (stations, estimate_covariance),
        (field, lambda data, **options: estimate_covariance(data, residual="local", **options)),
        (variables, estimate_covariance),
        (returns, calendar_windows),
    ):
        data, new, options = make()
        result = fit(data, **options)
        stored = result.to_dataset()
        assert stored.attrs["covrobust_format_version"] == 4 and result.outlier_cells.sizes["cell"]
        # Each new field differs somewhere from its default for older files.
        if make is stations:
            assert result.outlier_periods.sizes["period"] and (stored.persistence > 0).any()
            assert stored.held_out_distance.notnull().all()
        if make is field:
            assert stored.around.size and stored.size_weights.size and stored.n_links
            assert stored["median"].notnull().any() and stored.error_scale.notnull().any()
        assert stored.standardized.all() == (make is variables)
        write_result(make.__name__, result, data, new, diagnostics=result.diagnostics)


def write_eofs():
    data, new, options = stations()
    write_result("eofs", robust_eofs(data, n_modes=2, **options), data, new)


def write_forecasts():
    data, new = market()
    data.iloc[:-8, 4] = np.nan  # too few returns for a forecast of its own
    new.iloc[-1, 1] = 0.3  # only its being trusted lets this count in full
    known = {"trusted": {"asset": ["B"]}, "proxy": True}
    for name, options in (("forecast", known), ("forecast_steps", {"step": "ME", "mean": True})):
        forecast = forecast_covariance(data, **options)
        assert forecast.estimate.outlier_cells.sizes["cell"]
        updated = forecast.update(new).estimate.covariance
        write_result(name, forecast, data, new, updated=updated)

    backtest = forecast.backtest(PORTFOLIO, LEVELS, horizon=2, missing="zero")
    write("backtest", {"backtest": backtest}, read_backtest(backtest), folder=FOLDER)

    data, new = (part.iloc[:, :4] for part in (data, new))
    objects = {
        "sklearn": covrobust.sklearn.RobustCovariance().fit(data),
        "skfolio": covrobust.skfolio.ForecastCovariance().fit(data),
        "data": data,
        "new": new,
    }
    write("estimators", objects, read_estimators(objects), folder=FOLDER)


def main():
    warnings.simplefilter("ignore")
    assert covrobust.__version__ == "0.4.0"
    write_estimates()
    write_eofs()
    write_forecasts()


if __name__ == "__main__":
    main()
