"""The robust climatology against plain means, its laws, and the summary's hint."""

import dask
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covrobust import (
    CovrobustWarning,
    estimate_covariance,
    robust_climatology,
    robust_eofs,
    rolling_covariance,
)


def record(rng, years=20, d=6, freq="MS", calendar="standard"):
    """A seasonal cycle of amplitude 8 about 10, and noise of variance 1."""
    time = xr.date_range("1981", str(1981 + years), freq=freq, calendar=calendar, inclusive="left")
    data = xr.DataArray(rng.normal(size=(time.size, d)), {"time": time, "site": np.arange(d)})
    return data + 10 - 8 * np.cos(2 * np.pi * phases(data))


def phases(data):
    return (data.time.dt.dayofyear - 1) / data.time.dt.days_in_year


def plain(data, trend=False):
    """Least squares on each month's indicator, or on four harmonics if the data is daily."""
    terms = np.eye(12)[data.time.dt.month - 1]
    if (data.time.dt.day > 1).any():
        angles = 2 * np.pi * np.outer(phases(data), [1, 2, 3, 4])
        terms = np.column_stack([np.ones(len(data)), np.cos(angles), np.sin(angles)])
    if trend:
        terms = np.column_stack([terms, data.time.dt.year + phases(data)])
    columns = zip(data.values.T, data.notnull().values.T, strict=True)
    means = [terms @ np.linalg.lstsq(terms[seen], x[seen])[0] for x, seen in columns]
    return data.copy(data=np.transpose(means))


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize(
    ("freq", "calendar", "years"),
    [("MS", "standard", 20), ("MS", "360_day", 9), ("D", "standard", 5), ("5D", "noleap", 5)],
)
def test_clean_data_with_gaps_gets_the_plain_fit(rng, freq, calendar, years, trend):
    data = record(rng, years, 4, freq, calendar)
    data = (data + trend * 0.3 * data.time.dt.year).where(rng.random(data.shape) > 0.2)
    assert_allclose(robust_climatology(data, trend=trend), plain(data, trend), atol=1e-5)


@pytest.mark.parametrize("size", [12, -1e3, 1e36, np.inf])
@pytest.mark.parametrize(("freq", "years", "trend"), [("MS", 30, 0), ("MS", 6, 1), ("D", 3, 1)])
def test_wild_values_count_as_gaps(rng, freq, years, trend, size):
    data = record(rng, years, 40, freq)
    data = data + trend * 3 * (data.time.dt.year + phases(data))
    wild = rng.random(data.shape) < 0.02
    found = robust_climatology(data + np.where(wild, size, 0), trend=bool(trend))
    assert rms(found - plain(data.where(~wild), trend)) < 0.05


def test_a_year_in_other_units_and_two_errors_in_three_years_are_outvoted(rng):
    data = record(rng, 10) + 273
    wrong = data.time.dt.year == 1985
    assert_allclose(robust_climatology(data - 273 * wrong), plain(data.where(~wrong)))
    short = record(rng, 3)
    short[[4, 16], 0] = [500, 520]
    assert_allclose(robust_climatology(short)[4, 0], short[28, 0])
    short = record(rng, 4)
    short[[0, 12, 25], 0] += 1000  # two Januaries of four, and a February
    assert abs(robust_climatology(short) - plain(short.where(short < 500))).max() < 1


@pytest.mark.parametrize(("wet", "rounding"), [(0.6, 0), (0.1, 1e-6), (0.01, 0)])
def test_rain_keeps_its_mean_and_never_falls_below_zero(rng, wet, rounding):
    data = record(rng, 10, 10, "D")
    chance = wet * (1 + np.cos(2 * np.pi * phases(data).values[:, None])) ** 2 / 2
    rain = data.copy(data=rng.gamma(0.6, size=data.shape) * (rng.random(data.shape) < chance))
    rain += rounding * rng.integers(3, size=data.shape)
    found = robust_climatology(rain)
    assert (found.mean("time") > 0.99 * rain.mean("time")).all() and found.min() >= 0
    assert rms(found - plain(rain)) < 0.05 * rms(rain - plain(rain))
    coded = rng.random(data.shape) < 0.4
    assert_allclose(
        robust_climatology(rain.where(~coded, -999)), robust_climatology(rain.where(~coded))
    )


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize(("freq", "years"), [("MS", 30), ("D", 3)])
@pytest.mark.parametrize(
    ("rate", "noise"), [(0.02, 0), (0.05, 0), (0.3, 0), (2, 0), (0.3, 1e-3), (0.3, 1e-9)]
)
def test_counts_keep_their_mean_in_any_units_and_lose_their_errors(
    rng, rate, noise, freq, years, trend
):
    data = record(rng, years, 8, freq)
    counts = data.copy(data=rng.poisson(rate, data.shape) + noise * rng.normal(size=data.shape))
    found = (robust_climatology(0.1 * counts + 273, trend=trend) - 273) / 0.1
    assert_allclose(found.mean(), counts.mean(), rtol=0.03)
    wild = (data.time == data.time[100]).values[:, None]
    found = robust_climatology(counts + 500 * wild, trend=trend)
    assert_allclose(found.mean(), counts.mean(), rtol=0.03)


@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("codes", [[-888], [1234.5], [-999, -888], [-777, 8888]])
def test_any_recurring_code_counts_as_a_gap(rng, codes, share):
    data = record(rng, 30, 4)
    data[:, 1] = rng.gamma(2, 20, 360).round()
    data[:, 2], data[:, 3] = rng.poisson(0.3, 360), 0.0
    kept = rng.random(data.shape) > share
    coded = data.where(kept, rng.choice(codes, data.shape))
    found = robust_climatology(coded)
    errors = (found - plain(data.where(kept))) / data.std("time")
    assert abs(errors[:, :3]).max() < 0.1 and (found[:, 3] == 0).all()
    assert_allclose(robust_climatology(coded.chunk(site=1)), found, atol=1e-9)
    assert_allclose(robust_climatology(coded[:, :3]), robust_climatology(data.where(kept)[:, :3]))


def test_a_real_bound_that_recurs_is_no_code(rng):
    data = record(rng, 10, 3)
    summer, noise = data.time.dt.month.isin([6, 7, 8]).values, rng.random(120)
    data[:, 0] = np.where(summer, 1000 + noise, 0)  # polar daylight
    data[:, 1] = np.where(summer, 60 * noise, 100)  # sea ice
    data[:, 2], data[[6, 18, 30], 2] = -1.8, [0.5, 0.51, 0.52]  # water that rarely thaws
    assert_allclose(robust_climatology(data), plain(data), atol=1e-9)


def test_constant_masked_and_noiseless_features(rng):
    data = record(rng, 5)
    data[:, 0], data[:, 1], data[:, 2], data[:, 3] = np.nan, 0.1, 0.1, data.time.dt.month
    expected = data[:, :4].copy()
    data[7, 2:4] = 1e5
    data[:, 4] = data[:, 4].where(data.time == data.time[9])
    with pytest.warns(CovrobustWarning, match="site=4 has values only in Oct"):
        found = robust_climatology(data)
    assert (found[:, 1] == 0.1).all()
    assert_allclose(found[:, :4], expected)
    assert_allclose(found[:, 4], data[9, 4])
    assert robust_climatology(data[:, :1]).isnull().all()
    assert not np.isfinite(robust_climatology(data[:, :1].fillna(np.inf))).any()


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("freq", ["MS", "5D"])
def test_stations_with_a_handful_of_values_get_a_mean_near_them(rng, freq, trend):
    data = record(rng, 4, 60, freq)
    data = data.where(rng.random(data.shape).argsort(axis=0) <= np.arange(60) // 4)
    data[:, 0], data[[0, 12 if freq == "MS" else 73], 0] = np.nan, [1.0, 2.0]
    with pytest.warns(CovrobustWarning, match="extrapolated"):
        found = robust_climatology(data, trend=trend)
    assert np.isfinite(found).all() and rms(found - data) < 1
    assert_allclose((data - found)[:, 0].mean(), 0, atol=1e-6)


@pytest.mark.parametrize("freq", ["MS", "D"])
def test_months_without_values_are_bridged(rng, freq):
    data = record(rng, freq=freq)
    found = robust_climatology(data.where(~data.time.dt.month.isin([6, 7])))
    assert abs(found - plain(data)).max() < 1
    summer = data[data.time.dt.month.isin([6, 7, 8])]
    assert rms(robust_climatology(summer) - plain(data)) < 0.1


def test_new_dates_get_the_base_periods_cycle_and_a_trend_that_levels_off(rng):
    data = record(rng, 40)
    data = data + 0.2 * (data.time.dt.year - 1981)
    base = data.where(data.time.dt.year < 1991)
    assert_allclose(robust_climatology(base), plain(base))
    found = robust_climatology(base, trend=True)
    assert_allclose(found[:230], plain(base, True)[:230], atol=1e-5)
    assert_allclose(found[-12:], found[240:252])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["MS", "10D"]), st.booleans(), st.integers(3, 12))
def test_units_order_and_chunks_change_nothing(seed, freq, trend, years):
    rng = np.random.default_rng(seed)
    data = record(rng, years, 8, freq)
    data += (rng.random(data.shape) < 0.03) * rng.normal(0, 12, data.shape)
    data = data.where(rng.random(data.shape) > 0.1)
    expected = robust_climatology(data, trend=trend)
    scale = rng.choice([-1, 1], 8) * 10 ** rng.uniform(-30, 30, 8)
    found = robust_climatology((data + 273) * scale, trend=trend) / scale - 273
    assert_allclose(found, expected, atol=1e-6)
    shuffled = data[rng.permutation(len(data)), ::-1].T.chunk(time=17, site=3)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
        lazy = robust_climatology(shuffled, trend=trend)
    assert lazy.chunks == shuffled.chunks
    assert_allclose(lazy.compute().T.reindex_like(data), expected, atol=1e-9)


@pytest.mark.parametrize("years", [4, 30])
def test_a_value_loses_its_say_without_a_jump(rng, years):
    data = record(rng, years, 3)

    def mean_at(offset):
        return robust_climatology(data + offset * (np.arange(data.size) == 0).reshape(-1, 3))[0, 0]

    low, high = 0.0, 200.0
    at_low, at_high = mean_at(low), mean_at(high)
    assert_allclose(at_high, data[12::12, 0].mean())
    for _ in range(25):  # into the half in which the mean falls more
        at_middle = mean_at(middle := (low + high) / 2)
        if at_low - at_middle > at_middle - at_high:
            high, at_high = middle, at_middle
        else:
            low, at_low = middle, at_middle
    assert 0 < at_low - at_high < 1e-4


def test_tables_come_back_as_they_were_given(rng):
    data = record(rng)
    frame, expected = data.to_pandas().rename(columns=str), plain(data).values
    for table in (
        frame,
        frame.to_period("M"),
        frame.tz_localize("Asia/Tokyo").rename_axis("date"),
        frame.set_axis(frame.index.strftime("%Y-%m")),
    ):
        before = table.copy()
        wanted = pd.DataFrame(expected, table.index, table.columns)
        pd.testing.assert_frame_equal(robust_climatology(table), wanted)
        pd.testing.assert_series_equal(robust_climatology(table["2"]), wanted["2"])
        pd.testing.assert_frame_equal(table, before)
    assert_allclose(robust_climatology(frame.stack()[::-1]), expected.ravel()[::-1])
    assert_allclose(robust_climatology(pl.from_pandas(frame.reset_index())).drop("time"), expected)
    assert robust_climatology(frame.astype(int)).dtypes.eq(float).all()
    line = np.polyval(np.polyfit(np.arange(240), data[:, 0], 1), np.arange(240))
    assert_allclose(robust_climatology(data.values, cycle=None, trend=True)[:, 0], line)


def test_datasets_members_and_quantities_keep_their_labels(rng):
    data = record(rng).assign_attrs(units="K")
    members = xr.concat([data, data + 2], "member")
    assert_allclose(robust_climatology(members), [plain(data), plain(data) + 2])
    assert_allclose(robust_climatology(members.chunk(), ("member", "time"))[0], plain(data) + 1)
    dataset = xr.Dataset({"a": members, "b": data[:, 0].astype("f4").variable, "area": data.site})
    with pytest.warns(CovrobustWarning, match="leaves out area"):
        found = robust_climatology(dataset)
    xr.testing.assert_allclose(found.b, plain(data)[:, 0].drop_vars("site"))
    assert (list(found), found.a.units, found.b.dtype) == (["a", "b"], "K", "f4")
    quantity = data.copy(data=pint.UnitRegistry().Quantity(data.values, "degC"))
    found = robust_climatology(quantity).data
    assert found.units == quantity.data.units
    assert_allclose(found.magnitude, plain(data))


def test_bad_input_is_named(rng):
    data = record(rng)
    for arguments, message in [
        ((data.values,), "needs dates.*cycle=None"),
        ((data[:0],), "no samples"),
        ((data, None, "monthly"), "cycle must be"),
        ((data, None, "annual", "linear"), "trend must be"),
        ((xr.Dataset(coords=data.coords),), "no numeric variable"),
    ]:
        with pytest.raises(ValueError, match=message):
            robust_climatology(*arguments)
    with pytest.warns(CovrobustWarning, match="only one year"):
        assert_allclose(robust_climatology(data[:12], trend=True), data[:12], atol=1e-5)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize(("freq", "years"), [("MS", 20), ("D", 3)])
def test_the_summary_tells_of_a_cycle_that_was_left_in(rng, freq, years):
    data = record(rng, years, freq=freq)
    data[5, 1] = 1e6
    rolled = rolling_covariance(data, window=len(data) - 3, step=3)
    for result in (estimate_covariance(data.chunk()), robust_eofs(data, n_modes=2), rolled):
        assert "seasonal cycle holds about 9" in repr(result)
    mean = robust_climatology(data)
    walk = data.copy(data=rng.normal(size=data.shape).cumsum(axis=0))
    for other in (data - mean, data - 0.9 * mean, walk, data.values, data[: len(data) // years]):
        assert "seasonal" not in repr(estimate_covariance(other))
