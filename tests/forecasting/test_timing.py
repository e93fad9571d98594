"""Rows that are not equal periods get a warning, and ordinary ones none."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import panel
from skfolio.datasets import load_sp500_dataset

from covrobust import CovrobustWarning, forecast_covariance

pytestmark = pytest.mark.filterwarnings("error::covrobust.CovrobustWarning")


@pytest.mark.parametrize("period", ["M", "W"])
@pytest.mark.parametrize("carried", [False, True])
def test_an_asset_of_a_lower_frequency_warns(period, carried):
    returns = panel(200, 3)
    periods = returns.index.to_period(period)
    rare = returns.a1.groupby(periods).transform("sum").mask(periods.duplicated(keep="last"))
    with pytest.warns(CovrobustWarning, match="a1 has a new return in only.*lowest frequency"):
        forecast_covariance(returns.assign(a1=rare.ffill() if carried else rare))


def test_columns_stamped_at_different_hours_warn_and_the_remedy_works():
    daily = panel(100, 2)
    returns = pd.concat([daily.a0.shift(freq="16h"), daily.a1.shift(freq="17h")], axis=1, sort=True)
    with pytest.warns(CovrobustWarning, match="a0 and feature=a1 both have a return in only 0"):
        forecast_covariance(returns)
    mended = forecast_covariance(returns.groupby(returns.index.date).first())
    np.testing.assert_array_equal(mended.estimate.std, forecast_covariance(daily).estimate.std)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("hours", [7, 24])
def test_opening_bars_warn_and_even_bars_do_not(d, hours):
    days = pd.date_range("2020", periods=30)
    stamps = [day + pd.Timedelta(hours=hour) for day in days for hour in range(hours)]
    returns = panel(len(stamps), d).set_axis(stamps)
    forecast_covariance(returns)
    returns.iloc[::hours] *= 4
    with pytest.warns(CovrobustWarning, match="one time of day, as at time=2020-01-30\\."):
        forecast_covariance(returns)


@pytest.mark.parametrize(("freq", "missing"), [("B", 88), ("W", 17), ("ME", 3)])
def test_months_without_rows_warn(freq, missing):
    returns = panel(40 + missing + 100, 3, freq=freq)
    forecast, later = forecast_covariance(returns[:40]), returns[40 + missing :]
    dates = (f"time={date:%Y-%m-%d}" for date in (returns.index[39], later.index[0]))
    message = "no returns in the .* days between {} and {}".format(*dates)
    empty = returns[40 : 40 + missing] * np.nan
    for new in (later[:1], later, pd.concat([empty, later[:1]])):
        with pytest.warns(CovrobustWarning, match=message):
            forecast.update(new)
    forecast.update(returns[41:])


def test_holidays_weekends_listings_and_scattered_gaps_are_quiet(rng):
    forecast_covariance(load_sp500_dataset().pct_change().loc["2001":"2001-10"])
    returns = panel(200, 4, freq="D").assign(cash=np.repeat(np.linspace(1e-4, 2e-4, 10), 20))
    returns.loc[returns.index.day_of_week > 4, "a0"] = returns.iloc[:170, 1] = np.nan
    returns.iloc[150:, 2] = returns.iloc[rng.random(200) < 0.5, 3] = np.nan
    forecast_covariance(returns)


@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_past_weights_without_a_step_warn(measure):
    returns = panel(40, 3)
    weights, risk = returns * 0 + 1, getattr(forecast_covariance(returns), measure)
    books = xr.DataArray(weights, dims=("date", "feature")).expand_dims(book=2)
    for dated in (weights, weights[-5:], weights.rename_axis(index="held"), books):
        with pytest.warns(CovrobustWarning, match="only the latest forecast.*step=1") as caught:
            risk(dated)
        assert caught[0].filename == __file__
    with pytest.warns(CovrobustWarning, match="only the latest forecast"):
        getattr(forecast_covariance(returns.to_numpy()), measure)(weights.to_numpy())
    for quiet in (weights[-1:], weights.shift(40, freq="B"), weights[:3].set_axis(list("xyz"))):
        np.testing.assert_allclose(risk(quiet), risk(weights.iloc[-1]))
    getattr(forecast_covariance(returns, step=1), measure)(weights)


def test_a_step_at_the_months_starts_warns():
    with pytest.warns(CovrobustWarning, match='use step="ME"'):
        forecast_covariance(panel(60), step="MS")
