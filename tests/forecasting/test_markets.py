"""What real panels hold, and what a forecast should make of it."""

import numpy as np
import pandas as pd
import pytest
from panels import panel
from skfolio.datasets import load_sp500_dataset

from covrobust import CovrobustWarning, forecast_covariance


def stds(returns, **options):
    return forecast_covariance(returns, step=1, **options).estimate.std.to_pandas()


@pytest.mark.parametrize("d", [2, 5, 40])
@pytest.mark.parametrize("fall", [0.06, 0.2])
def test_a_crash_raises_the_forecast_that_day(d, fall):
    returns = panel(120, d)
    before, crash = forecast_covariance(returns[:-1]), returns[-1:] - fall
    with pytest.warns(CovrobustWarning, match="too large to count in full"):
        after = before.update(crash).estimate
    assert (after.std > 1.25 * before.estimate.std).all()
    assert (after.variance_of(np.ones(d)) / before.estimate.variance_of(np.ones(d))) ** 0.5 > 1.5
    assert (after.outlier_cells.trust == 1).all()
    assert (before.update(crash, trusted=True).estimate.std > 0.2 * fall).all()


@pytest.mark.filterwarnings("ignore:The return of")
def test_the_brexit_vote_raises_the_value_at_risk():
    returns = load_sp500_dataset().pct_change().loc["2015":"2016-06-24"]
    forecast = forecast_covariance(returns[:-1])
    w = np.full(20, 0.05)
    assert forecast.update(returns[-1:]).value_at_risk(w) > 1.5 * forecast.value_at_risk(w)


def test_errors_are_listed_once_and_count_at_most_up_to_the_clip():
    clean = panel(200)
    returns = clean.copy()
    returns.iloc[100, 0] = -0.5
    returns.iloc[120:124, 1] = [1.0, -0.5, 9.0, -0.9]  # two bad prices
    returns.iloc[140:148, 2] = returns.iloc[160] = -999.0
    returns.iloc[100, 3] = 1e20
    estimate = forecast_covariance(returns, step=1).estimate
    cells = estimate.outlier_cells.to_dataframe().set_index(["time", "feature"])
    wrong = returns.stack()[(returns != clean).stack()]
    assert cells.value.to_dict() == wrong.to_dict()
    ratios = estimate.std.to_pandas() / stds(clean)
    assert ratios[["a2", "a3", "a4"]].stack().between(0.8, 1.2).all()  # these are absurd or right
    assert ratios.stack().between(0.8, 1.5).all() and ratios.iloc[-1].between(0.95, 1.05).all()
    assert forecast_covariance(returns).estimate.clean(returns).abs().max().max() < 0.05


def test_an_error_among_the_first_returns_leaves_no_mark():
    clean = panel(60)
    returns = clean.copy()
    returns.iloc[0, 0], returns.iloc[:12, 1] = -0.5, -999.0
    assert (stds(returns) / stds(clean)).iloc[-1].between(0.85, 1.15).all()


def test_a_late_listing_soon_has_its_correlations():
    found = []
    for seed in range(8):
        returns = panel(200, 8, seed)
        returns["twin"] = returns.a1 + 0.1 * panel(200, 1, seed + 9).a0
        returns.loc[: returns.index[-41], ["a0", "twin"]] = np.nan
        estimate = forecast_covariance(returns).estimate
        correlation = estimate.correlation.values
        found.append([correlation[0, 1:8].mean(), correlation[1, 8]])
    assert np.mean(found, axis=0) == pytest.approx([0.5, 0.995], abs=0.1)


def test_holidays_keep_a_forecast_and_a_delisting_ends_it():
    returns = panel(260)
    returns.iloc[60:66, 0] = returns.iloc[60:90, 1] = returns.iloc[60:160, 2] = np.nan
    returns.iloc[160:, 2] *= 5  # another business under the same name
    std = stds(returns).reindex(returns.index)
    assert np.flatnonzero(std.a0.isna()).max() == 18
    assert np.flatnonzero(std.a1[19:].isna()).tolist() == list(range(70 - 19, 90 - 19))
    assert np.flatnonzero(std.a2.isna()).max() == 178
    assert std.a2.iloc[179] == pytest.approx(0.05, rel=0.35)
    with pytest.warns(CovrobustWarning, match="masked feature"):
        assert np.isnan(forecast_covariance(returns[:80]).value_at_risk({"a1": 1}))


def test_gaps_do_not_weaken_correlations(rng):
    returns = panel(600)
    holed = returns.mask(rng.random(returns.shape) < 0.25)
    full, found = (forecast_covariance(r).estimate.correlation.mean() for r in (returns, holed))
    assert float(found) == pytest.approx(float(full), abs=0.05)


@pytest.mark.parametrize("pegged", [0.0, 0.001, 0.03])
def test_a_peg_that_breaks_is_followed_within_two_weeks(pegged):
    returns = panel(230)
    returns.iloc[:200, 0] *= pegged
    returns.iloc[200, 0] = -0.15
    std = stds(returns)
    assert std.a0.iloc[-31] < 0.001
    assert std.a0.iloc[-20:].between(0.005, 0.08).all()
    assert std.a1.iloc[-30:].between(0.006, 0.016).all()


def test_a_tie_between_assets_that_breaks_is_unlearnt():
    returns = panel(330)
    returns.iloc[:300, 0] = returns.iloc[:300, 1]
    spread = forecast_covariance(returns, step=1).estimate.variance_of({"a0": 1, "a1": -1}) ** 0.5
    assert spread[-31] < 1e-5
    assert (spread[-10:] > 0.004).all()


def test_the_zero_bound_lowers_the_risk_until_rates_move_again(rng):
    changes = 5 * panel(700, 4)
    ticks = rng.choice([0.0, 0.01, -0.01], 450, p=[0.9, 0.05, 0.05])
    changes.iloc[200:650, 0] = ticks
    estimate = forecast_covariance(changes, step=1).estimate
    std = estimate.std.to_pandas()
    assert 0.002 < std.a0.iloc[-51] < 0.015
    assert std.a0.iloc[-30:].between(0.025, 0.08).all()
    assert std.a1.iloc[-300:-50].mean() == pytest.approx(0.05, rel=0.12)
    assert not estimate.outlier_cells.sizes["cell"]


def test_an_asset_that_stops_warns_and_cash_has_no_risk():
    returns = panel(900, 3).assign(cash=0.0)
    returns.iloc[30:, 0] = 0.0
    with pytest.warns(CovrobustWarning, match="last 10 returns of feature=a0 are 0"):
        forecast = forecast_covariance(returns, volatility_halflife=2, correlation_halflife=2)
    assert 0 < forecast.estimate.std[0] < 1e-4
    assert forecast.estimate.std[-1] == forecast.value_at_risk({"cash": 1}) == 0


def test_a_smooth_curve_keeps_its_small_directions_despite_early_errors(rng):
    tenors = np.linspace(0, 1, 10)
    shapes = np.array([np.ones(10), tenors, tenors**2])
    changes = 0.05 * rng.normal(size=(500, 3)) @ shapes + 1e-5 * rng.normal(size=(500, 10))
    changes[[6, 300], [4, 7]] = -0.5
    estimate = forecast_covariance(changes).estimate
    assert np.sqrt(np.linalg.eigvalsh(estimate.covariance)[6]) < 1e-4
    assert 300 in estimate.outlier_cells.sample


def test_coarse_rounding_of_a_smooth_curve_is_no_turmoil(rng):
    shapes = np.linspace(0, 1, 30) ** np.arange(3)[:, None]
    yields = pd.DataFrame(0.05 * rng.normal(size=(400, 3)).cumsum(axis=0) @ shapes).round(4)
    rounded = pd.concat([yields[:-10], yields[-10:].round(2)])
    assert (stds(rounded.diff()) / stds(yields.diff())).stack().between(0.85, 1.2).all()


def test_each_halflife_governs_its_own_part():
    returns = panel(460, 4)
    returns.iloc[400:, 0] *= -3  # louder, and against the others

    def latest(volatility, correlation):
        options = {"volatility_halflife": volatility, "correlation_halflife": correlation}
        estimate = forecast_covariance(returns, **options).estimate
        return float(estimate.std[0] / estimate.std[1:].mean()), float(estimate.correlation[0, 1])

    assert latest(10, 2000)[0] > 2.3 > 1.9 > latest(2000, 10)[0]
    assert latest(10, 2000)[1] > -0.1 > -0.3 > latest(2000, 10)[1]


@pytest.mark.parametrize(("freq", "rows"), [("B", 32), ("h", 32), ("W", 21.6), ("ME", 14.9)])
def test_the_defaults_follow_the_frequency(freq, rows):
    options = forecast_covariance(panel(30, freq=freq))._run.options
    assert options.volatility_halflife == pytest.approx(rows, abs=0.1)


def test_a_duration_is_counted_in_rows():
    weekly = panel(40, freq="W")
    pd.testing.assert_frame_equal(
        stds(weekly, volatility_halflife="70D"), stds(weekly, volatility_halflife=10)
    )


def test_the_mean_is_zero_unless_asked_for():
    returns = panel(300) + 0.02
    about_zero, centred = (forecast_covariance(returns, mean=mean) for mean in (False, True))
    assert not about_zero.estimate.location.any()
    np.testing.assert_allclose(about_zero.estimate.std, np.hypot(0.01, 0.02), rtol=0.15)
    np.testing.assert_allclose(centred.estimate.location, 0.02, rtol=0.1)
    shifted = forecast_covariance(returns - 0.02, mean=True)
    np.testing.assert_allclose(centred.estimate.covariance, shifted.estimate.covariance)
    gain = shifted.value_at_risk({"a0": 1}) - centred.value_at_risk({"a0": 1})
    assert float(gain) == pytest.approx(0.02)


def test_markets_that_close_at_different_hours_get_a_hint():
    returns = panel(500, 4)
    assert "hint" not in repr(forecast_covariance(returns))
    forecast = forecast_covariance(returns.assign(a2=returns.a2.shift() + returns.a0.shift()))
    for summary in (forecast, forecast.estimate):
        assert "feature=a2 follows feature=a0 a row later" in repr(summary)


def test_prices_warn():
    with pytest.warns(CovrobustWarning, match="as with prices"):
        forecast_covariance(100 * (1 + panel(100)).cumprod())


def idle(n, seed=0, noise=0.0):
    """The first asset is unchanged on 85% of the days."""
    returns, rng = panel(n, 3, seed), np.random.default_rng(seed + 100)
    return returns.assign(a0=returns.a0.mask(rng.random(n) < 0.85, noise * rng.normal(size=n)))


@pytest.mark.parametrize("mean", [False, True])
@pytest.mark.parametrize(
    "rates",
    [
        np.full(100, 1e-4),
        np.full(100, -2e-5),
        np.repeat([1e-4, 2e-4, 1.5e-4], [50, 49, 1]),
        pd.Series(1.0001 ** np.arange(101)).pct_change().to_numpy()[1:],
    ],
)
def test_cash_at_a_steady_rate_adds_no_risk(rates, mean):
    returns = panel(100, 3)
    forecast = forecast_covariance(returns.assign(cash=rates), mean=mean)
    assert not forecast.estimate.covariance[-1].any()
    expected = forecast_covariance(returns, mean=mean).value_at_risk({"a0": 1}) - mean * rates[-1]
    assert float(forecast.value_at_risk({"a0": 1, "cash": 1})) == pytest.approx(float(expected))


@pytest.mark.parametrize(
    "values", [[-999.0] * 60, [-999.0] * 59 + [-0.01], [0.0] * 50 + [0.01] + [0.0] * 8 + [0.012]]
)
def test_a_fill_code_or_a_first_move_is_not_cash(values):
    assert np.isnan(forecast_covariance(panel(60, 3).assign(other=values)).estimate.std[-1])


@pytest.mark.filterwarnings("ignore:The last 10 returns")
@pytest.mark.parametrize("seed", range(3))
def test_rounding_noise_on_zeros_is_no_move(seed):
    panels = [idle(400, seed, noise) for noise in (0.0, 1e-16)]
    for returns in panels:  # it stays known after the largest moves have all gone one way
        returns.iloc[250:300:10, 0] = np.linspace(0.03, 0.04, 5)
    exact, noisy = (stds(returns).a0[-200:] for returns in panels)
    np.testing.assert_allclose(noisy, exact, rtol=0.1)


def test_coarser_noise_on_zeros_warns():
    with pytest.warns(CovrobustWarning, match="a0 are hundreds of times larger.*noise on zeros"):
        forecast_covariance(idle(200, noise=1e-8)[:-1])


@pytest.mark.filterwarnings("ignore:Several returns")
@pytest.mark.parametrize(
    "errors",
    [
        [1e20, -1e30, 9.97e36, -3.4e38, -1e15, 1e18],
        1e18 * np.arange(1, 7),  # the returns to a fill code from different prices
        [1e12 - 3, 4 - 1e12, 1e12 - 5, 6 - 1e12, 1e12 - 7, 8 - 1e12],  # differences with one
    ],
)
def test_huge_errors_do_not_make_real_returns_pass_for_noise(errors):
    spoilt, holed = panel(120, 3), panel(120, 3)
    spoilt.iloc[30:90:10, 0], holed.iloc[30:90:10, 0] = errors, np.nan
    np.testing.assert_allclose(stds(spoilt), stds(holed), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The last 10 returns", "ignore:.*holds a masked feature")
def test_a_mostly_idle_asset_breaches_as_often_as_it_should():
    forecast = forecast_covariance(idle(2000), step=1)
    for w in ({"a0": 1}, {"a0": 1, "a1": 0.1}):
        assert 0.006 < forecast.backtest(w).breach_rate < 0.015
    test, shortfall = forecast.backtest({"a0": 1}, 0.975), forecast.expected_shortfall({"a0": 1})
    ratios = -test.returns / shortfall.shift(time=1)
    assert float(ratios[test.breaches].mean()) == pytest.approx(1, abs=0.15)
