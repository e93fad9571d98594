"""What release 0.4.0 saved or pickled opens whole, and gives the numbers that it gave then."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from release_members import as_data, assert_as_recorded
from release_members_0_4 import read, read_backtest, read_diagnostics, read_estimators, unpack

from covrobust import Backtest, CovarianceEstimate, Diagnostics, EOFs, Forecast, load

pytestmark = pytest.mark.filterwarnings(
    "ignore::covrobust.CovrobustWarning", "ignore:Trying to unpickle estimator"
)
ESTIMATES = ("stations", "field", "variables", "returns")
FORECASTS = ("forecast", "forecast_steps")
KINDS = {
    **dict.fromkeys(ESTIMATES, CovarianceEstimate),
    **dict.fromkeys(FORECASTS, Forecast),
    "eofs": EOFs,
}
FILES = ("result.nc", "result.zarr", "objects.pickle")
# The same factors, multiplied out by another BLAS or in another order.
ROUNDING = 1e-10
# A later release may learn a little differently from the new rows.
RELEARNT = 0.02


def opened(name, file, folder):
    objects, recorded = unpack(name, folder)
    result = objects["result"] if file == "objects.pickle" else load(folder / file)
    return result, objects, recorded


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("file", FILES)
def test_a_result_is_unchanged_and_loses_nothing_when_saved_again(tmp_path, name, file):
    result, objects, recorded = opened(name, file, tmp_path)
    assert isinstance(result, KINDS[name])
    assert_as_recorded(read(result, objects["data"], objects["new"]), recorded, ROUNDING)

    # This also covers what no member shows, such as the state from which a forecast goes on.
    result.save(tmp_path / "again.nc")
    then, now = (xr.load_dataset(tmp_path / path) for path in ("result.nc", "again.nc"))
    assert then.attrs["covrobust_format_version"] == 4
    for variable, stored in then.items():
        if stored.dtype.kind == "f":
            size = np.abs(stored.values[np.isfinite(stored.values)]).max(initial=0.0)
            assert_allclose(now[variable], stored, 0, ROUNDING * size, err_msg=variable)
        else:
            assert_array_equal(now[variable], stored, err_msg=variable)
    if name in FORECASTS:
        then, now = (json.loads(part.attrs["covrobust_forecast"]) for part in (then, now))
        assert now["options"].pop("limits").items() >= then["options"].pop("limits").items()
        assert now["options"].items() >= then["options"].items()
        assert (now["n_rows"], now["n_stale"]) == (then["n_rows"], then["n_stale"])


@pytest.mark.parametrize("name", FORECASTS)
@pytest.mark.parametrize("file", FILES)
def test_a_forecast_goes_on_with_its_trusted_assets_and_proxies(tmp_path, name, file):
    forecast, objects, _ = opened(name, file, tmp_path)
    updated = forecast.update(objects["new"]).estimate.covariance
    assert_as_recorded({name: as_data(updated)}, {name: as_data(objects["updated"])}, RELEARNT)


@pytest.mark.parametrize("name", ESTIMATES)
def test_pickled_diagnostics_are_unchanged(tmp_path, name):
    objects, recorded = unpack(name, tmp_path)
    assert isinstance(objects["diagnostics"], Diagnostics)
    found = read_diagnostics(objects["diagnostics"])
    assert_as_recorded(found, {member: recorded[member] for member in found}, ROUNDING)


def test_a_pickled_backtest_is_unchanged(tmp_path):
    objects, recorded = unpack("backtest", tmp_path)
    backtest = objects["backtest"]
    assert isinstance(backtest, Backtest) and "80%" in repr(backtest) and "90%" in repr(backtest)
    assert_as_recorded(read_backtest(backtest), recorded, ROUNDING)
    assert backtest.plot().has_data()
    plt.close("all")


def test_pickled_estimators_are_unchanged_and_can_go_on(tmp_path):
    objects, recorded = unpack("estimators", tmp_path)
    found = read_estimators(objects)
    for name in ("sklearn", "skfolio"):
        assert_as_recorded(found[name], recorded[name], ROUNDING)
    went_on = objects["skfolio"].partial_fit(objects["new"]).forecast_
    assert went_on.estimate.trust.size == len(objects["data"]) + len(objects["new"])
