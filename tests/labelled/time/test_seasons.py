"""The climatology under every way of stamping dates."""

import cftime
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, robust_climatology, rolling_covariance

STARTS = pd.date_range("1991", periods=360, freq="MS")
MIDDLES, NEXT_STARTS = STARTS + pd.Timedelta(days=14), STARTS.shift(1)
ENDS, EARLY = NEXT_STARTS - pd.Timedelta(days=1), STARTS.year < 2006
MONTHLY = {
    "London's starts in UTC": STARTS.tz_localize("Europe/London").tz_convert("UTC"),
    "UTC's starts in the Azores": STARTS.tz_localize("UTC").tz_convert("Atlantic/Azores"),
    "steps of 30.44 days": pd.date_range("1991", periods=360, freq=pd.Timedelta(days=30.44)),
    "last business days": pd.date_range("1991", periods=360, freq="BME"),
    "first Mondays": pd.date_range("1991", periods=360, freq="WOM-1MON"),
    "starts, then middles": STARTS.where(EARLY, MIDDLES),
    "starts, then ends": STARTS.where(EARLY, ENDS),
    "ends, then middles": ENDS.where(EARLY, MIDDLES),
    "next starts, then middles": NEXT_STARTS.where(EARLY, MIDDLES),
    "middles, then next starts": MIDDLES.where(EARLY, NEXT_STARTS),
    "next starts, then ends": NEXT_STARTS.where(EARLY, ENDS),
    "steps of 30.42 days without leap years": cftime.num2date(
        np.arange(360) * 365 / 12, "days since 1991-01-01", "noleap"
    ),
}
if KNOWS_TAI := "tai" in cftime._cftime._calendars:
    MONTHLY["atomic time"] = [cftime.datetime(x.year, x.month, 15, calendar="tai") for x in STARTS]


@pytest.mark.parametrize("name", MONTHLY)
@pytest.mark.parametrize("kept", ["all", "some", "quarters"])
def test_monthly_values_get_their_months_mean(rng, name, kept):
    months = np.arange(360) % 12
    values = pd.Series(10 * rng.normal(size=12)[months] + rng.uniform(size=360), MONTHLY[name])
    is_kept = (rng.random(360) < 0.8) | (abs(np.arange(360) - 180) < 2)
    rows = np.flatnonzero({"all": months >= 0, "some": is_kept, "quarters": months % 3 == 0}[kept])
    values = values.iloc[rows := rng.permutation(rows)]
    assert_allclose(robust_climatology(values), values.groupby(months[rows]).transform("mean"))


@pytest.mark.parametrize(
    "dates",
    [
        *(pd.date_range("1995", periods=240, freq=f"{days}D") for days in (28, 30, 35, 45)),
        MIDDLES[:300].append(pd.date_range("2016", periods=200)),
        STARTS + pd.to_timedelta(np.random.default_rng(0).integers(28, size=360), "D"),
        STARTS.union(MIDDLES),
    ],
)
def test_readings_all_over_the_month_get_the_cycle_of_their_day(rng, dates):
    truth = -12 * np.cos(2 * np.pi * dates.day_of_year.values / 365.25)
    found = robust_climatology(pd.Series(truth + rng.normal(0, 0.3, dates.size), dates))
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.12


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize("has_year_zero", [False, True])
def test_a_trend_runs_straight_through_the_year_zero(has_year_zero):
    units = "days since 0001-01-01"
    dates = cftime.num2date(np.arange(-2000, 2000, 10), units, "julian", True, False, has_year_zero)
    line = xr.DataArray(np.arange(400.0), {"time": dates})
    assert_allclose(robust_climatology(line, trend=True), line, atol=0.1)


@pytest.mark.skipif(not KNOWS_TAI, reason="older cftime has no such calendar")
def test_windows_follow_the_months_of_atomic_time(rng):
    data = xr.DataArray(
        rng.normal(size=(36, 2)), {"time": MONTHLY["atomic time"][:36], "x": [0, 1]}
    )
    ends = rolling_covariance(data, window="12ME", step="YE").rank.time.values
    assert [(end.year, end.month) for end in ends] == [(1991, 12), (1992, 12), (1993, 12)]


@pytest.mark.parametrize("freq", ["MS", "5D"])
def test_one_season_is_not_extrapolated_in_silence(rng, freq):
    time = pd.date_range("1991", "2001", freq=freq)
    data = xr.DataArray(rng.normal(size=(3, time.size)), {"site": list("abc"), "time": time})
    is_summer = data.time.dt.month.isin([6, 7, 8])
    data = data.where(is_summer | (data.site == "a"))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
        lazy = robust_climatology(data.chunk(site=1, time=50))
    message = "site=b has values only in Jun, Jul, Aug, .* 1 more. Keep only the dates"
    for call in (lambda: robust_climatology(data), lazy.compute):
        with pytest.warns(CovrobustWarning, match=message) as caught:
            call()
        assert len(caught) == 1
    robust_climatology(data[:, is_summer])
    robust_climatology(data, cycle=None)
