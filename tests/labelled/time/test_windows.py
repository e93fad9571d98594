import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import CovrobustWarning, estimate_covariance, rolling_covariance

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
PLAIN = {"lambda1": 0.0, "lambda2": 1e6, "refit": False}


@pytest.fixture
def returns(rng):
    dates = pd.bdate_range("2020-01-06", periods=130, name="Date").delete([20, 21, 22, 70])
    return pd.DataFrame(rng.normal(size=(126, 1)) + rng.normal(size=(126, 3)), dates, list("abc"))


def ends(result):
    return result.rank.to_series().index


def lengths(result):
    return result.outlier_score.notnull().sum("window").values


def test_time_stands_for_the_one_dated_dim(returns):
    for data in (returns, xr.DataArray(returns, dims=("Date", "asset"))):
        assert ends(rolling_covariance(data, "time", 100, 13)).equals(returns.index[99::13])
    assert estimate_covariance(returns, "time").is_outlier.dims == ("Date",)


def test_a_window_in_the_place_of_the_dim_is_explained(returns):
    for arguments in ((60,), (60, 21)):
        with pytest.raises(TypeError, match=r"rolling_covariance\(data, window=60\)"):
            rolling_covariance(returns, *arguments)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y"])
def test_text_dates_are_ordered_as_dates(returns, form):
    returns = returns.shift(-70, freq="D")  # across a new year
    text = returns.set_axis(returns.index.strftime(form))
    for window, step in ((100, 13), ("90D", "ME")):
        found, expected = (rolling_covariance(x, None, window, step) for x in (text, returns))
        assert_array_equal(found.covariance, expected.covariance)
        assert list(ends(found)) == list(ends(expected).strftime(form))
    with pytest.raises(ValueError, match=r"look ahead.*text.*to_datetime"):
        rolling_covariance(text.sort_index(), window=100)


def test_ambiguous_text_dates_are_refused(returns):
    dates = pd.date_range("2010", periods=126, freq="MS").strftime("%d/%m/%Y")
    for data in (returns.set_axis(dates), returns.set_axis(dates).sort_index()):
        with pytest.raises(ValueError, match=r"ambiguous: '01/02/2010' may be"):
            rolling_covariance(data, window=100)


def test_dates_that_are_no_index_must_ascend_too(returns):
    data = xr.DataArray(returns.values, {"day": ("time", returns.index[::-1])}, ("time", "asset"))
    with pytest.raises(ValueError, match=r"look ahead.*sortby\('day'\)"):
        rolling_covariance(data, "time", 100)


@pytest.mark.parametrize("window", [30, "45D", datetime.timedelta(45), "expanding"])
@pytest.mark.parametrize("step", [9, "ME"])
def test_windows_are_those_of_pandas(returns, window, step):
    result = rolling_covariance(returns, window=window, step=step, **PLAIN)
    rolling = returns.expanding() if window == "expanding" else returns.rolling(window)
    assert_allclose(result.low_rank, rolling.cov().loc[ends(result)].values.reshape(-1, 3, 3))
    assert_array_equal(lengths(result), rolling.count().loc[ends(result), "a"])


def test_the_first_window_is_the_first_that_is_full(field):
    daily = field.assign_coords(time=pd.date_range("2020", periods=48))
    assert_array_equal(lengths(rolling_covariance(daily, window="40D")), [40] * 9)
    assert_array_equal(lengths(rolling_covariance(field, window="365D", step=12)), [12] * 4)
    assert_array_equal(lengths(rolling_covariance(field, window="expanding", step=20)), [20, 40])
    assert_array_equal(lengths(rolling_covariance(field[:4], window="expanding")), [2, 3, 4])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("step", ["ME", "QE", "W-WED", "BME", pd.offsets.MonthEnd()])
def test_calendar_steps_end_on_each_periods_last_sample(returns, step, zone):
    data = returns.tz_localize(zone)
    last = data.index.to_series().resample(step).last().dropna()
    found = ends(rolling_covariance(data, window=30, step=step, **PLAIN))
    assert list(found) == list(last[last >= data.index[29]])


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_model_calendars_step_by_their_own_months(returns, calendar):
    time = xr.date_range("0850-01-01 12:00", periods=126, calendar=calendar, use_cftime=True)
    data = xr.DataArray(returns.values, {"time": time}, ("time", "asset"))
    result = rolling_covariance(data, window="40D", step="ME")
    assert list(ends(result)) == [t for t in time[39:] if t.day == t.daysinmonth or t == time[-1]]
    assert set(lengths(result)) == {40}


def test_steps_count_from_either_end(returns):
    def found(step, anchor, data=returns):
        return ends(rolling_covariance(data, window=30, step=step, anchor=anchor, **PLAIN))

    assert found(25, "start").equals(returns.index[[29, 54, 79, 104]])
    assert found(25, "end").equals(returns.index[[50, 75, 100, 125]])
    assert list(found("2ME", "start").month) == [2, 4, 6]
    assert list(found("2ME", "end").month) == [3, 5, 7]
    assert found("28D", "end").equals(pd.date_range(end=returns.index[-1], periods=5, freq="28D"))
    hourly = returns.set_axis(pd.date_range("2020", periods=126, freq="h"))
    assert found("25h", "start", hourly).equals(hourly.index[[29, 54, 79, 104]])
    assert set(found("D", "start", hourly)[:-1].hour) == {23}


def test_shorter_windows_are_padded_at_the_front(returns, tmp_path):
    returns.iloc[39] = 50
    result = rolling_covariance(returns, window="expanding", step=40)
    assert result.is_outlier.dtype == bool and result.is_outlier.shape == (3, 120)
    assert_array_equal(result.outlier_score.argmax("window"), [119, 79, 39])
    assert_allclose(result.outlier_score[0, 80:], estimate_covariance(returns[:40]).outlier_score)
    exact = rolling_covariance(returns[:8], window="expanding", step=4, solver="cvxpy", **PLAIN)
    assert exact.diagnostics.pair_corrections.shape == (2, 8, 8, 3, 3)


@pytest.mark.parametrize("window", [30, "45D", "expanding"])
@pytest.mark.parametrize("step", [17, "24D", "ME"])
@pytest.mark.parametrize(
    ("anchor", "chunked", "halflife"),
    [("start", False, None), ("end", False, "20D"), ("start", True, None), ("start", False, 15)],
)
def test_no_window_changes_when_later_data_does(
    returns, rng, window, step, anchor, chunked, halflife
):
    def fit(frame):
        data = xr.DataArray(frame, dims=("Date", "asset"))
        data = data.chunk(Date=50) if chunked else data
        return rolling_covariance(data, window=window, step=step, anchor=anchor, halflife=halflife)

    before = fit(returns)
    cut = ends(before)[1]
    later = returns.index > cut
    changed = returns.copy()
    changed[later] = 100 * rng.standard_cauchy((later.sum(), 3))
    changed.iloc[-3:, 0] = np.nan
    after = fit(changed)
    xr.testing.assert_identical(*(r.sel(Date=slice(cut)).to_dataset() for r in (before, after)))
    assert (before.covariance[2] != after.covariance[2]).all()
    if anchor == "start":
        assert_array_equal(fit(returns[~later]).covariance[0], before.covariance[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "1Y"}, "longer than the 126 samples"),
        ({"window": "1y"}, 'write them as "3ME"'),
        ({"window": "3m"}, "stands for minutes"),
        ({"window": 30, "step": "3m"}, r"stands for minutes.*3ME"),
        ({"window": 30, "step": "1ms"}, "milliseconds"),
        ({"window": 30, "halflife": "3m"}, r"stands for minutes.*in days"),
        ({"window": pint.Quantity(3, "metre")}, "a length of time, not 3 meter"),
        ({"window": pd.DateOffset(months=-1)}, "positive duration"),
        ({"window": "400D"}, "longer than the 126 samples"),
        ({"window": 30.5}, "window must be an integer"),
        ({"window": 30, "step": "MONTHLY"}, "not a frequency"),
        ({"window": 30, "step": "0ME"}, "at least 1"),
        ({"window": 30, "anchor": "last"}, "'start', 'end'"),
    ],
)
def test_bad_windows_and_steps_are_named(returns, options, message):
    with pytest.raises(ValueError, match=message):
        rolling_covariance(returns, **options)


def test_durations_need_dates(returns):
    with pytest.raises(ValueError, match="step='ME' needs dates"):
        rolling_covariance(returns.values, window=30, step="ME")


def test_m_is_minutes_where_the_samples_are_that_close(returns):
    minutes = returns.set_axis(pd.date_range("2020", periods=126, freq="min"))
    found = rolling_covariance(minutes, window="100m", step="13m", **PLAIN)
    assert ends(found).equals(minutes.index[99::13])


def test_a_quantity_is_the_length_of_time_that_it_says(returns):
    weeks, hours = pint.Quantity(4, "week"), pint.Quantity(30 * 24.0, "hour")
    expected = rolling_covariance(returns, None, "28D", "30D", halflife="28D", **PLAIN).covariance
    for same in (weeks, xr.DataArray(pint.Quantity(np.array(4.0), "week"))):
        found = rolling_covariance(returns, None, same, hours, halflife=same, **PLAIN)
        xr.testing.assert_identical(found.covariance, expected)
    age = (returns.index[-1] - returns.index).days
    for halflife, weights in [
        (weeks, 0.5 ** (age / 28)),
        (pint.Quantity(20), 0.5 ** (np.arange(126)[::-1] / 20)),
    ]:
        result = estimate_covariance(returns, halflife=halflife, **PLAIN)
        assert_allclose(result.low_rank, np.cov(returns.T, aweights=weights))


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    ("window", "offset"),
    [
        ("2ME", pd.offsets.MonthEnd(2)),
        ("1Q", pd.DateOffset(months=3)),
        ("6W-WED", pd.offsets.Week(6, weekday=2)),
        (pd.offsets.MonthEnd(3),) * 2,
        (pd.offsets.MonthBegin(2),) * 2,
        (pd.DateOffset(months=2),) * 2,
        (pd.DateOffset(months=1, days=10),) * 2,
    ],
)
def test_a_calendar_window_holds_the_samples_after_its_end_less_the_offset(
    returns, window, offset, zone
):
    data = returns.tz_localize(zone)
    result = rolling_covariance(data, window=window, step=7, **PLAIN)
    assert len(ends(result)) > 5
    for end, found in zip(ends(result), result.low_rank, strict=True):
        assert_allclose(found, data[(data.index > end - offset) & (data.index <= end)].cov())


@pytest.mark.parametrize("window", ["12ME", "4QE", pd.DateOffset(months=12)])
@pytest.mark.parametrize("stamp", ["MS", "ME", "period", "360_day"])
def test_a_year_of_monthly_data_is_twelve_samples_from_the_first_on(field, window, stamp):
    if stamp == "360_day":
        time = xr.date_range("2001-01-16", periods=48, freq="30D", calendar=stamp, use_cftime=True)
    elif stamp == "period":
        time = pd.period_range("2001-01", periods=48, freq="M")
    else:
        time = pd.date_range("2001", periods=48, freq=stamp)
    data = pd.DataFrame(field.values[:, 1, :3], time)
    if stamp == "360_day" and not isinstance(window, str):
        with pytest.raises(ValueError, match=r"cftime.*12ME"):
            rolling_covariance(data, window=window)
        return
    result = rolling_covariance(data, window=window, step="QE", **PLAIN)
    assert list(ends(result)) == list(time[11::3])
    assert set(lengths(result)) == {12}


def test_a_month_that_the_data_starts_late_in_fills_no_window(returns):
    for start, first in (("2020-01-02", "2020-02-28"), ("2020-01-20", "2020-03-31")):
        data = returns.set_axis(pd.bdate_range(start, periods=126))
        assert ends(rolling_covariance(data, None, "2ME", "ME", **PLAIN))[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("step", "whole"),
    [
        ("MS", "ME"),
        ("QS-DEC", "QE-NOV"),
        ("YS", "YE"),
        ("BMS", "BME"),
        (pd.offsets.QuarterBegin(startingMonth=1), "QE-DEC"),
    ],
)
def test_a_step_at_periods_starts_names_the_one_for_whole_periods(returns, step, whole):
    data = returns.set_axis(pd.bdate_range("2020-10", periods=126))
    with pytest.warns(CovrobustWarning, match=f'a day into the next.*step="{whole}"'):
        rolling_covariance(data, window=20, step=step, **PLAIN)
    last = data.index.to_series().resample(step).last()
    assert list(ends(rolling_covariance(data, window=20, step=whole, **PLAIN))) == list(last)


def test_periods_starts_warn_in_a_window_but_not_where_each_has_one_sample(returns):
    with pytest.warns(CovrobustWarning, match='window="2ME"'):
        rolling_covariance(returns, window="2MS", step="ME", **PLAIN)
    monthly = returns[:24].set_axis(pd.date_range("2020", periods=24, freq="MS"))
    found, expected = (
        rolling_covariance(monthly, None, f"12{unit}", unit, **PLAIN) for unit in ("MS", "ME")
    )
    assert not any("a day into" in text for text in found.diagnostics.warnings)
    assert_allclose(found.covariance[-1], expected.covariance[-1])
