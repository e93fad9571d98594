"""Write this folder's files. They record release 0.3.0, so run it on that release only:

PYTHONPATH=<checkout of 0.3.0>/src:tests python tests/data/release_0_3/write.py

Use the venv of `make test-lowest`: xarray and pandas read their older pickles, but not newer ones.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from data.release_0_2.write import calendar_windows, grids, members, returns, variables, write
from release_members_0_3 import FOLDER, PORTFOLIO, read, read_estimator

import covrobust
from covrobust import estimate_covariance, forecast_covariance, robust_eofs

rng = np.random.default_rng(0)


def field():
    """Neighbours are alike. Faults run from slight to gross, so that some are partly trusted.

    It has a land cell, a constant cell, a gap and an empty month, in a model's calendar. The last
    three samples are the new ones.
    """
    values = rng.normal(size=(63, 4, 4)).cumsum(axis=1).cumsum(axis=2)
    values[[5, 15, 25, 35]] += np.reshape([2, 4, 8, 60], (4, 1, 1)) * rng.normal(size=(4, 4, 4))
    values[np.arange(8, 56, 8), [1, 2, 3] * 2, [1, 2, 3, 3, 1, 2]] += [8, 12, 16, 24, 40, 300]
    values[-3:] *= 0.2
    values[-1, 2, 2] += 1e4
    values[:, 0, 1] = -9.0
    values[:, 0, 0] = values[20] = values[9, 3, 3] = values[-2, 3, 2] = np.nan
    coords = {
        "time": xr.date_range("2001", periods=63, freq="MS", calendar="noleap"),
        "lat": ("lat", [0.0, 10.0, 20.0, 30.0], {"units": "degrees_north"}),
        "lon": [10.0, 20.0, 30.0, 40.0],
    }
    data = xr.DataArray(280 + values, coords, list(coords), "tas", {"units": "K"})
    return data[:-3], data[-3:], {"weights": "coslat"}


def market():
    """A crash, a split, a holiday, a late listing and a delisting; then three calm days."""
    values = 0.007 * (rng.normal(size=(103, 1)) + rng.normal(size=(103, 6)))
    values[85] -= 0.04
    values[60, 0] = -0.5
    values[70, 2] = values[:72, 4] = values[80:, 5] = np.nan
    dates = pd.bdate_range("2020", periods=103, name="Date")
    data = pd.DataFrame(values, dates, pd.Index(list("ABCDEF"), name="asset"))
    return data[:-3], data[-3:]


def write_result(name, result, data, new, **others):
    objects = {"result": result, "data": data, "new": new} | others
    write(name, objects, read(result, data, new), result, FOLDER)


def write_estimates():
    for make, fit, residual in (
        (field, estimate_covariance, "local"),
        (members, estimate_covariance, "local"),
        (variables, estimate_covariance, "local"),
        (returns, calendar_windows, "shrunk"),
    ):
        data, new, options = make()
        result = fit(data, residual=residual, **options)
        assert result.to_dataset().attrs["covrobust_format_version"] == 3
        assert result.outlier_cells.sizes["cell"] and result.is_outlier.any()
        assert residual != "local" or np.any(result.diagnostics.n_links)
        if make is field:  # the defaults for older files give only 0 and 1
            for trust in (result.trust, result.outlier_cells.trust):
                assert ((trust > 0.01) & (trust < 0.99)).any()
        write_result(make.__name__, result, data, new, diagnostics=result.diagnostics)


def write_eofs():
    for make, is_rotated in ((field, False), (members, True), (grids, True)):
        data, new, options = make()
        eofs = robust_eofs(data, n_modes=2, **options)
        write_result(f"eofs_{make.__name__}", eofs.rotate() if is_rotated else eofs, data, new)


def write_forecasts():
    data, new = market()
    options = {"volatility_halflife": "20D", "correlation_halflife": 40, "mean": True}
    for name, given in (("forecast", {}), ("forecast_steps", options | {"step": "ME"})):
        forecast = forecast_covariance(data, **given)
        assert forecast.estimate.outlier_cells.sizes["cell"]
        others = {"updated": forecast.update(new).estimate.covariance}
        if "step" in given:
            others["backtest"] = forecast.backtest(PORTFOLIO, 0.9)
        write_result(name, forecast, data, new, **others)

    fitted, waiting = (
        covrobust.skfolio.ForecastCovariance(**options).partial_fit(part)
        for part in (data, data[:10])
    )
    objects = {"fitted": fitted, "waiting": waiting, "data": data, "new": new}
    write("estimators", objects, read_estimator(fitted), folder=FOLDER)


def main():
    warnings.simplefilter("ignore")
    assert covrobust.__version__ == "0.3.0"
    write_estimates()
    write_eofs()
    write_forecasts()


if __name__ == "__main__":
    main()
