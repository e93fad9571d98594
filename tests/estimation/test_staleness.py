import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generated import stock_returns

from covrobust import CovrobustWarning, estimate_covariance, load, rolling_covariance


@pytest.fixture
def returns():
    return stock_returns().iloc[:, :6]


@pytest.mark.parametrize("days", [15, 120, 245])
@pytest.mark.parametrize("model", ["contamination", "heavy-tailed"])
def test_a_price_that_is_carried_forward_is_named(returns, days, model):
    returns.iloc[-days:, 2] = 0.0
    returns.iloc[-4, 2] = np.nan
    for data in (returns, returns[::-1], 1e6 * returns + 3):
        with pytest.warns(CovrobustWarning) as caught:
            estimate_covariance(data, model=model)
        message = str(caught[0].message)
        assert message.startswith("feature=BAC has stopped moving")
        assert f"{days - 1} samples from Date={returns.index[-days]:%Y-%m-%d}" in message


@pytest.mark.parametrize("chunked", [False, True])
def test_so_is_a_stuck_cell_of_a_wide_field(rng, chunked):
    values = rng.normal(size=(40, 1)) + rng.normal(size=(40, 90))
    values[25:, [4, 70]], values[27:, 9], values[:, 0] = 0.1, 0.2, np.nan
    data = xr.DataArray(values, {"time": np.arange(40)}, ("time", "x")).isel(
        time=rng.permutation(40)
    )
    with pytest.warns(CovrobustWarning, match=r"x=70 has stopped.*time=25 on. 2 more"):
        estimate_covariance(data.chunk(x=30) if chunked else data)


def test_holidays_dry_seasons_and_a_halt_of_all_features_are_no_stops(returns, rng):
    holiday, halted = returns.copy(), returns.copy()
    holiday.iloc[-7:, 2] = halted.iloc[-30:] = 0.0
    rain = rng.gamma(2.0, size=(200, 4)) * (rng.random((200, 4)) < [0.1, 0.5, 0.9, 1])
    rain[-60:, 1] = 0.0
    for data in (holiday, halted, rain, returns):
        result = estimate_covariance(data, model="heavy-tailed")
        assert not result.diagnostics.warnings and "hint" not in repr(result)


@pytest.mark.parametrize(("every", "between"), [(5, 0.0), (21, 0.0), (5, np.nan), (21, np.nan)])
def test_a_series_of_a_lower_frequency_gets_a_hint(returns, every, between, tmp_path):
    sums = returns.iloc[:, 1].rolling(every).sum()
    returns.iloc[:, 1] = sums.where(np.arange(252) % every == 1, between).fillna(between)
    result = estimate_covariance(returns, model="heavy-tailed")
    assert not result.diagnostics.warnings
    result.save(tmp_path / "result.nc")
    for summary in (repr(result), repr(load(tmp_path / "result.nc"))):
        assert "feature=AMD are followed by a new one. Values that are carried" in summary


def test_stations_are_not_said_to_be_prices(rng):
    values = rng.normal(size=(200, 1)) + rng.normal(size=(200, 5))
    values[-30:, 0], values[:, 1] = 0.5, values[::5, 1].repeat(5)
    with pytest.warns(CovrobustWarning, match="station=0 has stopped") as caught:
        result = estimate_covariance(xr.DataArray(values, dims=("time", "station")))
    said = repr(result) + str(caught[0].message)
    assert "station=1 are followed" in said
    assert not any(word in said for word in ("price", "asset", "listing"))


def test_a_late_listing_gets_none_and_labels_stay_text(returns):
    returns.iloc[:200, 0] = np.nan
    assert "hint" not in repr(estimate_covariance(returns, model="heavy-tailed"))
    returns["<b>"] = returns.iloc[:, 1].where(pd.Series(np.arange(252) % 5 == 0, returns.index), 0)
    result = rolling_covariance(returns, window=100, step=76, model="heavy-tailed")
    last = f"for Date={returns.index[-1]:%Y-%m-%d} (and 2 more fits have hints)"
    assert last in repr(result) and "feature=&lt;b&gt;" in result._repr_html_()
