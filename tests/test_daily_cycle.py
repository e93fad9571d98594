"""The climatology's daily cycle, against plain least squares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, robust_climatology

BOTH = ("annual", "daily")


def clocks(time):
    """Fractions of the day and of the year."""
    day = (time.dt.hour + time.dt.minute / 60 + time.dt.second / 3600) / 24
    return day, (time.dt.dayofyear - 1 + day) / time.dt.days_in_year


def normal(time):
    """The daily range is three times as wide in summer as in winter."""
    day, year = (np.cos(2 * np.pi * clock) for clock in clocks(time))
    return 10 - 8 * year - (4 - 2 * year) * day


def record(rng, days, freq="6h", d=3, calendar="standard"):
    count = pd.Timedelta(days=days) // pd.Timedelta(freq)
    time = xr.date_range("2001", periods=count, freq=freq, calendar=calendar)
    noise = xr.DataArray(rng.normal(size=(count, d)), {"time": time, "site": np.arange(d)})
    return noise + normal(noise.time)


def plain(data, cycle, trend=False):
    """Each time of day has a level, or four harmonics of the year."""
    day, year = (clock.values for clock in clocks(data.time))
    angles = 2 * np.pi * np.outer(year, [1, 2, 3, 4] if cycle == BOTH else [])
    annual = np.column_stack([np.ones(len(data)), np.cos(angles), np.sin(angles)])
    terms = np.hstack([annual * (day == own)[:, None] for own in np.unique(day)])
    if trend:
        terms = np.column_stack([terms, data.time.dt.year - 2001 + year])
    columns = zip(data.values.T, data.notnull().values.T, strict=True)
    means = [terms @ np.linalg.lstsq(terms[seen], x[seen])[0] for x, seen in columns]
    return data.copy(data=np.transpose(means))


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize(
    ("cycle", "days", "freq", "calendar"),
    [
        ("daily", 20, "30min", "standard"),
        ("daily", 60, "12h", "noleap"),
        (BOTH, 730, "6h", "360_day"),
    ],
)
def test_clean_data_with_gaps_gets_the_plain_fit(rng, cycle, days, freq, calendar, trend):
    data = record(rng, days, freq, calendar=calendar)
    data = data.where(rng.random(data.shape) > 0.2)
    found = robust_climatology(data, cycle=cycle, trend=trend)
    assert_allclose(found, plain(data, cycle, trend), atol=1e-4)


@pytest.mark.parametrize(("cycle", "days"), [("daily", 40), (BOTH, 730)])
@pytest.mark.parametrize("size", [12, -1e30])
def test_wild_values_count_as_gaps(rng, cycle, days, size):
    data = record(rng, days, "3h")
    wild = rng.random(data.shape) < 0.02
    found = robust_climatology(data + size * wild, cycle=cycle)
    assert rms(found - plain(data.where(~wild), cycle)) < 0.03


def test_sunshine_keeps_its_mean_and_its_nights(rng):
    data = record(rng, 730, "2h")
    day, year = (np.cos(2 * np.pi * clock) for clock in clocks(data.time))
    sun = data.copy(data=rng.uniform(0.2, 1, data.shape)) * (-0.6 * day - 0.3 * year).clip(0)
    found = robust_climatology(sun, cycle=BOTH)
    assert_allclose(found, plain(sun, BOTH).clip(0), atol=1e-6)
    assert abs(found[::12]).max() < 1e-12


@pytest.mark.parametrize(("cycle", "days", "count"), [("daily", 10, 3000), (BOTH, 730, 20_000)])
def test_samples_at_any_time_get_a_smooth_cycle(rng, cycle, days, count):
    time = pd.Timestamp("2001") + pd.to_timedelta(rng.integers(days * 86_400, size=count), "s")
    noise = xr.DataArray(0.3 * rng.normal(size=count), {"time": time})
    expected = normal(noise.time)
    assert rms(robust_climatology(expected + noise, cycle=cycle) - expected) < 0.06


def test_hours_and_seasons_without_values_are_bridged(rng):
    data = record(rng, 1095, "2h", 5)
    hour, month = data.time.dt.hour, data.time.dt.month
    data[:, 0] = data[:, 0].where(hour % 4 == 0)
    data[:, 1] = data[:, 1].where(~month.isin([6, 7]))
    data[:, 2] = data[:, 2].where((hour % 4 == 0) | (month == 3))
    data[:, 3] = data[:, 3].where(hour == 12)
    data[:, 4] = data[:, 4].where((hour == 12) | month.isin([6, 7, 8]))
    with pytest.warns(CovrobustWarning, match="site=3 has values only in 12h.*other hours"):
        found = robust_climatology(data, cycle=BOTH)
    errors = found - normal(data.time)
    assert max(rms(errors[:, k]) for k in range(3)) < 0.5
    assert rms(errors[:, 4]) < 1.5  # with no daily cycle at all, it would be 3
    assert rms(errors.where(data.notnull())) < 0.15 and np.isfinite(found).all()


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from(["3h", "25min"]), st.booleans())
def test_units_order_chunks_and_time_zones_change_nothing(seed, freq, trend):
    rng = np.random.default_rng(seed)
    data = record(rng, 100, freq)  # the clocks change in March
    data += (rng.random(data.shape) < 0.03) * rng.normal(0, 12, data.shape)
    expected = robust_climatology(data, None, "daily", trend)
    shuffled = 1e-9 * (data + 273)[rng.permutation(len(data))].chunk(time=len(data) // 2, site=2)
    lazy = robust_climatology(shuffled, None, ["daily"], trend)
    assert lazy.chunks == shuffled.chunks
    assert_allclose(1e9 * lazy.compute().sortby("time") - 273, expected, atol=1e-6)
    table = data.to_pandas().tz_localize("UTC").tz_convert("Europe/London")
    assert_allclose(robust_climatology(table, None, "daily", trend), expected)


def test_dates_that_cannot_show_a_daily_cycle_are_refused(rng):
    local_days = pd.date_range("2001", periods=800, tz="Europe/Paris")
    starts = pd.date_range("2001", periods=37, freq="MS")
    for dates, message in [
        (local_days, "several samples a day"),
        (local_days.repeat(2), "several samples a day"),
        (starts[:-1] + (starts[1:] - starts[:-1]) / 2, "several samples a day"),
        (pd.date_range("2001", periods=47, freq="h"), "cover 47 hours"),
        (pd.RangeIndex(100), "needs dates"),
    ]:
        for cycle in ("daily", BOTH):
            with pytest.raises(ValueError, match=message):
                robust_climatology(pd.Series(rng.normal(size=len(dates)), dates), cycle=cycle)
    with pytest.raises(ValueError, match="cycle must be"):
        robust_climatology(record(rng, 9), cycle=("daily", "weekly"))
    with pytest.warns(CovrobustWarning, match="only one year"):
        robust_climatology(record(rng, 9), cycle=BOTH)
