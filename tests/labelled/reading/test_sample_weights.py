import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import estimate_covariance, rolling_covariance

PLAIN = {"lambda1": 0.0, "lambda2": 1e9, "refit": False}


@pytest.fixture
def returns(rng):
    dates = pd.bdate_range("2020-01-06", periods=120, name="Date")
    return pd.DataFrame(rng.normal(size=(120, 1)) + rng.normal(size=(120, 4)), dates, list("abcd"))


@pytest.fixture
def ensemble(rng):
    coords = {"time": pd.date_range("2000", periods=12, freq="MS"), "member": list("abc")}
    return xr.DataArray(rng.normal(size=(12, 3, 2)), coords, ("time", "member", "x"))


def assert_weighted(result, rows, weights):
    expected = np.cov(np.asarray(rows).T, aweights=np.asarray(weights))
    assert_allclose(result.low_rank, expected, atol=1e-10)


def test_weights_are_matched_by_label(returns, rng):
    w = pd.Series(rng.uniform(0.1, 3, 120), returns.index)
    longer = pd.concat([w, pd.Series([np.nan], [pd.Timestamp("2030")])])
    for given in (
        w[::-1],
        longer.sample(frac=1, random_state=0),
        w.to_frame(),
        w.to_dict(),
        w[::-1].to_xarray().chunk(7),
        w.values * 1e200,
        list(w),
        pl.Series(w.values),
        pl.DataFrame({"day": w.index.values[::-1], "w": w.values[::-1]}),
        pd.to_timedelta(w, unit="D"),
    ):
        assert_weighted(estimate_covariance(returns, sample_weight=given, **PLAIN), returns, w)
    assert_weighted(estimate_covariance(returns.values, sample_weight=w, **PLAIN), returns, w)


def test_weights_run_along_any_sample_and_batch_dims(ensemble, rng):
    dims, rows = ("time", "member"), ensemble.values.reshape(36, 2)
    both = ensemble.isel(x=0, drop=True).copy(data=rng.uniform(0.1, 3, (12, 3)))
    days, members = ensemble.time.dt.days_in_month, both.isel(time=0, drop=True)
    for given, meant in [
        (both.T[::-1], both),
        (both.values, both),
        (both.values.ravel(), both),
        (both.to_series()[::-1], both),
        (both.to_pandas(), both),
        (days.values, days),
        (days.to_series().rename_axis(None), days),
        (members[::-1], members),
    ]:
        result = estimate_covariance(ensemble, dims, sample_weight=given, **PLAIN)
        assert_weighted(result, rows, meant.broadcast_like(both).transpose(*dims).values.ravel())
    stacked = ensemble.stack(run=dims)
    for data in (stacked, stacked.reset_index("run")):
        result = estimate_covariance(data, "run", sample_weight=days[::-1], **PLAIN)
        assert_weighted(result, rows, days.values.repeat(3))
    for data in (ensemble, ensemble.chunk(time=5)):
        batch = estimate_covariance(data, batch_dims="member", sample_weight=both[:, ::-1], **PLAIN)
        assert_weighted(batch.sel(member="c"), ensemble[:, 2], both[:, 2])
    with pytest.raises(ValueError, match="could run along any of"):
        estimate_covariance(ensemble[:3], dims, sample_weight=[1, 2, 3])


def test_repeated_dates(returns, rng):
    data = returns.set_axis(returns.index[:60].repeat(2))
    own = pd.Series(rng.uniform(0.1, 3, 120), data.index)
    daily = own[::2]
    for given, meant in (
        (own, own),
        (daily, daily.repeat(2)),
        (daily.repeat(2)[::-1], daily.repeat(2)),
    ):
        assert_weighted(estimate_covariance(data, sample_weight=given, **PLAIN), data, meant)
    with pytest.raises(ValueError, match="several different weights"):
        estimate_covariance(data, sample_weight=own[::-1])
    decay = 0.5 ** (np.arange(60)[::-1].repeat(2) / 9)
    assert_weighted(estimate_covariance(data, halflife=9, **PLAIN), data, decay)


def test_a_halflife_is_that_of_pandas_in_any_row_order(returns):
    expected = returns.ewm(halflife=12.5).cov().loc[returns.index[-1]]
    for data in (returns, returns.sample(frac=1, random_state=0), returns.values):
        assert_allclose(estimate_covariance(data, halflife=12.5, **PLAIN).low_rank, expected)
    rolling = rolling_covariance(returns, None, "expanding", 40, halflife=12.5, **PLAIN)
    expected = returns.ewm(halflife=12.5).cov().loc[returns.index[39::40]]
    assert_allclose(rolling.low_rank, expected.values.reshape(3, 4, 4))


@pytest.mark.parametrize(
    "halflife",
    [
        "20D",
        datetime.timedelta(20),
        pd.Timedelta(days=20),
        np.timedelta64(20, "D").astype("m8[ns]"),
        xr.DataArray(np.timedelta64(20, "D").astype("m8[ns]")),
    ],
)
def test_a_duration_follows_the_dates_and_multiplies_the_weights(returns, rng, halflife):
    w, days = rng.uniform(0.1, 3, 120), (returns.index - returns.index[0]).days.values
    meant = w * 0.5 ** (-days / 20)
    model_days = xr.date_range("0850-01-01", periods=200, calendar="360_day")[days]
    for data in (returns, xr.DataArray(returns.values, {"time": model_days}, ("time", "x"))):
        options = {"halflife": halflife, "sample_weight": w, **PLAIN}
        assert_weighted(estimate_covariance(data, **options), returns, meant)
        rolling = rolling_covariance(data, None, 50, 35, **options)
        assert_allclose(rolling.low_rank[1], np.cov(returns[35:85].T, aweights=meant[35:85]))


@pytest.mark.parametrize("halflife", [None, 30, "40D"])
def test_a_weight_of_zero_leaves_the_sample_out(returns, rng, halflife):
    w = rng.uniform(0.5, 2, 120) * (np.arange(120) % 7 != 0)
    returns.iloc[7], returns.iloc[14, 0], returns.iloc[30, 1] = 1e6, np.inf, np.nan
    found = estimate_covariance(returns, sample_weight=w, halflife=halflife)
    expected = estimate_covariance(returns[w > 0], sample_weight=w[w > 0], halflife=halflife)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-10)
    assert_array_equal(found.outlier_score.isnull(), w == 0)


@pytest.mark.parametrize(("n", "d", "gaps"), [(9000, 3, 0), (30_000, 3, 0), (9000, 4, 0.05)])
def test_weights_may_underflow(rng, n, d, gaps):
    rows = rng.normal(size=(n, 1)) + rng.normal(size=(n, d))
    recent = np.cov(rows[-400:].T, aweights=0.5 ** (np.arange(400)[::-1] / 7))
    assert_allclose(estimate_covariance(rows, halflife=7, **PLAIN).low_rank, recent, atol=1e-10)
    rows[rng.random(rows.shape) < gaps] = np.nan
    result = estimate_covariance(rows, halflife=7)
    assert_allclose(result.variance, np.diag(recent), rtol=0.25)
    assert result.outlier_score[:100].notnull().all()
    assert result.diagnostics.n_effective == pytest.approx(2 * 7 / np.log(2), rel=0.1)


@pytest.mark.filterwarnings("ignore:.*may be real")  # the last row happens to look like a rally
def test_outliers_are_judged_before_weighting(returns, rng):
    returns.iloc[[3, -1]] += 30 * rng.normal(size=(2, 4))
    w = np.ones(120)
    w[3], w[-1] = 1e-9, 500  # one could hide, and the other could make the rest look wrong
    plain, weighted = estimate_covariance(returns), estimate_covariance(returns, sample_weight=w)
    assert list(np.flatnonzero(weighted.is_outlier)) == [3, 119]
    assert_allclose(weighted.covariance, plain.covariance)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_named_with_its_place(returns, bad):
    w = pd.Series(1.0, returns.index)
    w["2020-02-03"] = bad
    with pytest.raises(ValueError, match=rf"sample_weight must.*{bad} at Date=2020-02-03"):
        estimate_covariance(returns, sample_weight=w[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": np.ones(119)}, r"shape \(119,\).*120"),
        ({"sample_weight": np.zeros(120)}, "zero for every sample"),
        ({"sample_weight": np.eye(120)[0]}, "1 with a weight above 0"),
        ({"sample_weight": pd.Series(np.ones(120))}, "sample_weight needs one weight for each"),
        ({"sample_weight": xr.DataArray(np.ones(4), dims="feature")}, "pass weights="),
        ({"halflife": 0}, "halflife must be a finite number above 0"),
        ({"halflife": True}, "halflife must be"),
        ({"halflife": "3M"}, "give them in days"),
        ({"halflife": 0.01}, "longer halflife"),
        ({"weights": np.ones(120)}, "sample_weight="),
        ({"weights": xr.DataArray(np.ones(120), dims="Date")}, "sample_weight="),
        ({"weights": pd.Series(1.0, pd.date_range("2020", periods=9))}, "sample_weight="),
    ],
)
def test_mistakes_name_their_remedy(returns, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_covariance(returns, **options)


def test_a_halflife_needs_to_know_which_samples_are_the_latest(returns):
    with pytest.raises(ValueError, match="duration needs dates"):
        estimate_covariance(returns.values, halflife="20D")
    with pytest.raises(ValueError, match="lack a date at position 0"):
        estimate_covariance(returns.set_axis([pd.NaT, *returns.index[:0:-1]]), halflife=20)
