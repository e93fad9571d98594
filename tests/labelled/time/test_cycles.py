"""The samples' places in the day and the year, and that what recurs with those is kept."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from covrobust import estimate_covariance, robust_climatology, rolling_covariance
from covrobust.labelled.layout import Layout
from covrobust.labelled.reading.sample_weights import member_weightings


def seasons_of(times, rows=slice(None), sample_weight=None):
    data = xr.DataArray(np.zeros((len(times), 2)), {"time": times}, ("time", "x"))
    (weighting,) = member_weightings(Layout.of(data, ("time",), ()), sample_weight, None)
    return weighting[rows].samples().seasons


def numbered(times, *fields):
    values = ([getattr(time, field) for time in times] for field in fields)
    return [np.unique(own, return_inverse=True)[1] for own in values]


@pytest.mark.parametrize(
    ("times", "fields"),
    [
        (pd.date_range("2020-03-01 05:00", periods=48, freq="h"), ["hour"]),
        (pd.date_range("1968-05", periods=3000, freq="6h"), ["hour", "month"]),
        (pd.date_range("2020-05", periods=800)[::-1], ["month"]),
        (pd.date_range("2020-05", periods=24, freq="ME"), ["month"]),
        (pd.period_range("2020-05", periods=30, freq="M"), ["month"]),
        (pd.date_range("2020-02", periods=12, freq="QS-FEB"), ["month"]),
        (xr.date_range("0001", periods=1500, freq="12h", calendar="360_day"), ["hour", "month"]),
    ],
)
def test_places_are_the_hours_and_months_that_occur(times, fields):
    np.testing.assert_array_equal(seasons_of(times), numbered(times, *fields))


@pytest.mark.parametrize(
    "times",
    [
        np.arange(100),
        pd.date_range("2020", periods=47, freq="h"),
        pd.date_range("2020", periods=23, freq="MS"),
        pd.date_range("1950", periods=50, freq="YS"),
        pd.date_range("2020", periods=800).insert(3, pd.NaT),
        [f"01/{month:02}/{year}" for year in range(2000, 2005) for month in range(1, 13)],
    ],
)
def test_no_places_without_two_cycles_of_readable_dates(times):
    assert seasons_of(times) is None


def test_windows_and_weights_have_the_places_of_their_own_samples():
    times = pd.date_range("2020", periods=3000, freq="8h")
    np.testing.assert_array_equal(seasons_of(times, slice(4, 99)), numbered(times[4:99], "hour"))
    assert seasons_of(times, slice(4, 8)) is None
    kept = (times.hour > 0) & (times.year < 2021)
    found = seasons_of(times, sample_weight=kept)
    np.testing.assert_array_equal(found[:, kept], numbered(times[kept], "hour"))


def test_places_spread_over_other_sample_dims():
    times = xr.date_range("2000", periods=36, freq="MS", calendar="noleap")
    data = xr.DataArray(np.zeros((36, 2, 3)), {"time": times}, ("time", "member", "x"))
    (weighting,) = member_weightings(Layout.of(data, ("time", "member"), ()), None, None)
    np.testing.assert_array_equal(weighting.samples().seasons, [np.arange(72) // 2 % 12])


def irradiance():
    rng, times = np.random.default_rng(3), pd.date_range("2019-11", periods=40 * 24, freq="h")
    height = np.maximum(np.sin(2 * np.pi * (times.hour.to_numpy() - 6) / 24) - 0.5, 0)
    clearness = rng.uniform(0.2, 1, 40).repeat(24)[:, None] * rng.uniform(0.8, 1, (times.size, 4))
    noise = rng.normal(0, 0.4, clearness.shape)
    return pd.DataFrame(900 * height[:, None] * clearness + noise, times)


def test_daylight_is_not_set_aside():
    data = irradiance()
    np.testing.assert_allclose(estimate_covariance(data).std, data.std(), rtol=0.2)


def test_daylight_is_not_set_aside_in_windows():
    data = irradiance()
    found = rolling_covariance(data, window=480, step=480).std
    np.testing.assert_allclose(found, [data[:480].std(), data[480:].std()], rtol=0.2)


def test_a_snow_season_is_not_set_aside():
    rng, times = np.random.default_rng(3), pd.date_range("2001-09", periods=8 * 365)
    winter = np.maximum(1 - np.abs(np.arange(times.size) % 365 - 160) / 70, 0)
    depth = 120 * winter * rng.uniform(0.5, 1.5, 8).repeat(365)
    data = pd.DataFrame(depth[:, None] * rng.uniform(0.85, 1.15, (times.size, 4)), times)
    anomalies = data - robust_climatology(data)
    np.testing.assert_allclose(estimate_covariance(anomalies).std, anomalies.std(), rtol=0.2)
