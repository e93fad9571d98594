"""A program that uses each public name and argument that release 0.4.0 added. It passes there.

Estimates may improve, so it holds behaviour, identities and wide bounds, and no exact estimate.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import covrobust
from covrobust import (
    CovrobustWarning,
    clean_record,
    estimate_covariance,
    forecast_covariance,
    returns_from_prices,
    robust_climatology,
    robust_eofs,
    rolling_covariance,
)

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
PORTFOLIO = {"a": 0.6, "c": 0.4}
TRUTH = 1e-4 * (np.eye(4) + 1) / 2
LEVELS = [0.9, 0.95]


@pytest.fixture
def returns(rng):
    values = rng.normal(size=(200, 4)) @ np.linalg.cholesky(TRUTH).T
    return pd.DataFrame(values, pd.bdate_range("2020", periods=200, name="Date"), list("abcd"))


@pytest.fixture
def stations(rng):
    """Twenty years of monthly temperatures, whose weather is mostly shared and persists."""
    time = xr.date_range("1991", periods=240, freq="MS")
    shocks = 2 * rng.normal(size=(240, 1)) + 0.5 * rng.normal(size=(240, 6))
    values = 10 - 9 * np.cos(time.month.values * np.pi / 6)[:, None]
    values = values + lfilter([1], [1, -0.4], shocks, axis=0)
    return xr.DataArray(values, {"time": time, "station": list("uvwxyz")}, attrs={"units": "degC"})


def test_the_names_are_exported():
    assert set(covrobust.__all__) >= {"clean_record", "returns_from_prices"}
    assert "record" in covrobust.plot.__all__


def test_what_is_trusted_is_neither_set_aside_nor_altered(returns):
    returns.iloc[10], returns.iloc[30, 1] = [0.3, -0.2, 0.4, -0.5], 0.9
    plain = estimate_covariance(returns)
    assert plain.is_outlier[10] and 0.9 in plain.outlier_cells.value
    dates, mask = returns.index, returns.abs() > 0.1
    for trusted in ([dates[10], "2020-02-12"], slice("2020-01", "2020-02"), mask, mask.any(axis=1)):
        result = estimate_covariance(returns, trusted=trusted)
        assert result.trust[10] == 1 and not result.is_outlier[10]
        assert_array_equal(result.clean(returns).iloc[[10, 30]], returns.iloc[[10, 30]])
    one = estimate_covariance(returns, trusted={"Date": dates[30], "feature": "b"})
    assert 0.9 not in one.outlier_cells.value and one.trust[10] < 1
    everything = estimate_covariance(returns, trusted=True)
    assert everything.trust.min() == 1 and not everything.outlier_cells.sizes["cell"]


def test_windows_and_eofs_take_trusted(returns):
    returns.iloc[110] = [0.3, -0.2, 0.4, -0.5]
    for trusted, is_set_aside in ((None, True), (returns.index[110], False)):
        windows = rolling_covariance(returns, window=100, step=100, n_jobs=1, trusted=trusted)
        assert windows.is_outlier[-1, 10] == is_set_aside
        assert robust_eofs(returns, n_modes=2, trusted=trusted).pcs.set_aside[110] == is_set_aside


def test_a_lasting_fault_is_listed_and_mended(stations):
    truth = stations - robust_climatology(stations)
    data = truth.copy()
    data[100:140, 3] += 6
    result = estimate_covariance(data)
    periods = result.outlier_periods
    assert set(periods) >= {"start", "end", "offset", "trust"} and periods.offset.dims == (
        "period",
    )
    worst = periods.isel(period=int(abs(periods.offset).argmax("period")))
    assert worst.station == "x" and worst.trust < 0.5
    assert_allclose(worst.offset, 6, atol=1)
    ends = data.indexes["time"].get_indexer([worst.start.values, worst.end.values])
    assert_allclose(ends, [100, 139], atol=5)
    assert abs(result.clean(data) - truth)[100:140, 3].mean() < 1


def test_the_held_out_distance_is_near_one_on_steady_data(returns):
    assert 0.7 < estimate_covariance(returns).diagnostics.held_out_distance < 2


def test_noisy_values_and_draws_that_agree_with_them(returns):
    result, x = estimate_covariance(returns), {"a": -0.05}
    mean, matrix = result.location.values, result.covariance.values
    gains = matrix[0] / (matrix[0, 0] + 0.01**2)
    for noise in (0.01, {"a": 0.01}, pd.Series({"a": 0.01})):
        given = result.conditional(x, noise=noise)
        assert_allclose(given["mean"], mean + gains * (-0.05 - mean[0]))
        assert_allclose(given["std"] ** 2, np.diag(matrix) - gains * matrix[0])

    draws = result.sample(n=5000, seed=1, given=x, noise=0.01)
    assert draws.dims == ("draw", "feature")
    assert_allclose(draws.mean("draw"), given["mean"], atol=1e-3)
    assert_allclose(draws.std("draw"), given["std"], 0.1)
    exact = result.sample(3, 1, x)
    assert_allclose(exact.sel(feature="a"), -0.05)
    assert exact.sel(feature="b").std() > 0


def test_the_factor_form_is_the_covariance(returns):
    fits = [estimate_covariance(returns, residual=name) for name in ("diagonal", "shrunk", "local")]
    for result in (*fits, forecast_covariance(returns).estimate):
        form = result.factor_form()
        loadings = form.loadings.transpose("feature", "factor_index").values
        assert_allclose(loadings @ loadings.T + np.diag(form.specific_variance), result.covariance)


def test_the_daily_cycle(rng):
    time = xr.date_range("2001", "2004", freq="6h", inclusive="left")
    day = xr.DataArray(-4 * np.cos(time.hour.values * np.pi / 12), {"time": time})
    year = day.copy(data=-8 * np.cos(2 * np.pi * time.day_of_year.values / 365))
    data = day + 0.3 * rng.normal(size=time.size)
    data[100] = -999
    assert abs(robust_climatology(data.to_series(), cycle="daily") - day).max() < 0.1
    both = robust_climatology((data + year).to_series(), cycle=("annual", "daily"))
    assert abs(both - day - year).max() < 0.3


def test_a_record_is_checked_filled_written_and_drawn(tmp_path, stations):
    data = stations.copy()
    data[20, 0], data[40, 1] = np.nan, 60.0
    data[100:140, 3] += 8
    checked = clean_record(data)
    assert set(checked) >= {"cleaned", "normal", "expected", "std", "trust", "flag"}
    flag = checked.flag
    assert flag.dims == data.dims and checked.cleaned.attrs["units"] == "degC"
    assert flag.attrs["flag_meanings"] == "good filled wild lasting_fault bad_sample"
    assert_array_equal(flag.attrs["flag_values"], range(5))
    assert (flag[20, 0], flag[40, 1], flag[120, 3]) == (1, 2, 3) and (flag == 0).mean() > 0.9
    assert_array_equal(checked.cleaned, data.where(flag == 0, checked.expected))
    assert checked.trust[20, 0].isnull() and checked.trust[40, 1] < 0.01
    assert abs(checked.cleaned - stations).max() < 4
    assert 0.7 < ((checked.expected - stations) / checked["std"]).std() < 1.4
    assert abs(checked.normal - robust_climatology(stations)).max() < 1.5

    checked.to_netcdf(tmp_path / "checked.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "checked.nc"), checked)

    ax, years = plt.subplots()[1], slice("1994", "2003")
    drawn = covrobust.plot.record(
        checked=checked, data=data, anomalies=True, ax=ax, station="x", time=years
    )
    assert drawn is ax and ax.has_data() and covrobust.plot.record(checked, station="u") is not ax
    plt.close("all")


def test_the_options_of_a_record(stations):
    data = stations + xr.DataArray(np.linspace(-5, 5, 240), dims="time")
    data[11, 0], data[40, 1] = np.nan, 60.0
    checked = clean_record(
        data=data,
        dim="time",
        cycle="annual",
        trend=True,
        bounds=(5, None),
        trusted=data == 60,
        seed=1,
    )
    assert checked.flag[40, 1] == 0 and checked.cleaned[40, 1] == 60
    assert checked.cleaned[11, 0] == checked.expected.min() == 5 > checked.cleaned.min()
    assert (checked.normal[-7] - checked.normal[5]).mean() > 6
    level = clean_record(stations.to_pandas(), cycle=None).normal
    assert_allclose(level.std("time"), 0, atol=1e-9)


def test_returns_from_prices(returns):
    prices = 100 * (1 + returns).cumprod()
    assert_allclose(returns_from_prices(prices)[1:], returns[1:], atol=1e-12)
    spoilt = prices.copy()
    spoilt.iloc[50, 0] = np.nan
    spoilt.iloc[50, 1] *= 100
    with pytest.warns(CovrobustWarning):
        found = returns_from_prices(prices=spoilt, dim="Date")
    assert isinstance(found, pd.DataFrame) and found.index.equals(prices.index)
    assert found.iloc[0].isna().all() and found.iloc[50].isna().tolist() == [1, 1, 0, 0]
    assert_allclose(found.iloc[51, :2], (prices.iloc[51] / prices.iloc[49] - 1)[:2])


def test_a_trusted_jump_counts_in_full(returns):
    returns.iloc[-1, 1] = -0.3
    clipped = forecast_covariance(returns).estimate
    full = forecast_covariance(returns, trusted=returns.index[-1]).estimate
    assert full.std[1] > 2 * clipped.std[1] and -0.3 not in full.outlier_cells.value
    for later in (
        forecast_covariance(returns[:-1]).update(new_returns=returns[-1:], trusted=True),
        forecast_covariance(returns[:-1], trusted={"feature": ["b"]}).update(returns[-1:]),
    ):
        assert_allclose(later.estimate.std, full.std, 0.05)


def test_a_new_asset_borrows_a_forecast(returns):
    returns.iloc[:-3, 3] = np.nan
    assert forecast_covariance(returns, proxy=False).estimate.std[3].isnull()
    with pytest.warns(CovrobustWarning):
        estimate = forecast_covariance(returns, proxy=True).estimate
    assert estimate.std[3] >= estimate.std[:3].median() and estimate.correlation[0, 3] > 0


def test_horizons_levels_and_scenarios(returns):
    forecast = forecast_covariance(returns)
    for measure in (forecast.value_at_risk, forecast.expected_shortfall):
        several = measure(PORTFOLIO, level=LEVELS, horizon=4)
        assert several.level.values.tolist() == LEVELS and several[0] < several[1]
        assert_allclose(several[1], measure(PORTFOLIO, 0.95, 4))
        assert 1.5 < several[1] / measure(PORTFOLIO, 0.95, horizon=1) < 2.5

    draws = forecast.simulate(n=20_000, horizon=4, seed=1)
    assert draws.dims == ("draw", "feature")
    losses = -(0.6 * draws.sel(feature="a") + 0.4 * draws.sel(feature="c"))
    assert_allclose(losses.quantile(LEVELS), forecast.value_at_risk(PORTFOLIO, LEVELS, 4), 0.1)
    assert_array_equal(forecast.simulate(3, seed=1), forecast.simulate(3, 1, 1))
    assert (forecast.simulate(3, seed=np.random.default_rng(1)) != forecast.simulate(3)).all()


def test_contributions_add_up(returns):
    forecast, w = forecast_covariance(returns), PORTFOLIO | {"d": -0.2}
    parts = forecast.contributions(w)
    assert_allclose(parts, forecast.estimate.risk_contributions(w))
    by = {"a": "x", "c": "y", "d": "x"}
    for groups in (by, pd.Series(by)):
        grouped = forecast.contributions(w=w, measure="volatility", by=groups)
        assert_allclose(grouped.sel(group=["x", "y"]), [parts[0] + parts[3], parts[2]])
    for measure in ("value_at_risk", "expected_shortfall"):
        total = getattr(forecast, measure)
        assert_allclose(forecast.contributions(w, measure).sum(), total(w))
        several = forecast.contributions(w, measure, level=LEVELS, horizon=4)
        assert_allclose(several.sum("feature"), total(w, LEVELS, 4))


def test_a_backtest_judges_levels_and_shortfalls(returns):
    forecast = forecast_covariance(returns, step=10)
    one, several = (forecast.backtest(PORTFOLIO, level=level) for level in (0.9, LEVELS))
    assert (one.expected_shortfall > one.value_at_risk).all() and one.n_skipped == 0
    assert_allclose(
        one.shortfall_ratio, (-one.returns / one.expected_shortfall)[one.breaches].mean()
    )
    assert one.shortfall_ratio == pytest.approx(1, abs=0.3) and 0.001 < one.shortfall_pvalue <= 1
    margins = one.returns + one.value_at_risk
    assert_allclose(one.pinball_loss, np.maximum(0.1 * margins, -0.9 * margins).mean())
    assert one.basel_zone in ("green", "yellow") and "expected_shortfall" in one.to_dataset()
    for name in ("breach_rate", "shortfall_ratio", "shortfall_pvalue", "pinball_loss"):
        assert_allclose(getattr(several, name).sel(level=0.9), getattr(one, name))
    assert several.basel_zone.dims == ("level",) and "level" in several.breaches.dims


def test_a_backtest_over_a_horizon_and_a_closed_market(returns):
    returns.iloc[100, 0] = np.nan
    forecast = forecast_covariance(returns, step=10)
    skipping, zero = (forecast.backtest(PORTFOLIO, missing=name) for name in ("skip", "zero"))
    assert (skipping.n_skipped, zero.n_skipped) == (1, 0)
    assert_allclose(zero.returns.sel(Date=returns.index[100]), 0.4 * returns.c.iloc[100])
    weekly = forecast.backtest(PORTFOLIO, 0.9, horizon=5, missing="zero")
    assert weekly.returns.size == zero.returns.size // 5
    assert_allclose(
        weekly.returns, zero.returns.rolling(Date=5).sum().sel(Date=weekly.returns.Date)
    )
