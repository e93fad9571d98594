"""A program that uses each public name and argument that release 0.3.0 added. It passes there.

Estimates may improve, so it holds behaviour, identities and wide bounds, and no exact estimate.
"""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import covrobust
from covrobust import (
    Backtest,
    CovarianceEstimate,
    CovrobustWarning,
    EOFs,
    Forecast,
    estimate_covariance,
    forecast_covariance,
    load,
    robust_climatology,
    robust_eofs,
    rolling_covariance,
)

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
PORTFOLIO = {"a": 0.6, "c": 0.4}
TRUTH = 1e-4 * (np.eye(4) + 1) / 2
FORECAST_OPTIONS = {
    "volatility_halflife": 20, "correlation_halflife": "90D", "mean": True, "min_periods": 30,
}  # fmt: skip


@pytest.fixture
def returns(rng):
    values = rng.normal(size=(300, 4)) @ np.linalg.cholesky(TRUTH).T
    return pd.DataFrame(values, pd.bdate_range("2020", periods=300, name="Date"), list("abcd"))


def test_the_names_are_exported():
    assert set(covrobust.__all__) >= {
        "Backtest", "Forecast", "forecast_covariance", "robust_climatology",
    }  # fmt: skip
    assert "ForecastCovariance" in covrobust.skfolio.__all__


def test_trust(returns):
    returns.iloc[10], returns.iloc[20], returns.iloc[30, 1] = [3, -2, 4, -5], np.nan, 9.0
    result = estimate_covariance(returns)
    trust = result.trust
    assert trust.dims == ("Date",) and 0 <= trust.min() <= trust.max() <= 1
    assert trust[10] < 0.01 and trust[20].isnull() and trust.median() > 0.99
    assert_array_equal(trust < 0.5, result.is_outlier)
    cells = result.outlier_cells
    assert cells.trust.dims == ("cell",) and (cells.trust < 0.5).all()
    assert cells.trust[cells.value == 9.0].item() < 0.01
    assert estimate_covariance(returns, refit=False).trust.min() == 1


def test_the_local_model(rng):
    x = np.arange(40.0)
    truth = 0.8 ** abs(x - x[:, None])
    values = rng.normal(size=(60, 40)) @ np.linalg.cholesky(truth).T
    data = xr.DataArray(values, {"x": x}, ("time", "x"))
    local, diagonal = (estimate_covariance(data, residual=name) for name in ("local", "diagonal"))
    found = local.diagnostics
    assert (found.residual_model, found.fallback) == ("local", "")
    assert found.n_links > 0 and diagonal.diagnostics.n_links == 0
    assert_allclose(local.variance, diagonal.variance)
    assert_allclose(local.precision.values @ local.covariance.values, np.eye(40), atol=1e-8)
    new = rng.normal(size=(200, 40)) @ np.linalg.cholesky(truth).T
    assert local.log_likelihood(new).mean() > diagonal.log_likelihood(new).mean()


def test_the_gaussian_methods_agree_with_the_matrix(returns):
    result = estimate_covariance(returns)
    mean, matrix = result.location.values, result.covariance.values
    density = stats.multivariate_normal(mean, matrix).logpdf(returns)
    assert_allclose(result.log_likelihood(x=returns), density)

    slopes = matrix[0] / matrix[0, 0]
    for x in ({"a": -0.05}, pd.Series({"a": -0.05}), np.array([-0.05, np.nan, np.nan, np.nan])):
        given = result.conditional(x=x)
        assert_allclose(given["mean"], mean + slopes * (-0.05 - mean[0]))
        assert_allclose(given["std"] ** 2, np.diag(matrix) - slopes * matrix[0], atol=1e-15)

    draws = result.sample(n=20_000, seed=1)
    assert draws.dims == ("draw", "feature")
    assert_allclose(draws.mean("draw"), mean, atol=5e-4)
    assert_allclose(np.cov(draws.T), matrix, 0.1)
    assert_array_equal(result.sample(3, 1), result.sample(3, 1))
    assert (result.sample(3, np.random.default_rng(1)) != result.sample(3)).all()


def test_bounds_hold_only_the_replacements(returns):
    result, gappy = estimate_covariance(returns), returns[:40].assign(a=np.nan)
    free = result.clean(gappy)
    assert free.a.min() < 0 and free.a.max() > 0.002
    for bounds in ((0, None), (None, 0.002), (0, 0.002)):
        assert_allclose(result.clean(gappy, bounds=bounds), free.assign(a=free.a.clip(*bounds)))


def test_processes_do_not_change_the_windows(returns):
    alone, shared = (rolling_covariance(returns, window=60, step=40, n_jobs=n) for n in (1, 2))
    xr.testing.assert_allclose(shared.covariance, alone.covariance, 1e-6, 0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        FORECAST_OPTIONS | {"dim": "Date", "step": None, "progress": False},
        {"volatility_halflife": "60D", "correlation_halflife": datetime.timedelta(200)},
        {"volatility_halflife": datetime.timedelta(60), "correlation_halflife": 100.0},
    ],
)
def test_a_forecast_is_near_the_truth_in_spite_of_a_split(returns, options):
    returns.iloc[-5, 1] = -0.5
    forecast = forecast_covariance(returns=returns, **options)
    estimate = forecast.estimate
    assert isinstance(forecast, Forecast) and isinstance(estimate, CovarianceEstimate)
    assert_allclose(estimate.std, 0.01, 0.35)
    assert_allclose(estimate.correlation, TRUTH / 1e-4, atol=0.25)
    assert estimate.outlier_cells.value.values.tolist() == [-0.5]
    assert bool(estimate.location.any()) == options.get("mean", False)
    assert "Forecast" in repr(forecast) and "<table" in forecast._repr_html_()


def test_what_the_options_of_a_forecast_do(returns):
    rising = returns * np.where(np.arange(300) < 280, 1, 3)[:, None]
    fast, slow = (forecast_covariance(rising, volatility_halflife=h).estimate for h in (5, 200))
    assert fast.std.mean() > slow.std.mean()
    turned = returns.assign(a=returns.a * np.where(np.arange(300) < 240, 1, -1))
    fast, slow = (forecast_covariance(turned, correlation_halflife=h).estimate for h in (15, 500))
    assert fast.correlation[0, 1] < 0 < slow.correlation[0, 1]
    assert_allclose(forecast_covariance(returns + 0.05, mean=True).estimate.location, 0.05, 0.2)
    returns.iloc[:-25, 3] = np.nan
    for least in (20, 30):
        std = forecast_covariance(returns, min_periods=least).estimate.std
        assert std.isnull().values.tolist() == [False, False, False, least == 30]


@pytest.mark.parametrize("step", [50, "QE", "70D", datetime.timedelta(70)])
def test_earlier_forecasts_do_not_look_ahead(returns, step):
    covariance = forecast_covariance(returns, "Date", step).estimate.covariance
    dates = covariance.indexes["Date"]
    assert 5 <= len(dates) <= 7 and dates[-1] == returns.index[-1]
    assert_allclose(covariance[2], forecast_covariance(returns[: dates[2]]).estimate.covariance)


def test_value_at_risk_and_expected_shortfall(returns):
    forecast = forecast_covariance(returns)
    volatility = forecast.estimate.variance_of(PORTFOLIO) ** 0.5
    at_risk, shortfall = forecast.value_at_risk(PORTFOLIO), forecast.expected_shortfall(PORTFOLIO)
    # Both are about 2.33 standard deviations of a Gaussian.
    assert_allclose([at_risk / volatility, shortfall / volatility], 2.33, 0.25)
    assert at_risk == forecast.value_at_risk(w=PORTFOLIO, level=0.99)
    assert shortfall == forecast.expected_shortfall(w=PORTFOLIO, level=0.975)
    assert forecast.value_at_risk(PORTFOLIO, 0.95) < at_risk
    assert forecast.expected_shortfall(PORTFOLIO, 0.99) > at_risk
    for positions in (100 * pd.Series(PORTFOLIO), np.array([60, 0, 40, 0])):
        assert_allclose(forecast.value_at_risk(positions), 100 * at_risk)


def test_a_backtest(returns):
    backtest = forecast_covariance(returns).backtest(w=PORTFOLIO, level=0.9)
    assert isinstance(backtest, Backtest)
    dates = backtest.returns.indexes["Date"]
    assert len(dates) > 250
    assert_allclose(backtest.returns, (0.6 * returns.a + 0.4 * returns.c)[dates])
    before = forecast_covariance(returns[:-1])
    assert_allclose(backtest.volatility[-1] ** 2, before.estimate.variance_of(PORTFOLIO))
    assert_allclose(backtest.value_at_risk[-1], before.value_at_risk(PORTFOLIO, 0.9))
    assert_array_equal(backtest.breaches, -backtest.returns > backtest.value_at_risk)
    assert backtest.breach_rate == backtest.breaches.mean() == pytest.approx(0.1, abs=0.05)
    assert backtest.volatility_ratio == pytest.approx(1, abs=0.15)
    assert 0.001 < backtest.coverage_pvalue <= 1 and 0.001 < backtest.independence_pvalue <= 1
    assert set(backtest.to_dataset()) >= {
        "returns", "volatility", "value_at_risk", "breaches", "wild",
    }  # fmt: skip
    assert "breaches" in repr(backtest) and "<table" in backtest._repr_html_()
    ax = plt.subplots()[1]
    assert backtest.plot(ax=ax) is ax and ax.has_data() and backtest.plot() is not ax
    plt.close("all")


def test_a_backtest_holds_dated_weights_until_the_next_forecast(returns):
    forecast = forecast_covariance(returns, step=1)
    held = (returns > 0).astype(float) + 0.1
    backtest = forecast.backtest(held)
    dates = backtest.returns.indexes["Date"]
    assert_allclose(backtest.returns, (held.shift() * returns).sum(axis=1)[dates])


@pytest.mark.parametrize("file", ["forecast.nc", "forecast.zarr"])
def test_a_saved_forecast_goes_on_as_if_it_had_seen_all(tmp_path, returns, file):
    returns.iloc[-1] = -0.06
    forecast_covariance(returns[:250]).save(path=tmp_path / file)
    loaded = load(path=tmp_path / file)
    assert isinstance(loaded, Forecast)
    calm = loaded.update(new_returns=returns[250:-1])
    crashed = calm.update(returns.iloc[-1])
    assert_allclose(crashed.estimate.covariance, forecast_covariance(returns).estimate.covariance)
    assert crashed.value_at_risk(PORTFOLIO) > 1.3 * calm.value_at_risk(PORTFOLIO)


def test_skfolio(returns):
    expected = forecast_covariance(returns, **FORECAST_OPTIONS).estimate
    active = np.ones(returns.shape, dtype=bool)
    online = covrobust.skfolio.ForecastCovariance(**FORECAST_OPTIONS)
    assert online.partial_fit(returns[:10]).forecast_ is None
    online.partial_fit(X=returns[10:], y=None, active_mask=active[10:])
    for fitted in (online, covrobust.skfolio.ForecastCovariance(**FORECAST_OPTIONS).fit(returns)):
        assert fitted.get_params().items() >= FORECAST_OPTIONS.items()
        assert isinstance(fitted.forecast_, Forecast)
        assert_allclose(fitted.covariance_, expected.covariance)
        assert_allclose(fitted.location_, expected.location)
    active[-1, 0] = False
    delisted = covrobust.skfolio.ForecastCovariance().fit(X=returns, y=None, active_mask=active)
    assert np.isnan(delisted.location_).tolist() == [True, False, False, False]


def test_a_climatology_is_unmoved_by_a_fill_code(rng):
    time = xr.date_range("1991", periods=360, freq="MS")
    seasons = xr.DataArray(10 - 8 * np.cos(time.month.values * np.pi / 6), {"time": time})
    warming = seasons.copy(data=np.linspace(-2, 2, 360))
    noise = xr.DataArray(0.3 * rng.normal(size=(360, 2)), dims=("time", "station"))
    data = (seasons + noise).assign_attrs(units="degC")
    data[100, 0], data[200, 1] = -999, np.nan
    mean = robust_climatology(data)
    assert (mean.dims, mean.attrs["units"]) == (data.dims, "degC")
    assert mean.notnull().all() and abs(mean - seasons).max() < 0.3
    sloped = robust_climatology(data=data + warming, dim="time", cycle="annual", trend=True)
    assert abs(sloped - seasons - warming).max() < 0.4
    assert_allclose(robust_climatology(data, "time", None, False), 10, atol=0.3)
    pooled = robust_climatology(data, ("station", "time"))
    assert_array_equal(pooled[:, 0], pooled[:, 1])
    table = robust_climatology(data.to_pandas())
    assert isinstance(table, pd.DataFrame)
    assert_allclose(table, mean)


def test_a_share_of_the_variance_gives_the_fewest_modes_that_explain_it(field):
    for eofs in (robust_eofs(field, n_modes=0.9), robust_eofs(field).rotate(n_modes=0.9)):
        shares = eofs.variance_fraction.values
        assert shares[:-1].sum() < 0.9 <= shares.sum()


def test_rotated_eofs(field):
    eofs = robust_eofs(field, n_modes=3)
    rotated = eofs.rotate(2)
    assert isinstance(rotated, EOFs) and eofs.rotate().variance.size == 3
    assert_allclose(rotated.variance.sum(), eofs.variance[:2].sum())
    assert rotated.variance[0] >= rotated.variance[1] and rotated.north_error.isnull().all()
    assert abs(rotated.patterns - eofs.patterns[:2]).max() > 0.01
    assert abs(np.corrcoef(rotated.pcs[~rotated.pcs.set_aside].T)[0, 1]) < 0.05
    assert_allclose(rotated.project(field), rotated.pcs, atol=1e-8)
    assert_allclose(rotated.reconstruct(), eofs.reconstruct(2))


def test_reconstruction_from_chosen_modes_and_scores(field):
    eofs = robust_eofs(field, n_modes=3)
    mean, whole = eofs.estimate.location, eofs.reconstruct()
    for modes in ([0, 1], slice(2)):
        assert_allclose(eofs.reconstruct(modes=modes), eofs.reconstruct(2))
    assert_allclose(eofs.reconstruct(2) + eofs.reconstruct(modes=2) - mean, whole)
    assert_allclose(eofs.reconstruct(pcs=eofs.project(field[:5])), whole[:5])
    assert_allclose(eofs.reconstruct(modes=1, pcs=np.array([2.0])), mean + 2 * eofs.patterns[1])


def test_projection_with_and_without_repair(field):
    eofs, spoilt = robust_eofs(field, n_modes=2), field[:1].copy()
    spoilt[0, 2, 2] += 1e3
    with pytest.warns(CovrobustWarning):
        repaired = eofs.project(spoilt, repair=True)
    assert_allclose(repaired, eofs.pcs[:1], atol=0.5)
    shift = eofs.project(spoilt, repair=False) - eofs.project(field[:1], repair=False)
    assert_allclose(shift[0], 1e3 * eofs.patterns[:, 2, 2])


@pytest.mark.parametrize("file", ["eofs.nc", "eofs.zarr"])
def test_saved_eofs(tmp_path, field, file):
    plain = robust_eofs(field, n_modes=2)
    for eofs in (plain, plain.rotate()):
        eofs.save(path=tmp_path / file)
        loaded = load(tmp_path / file)
        assert isinstance(loaded, EOFs)
        xr.testing.assert_identical(loaded.to_dataset(), eofs.to_dataset())
        assert_allclose(loaded.estimate.covariance, eofs.estimate.covariance)
