"""An asset's volatility follows its own returns, as far as they are trusted."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import panel, ragged

from covrobust import CovrobustWarning, forecast_covariance
from covrobust.forecasting import anchoring, modes

quietly = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
ADDED = {
    "a copy": lambda x: x.assign(copy=x.a3),
    "cross rates": lambda x: x.assign(
        **{a + b: x[a] - x[b] for a, b in itertools.combinations(x, 2)}
    ),
    "an index": lambda x: x.assign(index=x.mean(axis=1)),
    "other assets": lambda x: x.join(panel(len(x), 3, seed=1).add_prefix("other ") ** 3),
}


def stds(returns, **options):
    return forecast_covariance(returns, step=1, **options).estimate.std.to_pandas()


def broken_peg(seed=0, n=131, d=5):
    """The first asset is tied to the second, jumps by 19%, and floats for ten days."""
    returns, rng = 0.6 * panel(n, d, seed), np.random.default_rng(seed + 100)
    returns["a0"] = returns.a1 + 0.001 * rng.normal(size=n)
    returns.iloc[-11:, 0] = 0.19, *0.02 * rng.normal(size=10)
    return returns


@quietly
@pytest.mark.parametrize("added", ADDED)
@settings(max_examples=2)
@given(st.integers(0, 2**32 - 1))
def test_the_law_of_own_history(added, seed):
    rng = np.random.default_rng([seed, len(added)])
    trusted = rng.random(120) < 0.5
    returns = ragged(seed=seed) / np.sqrt(rng.chisquare(4, (120, 6)) / 4)
    plain, wider = (
        forecast_covariance(x, step=3, trusted=trusted).estimate.std.values[:, :6]
        for x in (returns, ADDED[added](returns))
    )
    np.testing.assert_allclose(wider, plain, rtol=0.1)


@quietly
@pytest.mark.parametrize("trusted", [None, True])
def test_a_volatility_is_near_an_average_of_the_assets_own_squares(rng, trusted):
    returns = rng.uniform(0.5, 1, (150, 3)) * rng.choice([-1, 1], (150, 3))
    returns[-3, 0] = 12.0
    forecast = forecast_covariance(returns, trusted=trusted)

    def variance(squares):
        ages = np.arange(len(squares))[::-1]
        fast, middle, slow = (np.average(squares, 0, 0.5 ** (ages / h)) for h in (4, 32, 256))
        return 0.4 * fast + 0.3 * middle + 0.3 * slow

    squares = returns**2
    squares[:5] = squares[:5].mean(axis=0)
    if not trusted:  # the cap is widened for a σ from only 147 rows
        squares[-3, 0] = 4.2**2 * (1 + 10 / 147) * variance(squares[:-3])[0]
    np.testing.assert_allclose(forecast._run.state.own.variance, variance(squares))
    assert np.abs(np.log(forecast.estimate.std / variance(squares) ** 0.5)).max() < 0.0471


@quietly
@pytest.mark.parametrize(("added", "d"), [("cross rates", 5), ("cross rates", 11), ("an index", 5)])
def test_columns_that_add_nothing_leave_the_value_at_risk_after_a_jump(added, d):
    returns = broken_peg(n=300, d=d)[:-10]
    forecasts = [forecast_covariance(x) for x in (returns, ADDED[added](returns))]
    for w in ({"a2": 1}, dict.fromkeys(returns, 1)):
        plain, wider = (float(forecast.value_at_risk(w)) for forecast in forecasts)
        assert 0.85 < wider / plain < 1.25


def test_anchoring_keeps_a_tie_that_rescaling_would_break(rng):
    factor = np.linspace(0, 1, 12)[:, None] ** np.arange(3)
    noise, variance = np.full(12, 1e-8), (factor**2).sum(axis=1)
    own = variance * np.exp(np.linspace(-0.3, 0.3, 12) + 0.02 * rng.normal(size=12))
    found, specific = anchoring.anchored(factor, noise, own)
    assert np.abs(np.log(((found**2).sum(axis=1) + specific) / own)).max() < 0.0941
    tie = np.r_[1, -3, 3, -1, np.zeros(8)]
    rescaled = factor * np.sqrt(own / variance)[:, None]
    assert np.sum((tie @ found) ** 2) + tie**2 @ specific < 0.1 * np.sum((tie @ rescaled) ** 2)


@quietly
def test_a_trusted_jump_covers_the_days_after_a_broken_peg():
    scores = {
        trusted: [
            returns.a0[-10:] / stds(returns, trusted=trusted).a0.shift()[-10:]
            for returns in map(broken_peg, range(3))
        ]
        for trusted in (True, None)
    }
    assert np.sqrt(np.mean(np.square(scores[True]), axis=1)).max() < 1.5
    assert np.sqrt(np.mean(np.square(scores[None]))) > 1.5


def test_a_clipped_move_is_listed_and_warned_of_for_ten_rows():
    returns = panel(111)
    returns.iloc[100, 2] = -0.09
    with pytest.warns(CovrobustWarning, match="a2 at time=2000-05-22.*trusted=") as caught:
        forecast = forecast_covariance(returns[:110])
    assert caught[0].filename == __file__
    assert forecast.estimate.diagnostics.warnings == (str(caught[0].message),)
    later = forecast.update(returns[110:])
    assert later.estimate.outlier_cells.value.values.tolist() == [-0.09]
    assert "1 moves, 0 of them taken for errors" in repr(later)
    assert later.estimate.clean(returns).equals(returns)


def test_the_warning_names_the_worst_of_the_recent_moves():
    returns = panel(100)
    returns.iloc[-5, 0], returns.iloc[-1, 1] = -0.5, 0.07
    with pytest.warns(CovrobustWarning, match="a0 at time=2000-05-15.*1 more"):
        forecast_covariance(returns)


def test_every_way_to_trust_a_jump_gives_the_same_forecast():
    returns = broken_peg()[:121]
    date, expected = returns.index[-1], forecast_covariance(returns, trusted=True)
    found = [forecast_covariance(returns, trusted=t) for t in (date, ["2000-06-19"], returns > 0.1)]
    found += [
        forecast_covariance(returns[:-1]).update(returns.iloc[-1], trusted=date),
        forecast_covariance(returns[:-1], trusted=True).update(returns[-1:]),
        forecast_covariance(returns[:-1], trusted={"feature": ["a0"]}).update(returns[-1:]),
    ]
    for forecast in found:
        np.testing.assert_allclose(forecast.estimate.covariance, expected.estimate.covariance)
        assert not forecast.estimate.outlier_cells.sizes["cell"]
    with pytest.warns(CovrobustWarning, match="feature=a0"):
        alone = forecast_covariance(returns[["a1"]][:50], trusted={"feature": ["a1"]})
        alone.update(returns[50:])
    with pytest.raises(ValueError, match="match nothing along 'time'"):
        forecast_covariance(returns[:-1], trusted=date)


@quietly
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("size", [1e3, 1e20, -1.7e308])
def test_a_trusted_value_of_any_size_leaves_the_others(size):
    returns = panel(70)
    plain, returns.iloc[60, 0] = stds(returns, trusted=True), size
    found = stds(returns, trusted=True)
    np.testing.assert_allclose(found.iloc[:, 1:], plain.iloc[:, 1:], rtol=0.1)
    assert 100 < found.a0.iloc[-1] < np.inf


@pytest.mark.parametrize("rows", [np.s_[:], np.s_[:-5], np.s_[-11:], np.s_[-70:]])
def test_a_proxy_stands_in_for_a_listing_or_a_halt(rows):
    returns = panel(150, 6) * [3, 1, 1, 2, 2, 3]
    returns.iloc[rows, 0] = np.nan
    with pytest.warns(CovrobustWarning, match="risk is a proxy: feature=a0\\."):
        forecast = forecast_covariance(returns, proxy=True)
    plain, estimate = forecast_covariance(returns), forecast.estimate
    np.testing.assert_allclose(estimate.covariance[1:, 1:], plain.estimate.covariance[1:, 1:])
    assert estimate.std[0] > estimate.std[1:].median() and "6, 1 of them by" in repr(forecast)
    assert float(estimate.correlation[0, 1:].mean()) == pytest.approx(0.5, abs=0.15)
    ratio = forecast.value_at_risk(np.ones(6), 0.9) / estimate.variance_of(np.ones(6)) ** 0.5
    assert float(ratio) == pytest.approx(1.28, abs=0.2)
    with pytest.warns(CovrobustWarning, match="proxy=True"):
        assert np.isnan(plain.value_at_risk(np.ones(6)))


def test_a_new_listing_need_share_no_rows_with_a_delisted_asset():
    returns = panel(100, 4)
    returns.iloc[:-8, 0] = returns.iloc[50:, 1] = np.nan
    with pytest.warns(CovrobustWarning, match="proxy: feature=a0, feature=a1") as caught:
        forecast_covariance(returns, proxy=True)
    assert len(caught) == 1


def test_few_factors_keep_every_variance_and_a_close_pair(monkeypatch):
    monkeypatch.setattr(modes, "MOST_FACTORS", 4)
    returns = panel(200, 20)
    returns["twin"] = returns.a7 + 0.1 * panel(200, 1, seed=1).a0
    forecast = forecast_covariance(returns, trusted=True)
    assert forecast.estimate.factor_form().sizes["factor_index"] == 4
    assert forecast.estimate.correlation[7, -1] > 0.98
    state = forecast._run.state.modes
    (few, rest), (every, least) = state.factors(in_full=False), state.factors(in_full=True)
    np.testing.assert_allclose((few**2).sum(axis=1) + rest, (every**2).sum(axis=1) + least)
