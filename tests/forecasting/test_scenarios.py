import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import panel, ragged
from scipy import stats

from covrobust import CovrobustWarning, forecast_covariance

W = pd.Series({"a0": 0.7, "a2": -0.2, "a3": 0.5})
SECTORS = {"a0": "banks", "a2": "oil", "a3": "banks"}


@pytest.fixture(scope="module")
def forecast():
    """With heavy tails, a mean, holidays and a late listing."""
    rng = np.random.default_rng(0)
    returns = 0.002 + panel(400, 4) / np.sqrt(rng.chisquare(5, (400, 1)) / 5)
    returns.iloc[:250, 0] = returns.iloc[::17, 2] = np.nan
    return forecast_covariance(returns, mean=True, trusted=True)


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_draws_have_the_value_at_risk_and_the_shortfall(forecast, horizon):
    draws = forecast.simulate(100_000, horizon, seed=0).to_pandas()
    losses, levels = -draws[W.index] @ W, [0.9, 0.99]
    limits = losses.quantile(levels)
    np.testing.assert_allclose(forecast.value_at_risk(W, levels, horizon), limits, rtol=0.04)
    beyond = [losses[losses > limit].mean() for limit in limits]
    np.testing.assert_allclose(forecast.expected_shortfall(W, levels, horizon), beyond, rtol=0.04)
    assert (abs(draws.mean() - horizon * forecast.estimate.location.values) < 4 * draws.sem()).all()
    shocks = pd.DataFrame(forecast._run.history.since(0).shocks)
    lags = (
        2 * (horizon - k) * 0.75**k * shocks.corrwith(shocks.shift(k)) for k in range(1, horizon)
    )
    np.testing.assert_allclose(
        draws.std(), (horizon + sum(lags)) ** 0.5 * forecast.estimate.std, 0.15
    )
    np.testing.assert_allclose(draws.corr(), forecast.estimate.correlation, atol=0.1)


def test_one_assets_paths_are_those_of_a_plain_simulation(rng):
    returns = panel(300, 1).a0 * np.exp(np.sin(np.arange(300) / 8))
    forecast = forecast_covariance(returns, step=1, min_periods=5, trusted=True)
    std = forecast.estimate.std.values.ravel()
    shocks, kept = returns.to_numpy()[5:] / std[:-1], 295 / (295 + 50)
    squares = np.minimum(shocks**2, 4.2**2)
    averages, total, rows = np.ones((3, n := 50_000)), 0.0, rng.integers(295, size=n)
    for _ in range(20):
        rows = np.where(rng.random(n) < 0.75, (rows + 1) % 295, rng.integers(295, size=n))
        t = rng.standard_t(5, n) * 0.6**0.5
        variance = np.average(averages, 0, [4, 3, 3])
        total += variance**0.5 * (
            kept**0.5 * (shocks - shocks.mean())[rows] + (1 - kept) ** 0.5 * t
        )
        square = variance * (1 - kept + kept * squares[rows] / squares.mean())
        averages += (1 - 0.5 ** (1 / np.array([[4], [32], [256]]))) * (square - averages)
    found = forecast.value_at_risk({"a0": 1}, 0.975, 20)[-1]
    assert float(found) == pytest.approx(-std[-1] * np.quantile(total, 0.025), rel=0.03)


def test_a_horizon_allows_for_a_market_that_closes_later():
    """The second market has the first one's move a day later, so long and short cancel in time."""
    moves = panel(300, 3)
    late = pd.DataFrame({"a0": moves.a0, "a1": moves.a0.shift() + 0.1 * moves.a1})
    forecast = forecast_covariance(late, trusted=True)
    both, spread = (
        forecast.value_at_risk(w, 0.95, 10) / forecast.value_at_risk(w, 0.95) / 10**0.5
        for w in ([1, 1], [1, -1])
    )
    assert both > 1.15 and spread < 0.8


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_days_on_which_nothing_moves_are_drawn_too(rng):
    returns = panel(400, 1).mul(rng.random(400) < 0.3, axis=0)
    forecast = forecast_covariance(returns)
    ratio = forecast.simulate(20_000, seed=0).std() / forecast.estimate.std
    assert ratio.item() == pytest.approx(1, abs=0.2)


def test_without_past_shocks_the_tail_is_students():
    forecast = forecast_covariance(panel(5), min_periods=5)
    ratios = forecast.value_at_risk(W, [0.9, 0.99]) / forecast.estimate.variance_of(W) ** 0.5
    np.testing.assert_allclose(ratios, stats.t(5).ppf([0.9, 0.99]) * 0.6**0.5, rtol=0.005)


def test_draws_are_labelled_seeded_and_nan_without_a_forecast():
    returns = xr.DataArray(ragged(), dims=("time", "asset"), attrs={"units": "%"})
    forecast = forecast_covariance(returns, step=50, trusted=True)
    draws = forecast.simulate(5, seed=1)
    assert (draws.dims, draws.units) == (("draw", "asset"), "%")
    assert draws.asset[draws.isnull().any("draw")].values.tolist() == ["a1"]
    assert draws.equals(forecast.simulate(5, seed=np.random.default_rng(1)))
    assert not draws.equals(forecast.simulate(5))


def test_a_list_of_levels_adds_a_dim():
    forecast = forecast_covariance(panel(60), step=20)
    found = forecast.value_at_risk(W, [0.99, 0.9], horizon=3)
    assert found.dims == ("time", "level")
    xr.testing.assert_identical(found.sel(level=0.9, drop=True), forecast.value_at_risk(W, 0.9, 3))


@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
@pytest.mark.parametrize("horizon", [1, 10])
def test_contributions_add_up(forecast, measure, horizon):
    for level in ({}, {"level": [0.9, 0.99]}):
        parts = forecast.contributions(W, measure, horizon=horizon, **level)
        total = getattr(forecast, measure)(W, horizon=horizon, **level)
        xr.testing.assert_allclose(parts.sum("feature"), total)
        groups = forecast.contributions(W, measure, SECTORS, horizon=horizon, **level)
        np.testing.assert_allclose(groups.sel(group="oil"), parts.sel(feature="a2"))
        xr.testing.assert_allclose(groups.sum("group"), total)


def test_contributions_to_volatility_are_its_slopes_times_the_weights():
    forecast = forecast_covariance(panel(60, 4), step=20)

    def volatility(w):
        return (4 * forecast.estimate.variance_of(w)) ** 0.5

    parts = forecast.contributions(W, horizon=4)
    for asset in W.index:
        nudged = volatility(W * (1 + 1e-7 * (W.index == asset))) - volatility(W)
        np.testing.assert_allclose(parts.sel(feature=asset), nudged / 1e-7, rtol=1e-4)
    assert not forecast.contributions(0 * W, "value_at_risk").any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.value_at_risk(W, horizon=0), "horizon must be an integer"),
        (lambda f: f.expected_shortfall(W, horizon="10D"), "horizon must be an integer"),
        (lambda f: f.backtest(W, horizon=261), "at most 260"),
        (lambda f: f.value_at_risk(W, []), "level must be above"),
        (lambda f: f.value_at_risk(W, [0.99, 0.01]), "level must be above"),
        (lambda f: f.backtest(W, missing="drop"), "missing must be"),
        (lambda f: f.contributions(W, "variance"), "measure must be"),
        (lambda f: f.contributions(W, level=0.99), "has no level"),
        (lambda f: f.contributions(W, by=["banks"]), "by must map assets"),
        (lambda f: f.contributions(W, by={"a0": "banks"}), "no group for 2 held.*a2"),
        (lambda f: f.simulate(1e3), "n must be an integer"),
        (lambda f: f.simulate(5, seed=-1), "seed must be an integer"),
        (lambda f: f.simulate(10**13), "Draw fewer at a time"),
    ],
)
def test_bad_arguments_name_their_remedy(forecast, call, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        call(forecast)


def test_a_level_beyond_the_history_warns(forecast):
    with pytest.warns(CovrobustWarning, match="no loss as rare"):
        forecast.value_at_risk(W, 0.9997)
