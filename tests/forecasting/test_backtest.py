import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import panel
from scipy import stats
from sklearn.metrics import mean_pinball_loss

from covrobust import Backtest, forecast_covariance

W = {"a0": 0.7, "a2": 0.3}


def test_fat_tails_and_changing_volatility_are_covered(rng):
    sizes = np.exp(np.sin(np.arange(1600) / 60)) / np.sqrt(rng.chisquare(4, 1600) / 4)
    forecast = forecast_covariance(panel(1600, 3).mul(sizes, axis=0), step=1)
    test = forecast.backtest(W, level=0.975)
    assert 0.017 < test.breach_rate < 0.033
    shortfall = forecast.expected_shortfall(W).values[:-1]
    assert np.mean((-test.returns / shortfall)[test.breaches]) == pytest.approx(1, abs=0.15)
    rarest = forecast.backtest(W, 0.999)
    assert rarest.breaches.sum() <= 4 and (rarest.value_at_risk / rarest.volatility).median() > 4.5


def test_each_return_meets_the_latest_forecast_before_it(rng):
    returns = panel(100)
    returns.iloc[40, 0] = returns.iloc[41, 1] = np.nan
    forecast = forecast_covariance(returns, step="ME")
    weights = pd.DataFrame(rng.random((100, 2)), returns.index, list(W))
    test = forecast.backtest(weights, 0.9)

    def held(at_month_ends):
        return at_month_ends.reindex(returns.index).ffill().shift()

    limits = forecast.value_at_risk(weights, 0.9).to_pandas()
    realised = (
        (held(weights.loc[limits.index]) * returns[list(W)]).sum(axis=1, skipna=False).dropna()
    )
    assert test.returns.to_pandas().to_dict() == pytest.approx(realised.to_dict())
    np.testing.assert_allclose(test.value_at_risk, held(limits)[realised.index])
    volatility = held(forecast.estimate.variance_of(weights).to_pandas())[realised.index] ** 0.5
    np.testing.assert_allclose(test.volatility, volatility)
    np.testing.assert_array_equal(test.breaches, -realised > held(limits)[realised.index])
    assert test.volatility_ratio == pytest.approx(np.mean((realised / volatility) ** 2) ** 0.5)
    assert "1 more lack a return" in repr(test)


def test_the_tests_are_likelihood_ratios():
    test = forecast_covariance(panel(200)).backtest(W, 0.8)
    hits = test.breaches.values

    def likelihood(part, rate=None):
        return stats.bernoulli(part.mean() if rate is None else rate).logpmf(part).sum()

    ratio = likelihood(hits) - likelihood(hits, 0.2)
    assert test.coverage_pvalue == pytest.approx(stats.chi2(1).sf(2 * ratio))
    ratio = (
        likelihood(hits[1:][hits[:-1]]) + likelihood(hits[1:][~hits[:-1]]) - likelihood(hits[1:])
    )
    assert test.independence_pvalue == pytest.approx(stats.chi2(1).sf(2 * ratio))


def test_without_a_step_every_period_is_judged():
    returns = panel(61).shift()  # the first row is empty, as after pct_change
    once, daily = (forecast_covariance(returns, step=step).backtest(W) for step in (None, 1))
    xr.testing.assert_identical(once.to_dataset(), daily.to_dataset())
    assert once.returns.size == 40


def test_further_dims_give_further_portfolios(rng):
    forecast = forecast_covariance(panel(60), step=10)
    books = xr.DataArray(rng.normal(size=(5, 2)), dims=("feature", "book"))
    found = forecast.expected_shortfall(books)
    np.testing.assert_allclose(found.isel(book=1), forecast.expected_shortfall(books[:, 1]))
    np.testing.assert_allclose(forecast.expected_shortfall(1e6 * books), 1e6 * found)
    assert (found > forecast.value_at_risk(books, 0.975)).all()
    with pytest.raises(ValueError, match="takes one portfolio"):
        forecast.backtest(books)
    with pytest.raises(ValueError, match="level must be above"):
        forecast.value_at_risk(W, 99)
    with pytest.raises(ValueError, match="no period to judge"):
        forecast_covariance(panel(20)).backtest(W)


def test_a_wild_value_counts_and_is_marked():
    returns = panel(80).rename_axis(index="$date$ <b>")
    returns.iloc[50, 0] = -999.0
    forecast = forecast_covariance(returns, step=1)
    test = forecast.backtest(W)
    assert test.breaches[30] and np.flatnonzero(test.to_dataset().wild).tolist() == [30]
    assert "1 of the periods hold wild values" in test._repr_html_()
    assert "<b>" not in forecast._repr_html_()
    ax = test.plot()
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(lines["99% value at risk"], -test.value_at_risk)
    assert lines["breach"].size == test.breaches.sum() and ax.get_ylim()[0] > -0.1
    assert not ax.xaxis.label.get_parse_math()
    plt.close(ax.figure)


def test_the_shortfall_test_and_the_pinball_loss_at_each_level():
    forecast = forecast_covariance(panel(150), step=1)
    both, test = forecast.backtest(W, [0.95, 0.8]), forecast.backtest(W, 0.8)
    np.testing.assert_allclose(test.expected_shortfall, forecast.expected_shortfall(W, 0.8)[:-1])
    ratios = (-test.returns / test.expected_shortfall)[test.breaches]
    assert test.shortfall_ratio == pytest.approx(float(ratios.mean()))
    assert test.shortfall_pvalue == pytest.approx(stats.ttest_1samp(ratios, 1).pvalue)
    expected = mean_pinball_loss(test.returns, -test.value_at_risk, alpha=0.2)
    assert test.pinball_loss == pytest.approx(expected)
    for name in ("breach_rate", "coverage_pvalue", "shortfall_pvalue", "basel_zone"):
        assert getattr(both, name).sel(level=0.8) == getattr(test, name)
    assert "95% value at risk" in repr(both) and "80% value at risk" in repr(both)
    ax = both.plot()
    assert {"95% value at risk", "80% value at risk"} < {line.get_label() for line in ax.lines}
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("count", "zone"), [(0, "green"), (4, "green"), (5, "yellow"), (9, "yellow"), (10, "red")]
)
def test_the_zones_are_those_of_the_basel_committee(count, zone):
    breaches = np.r_[np.ones(30), np.arange(250) < count].astype(bool)
    table = xr.Dataset({"breaches": ("time", breaches)}, attrs={"level": 0.99})
    assert Backtest(table).basel_zone == zone


@pytest.mark.parametrize(("missing", "n_skipped"), [("skip", 2), ("zero", 0)])
def test_a_horizon_sums_stretches_that_do_not_overlap(missing, n_skipped):
    returns = panel(73)
    returns.iloc[[31, 33, 50], 0] = returns.iloc[60, 1] = np.nan
    forecast = forecast_covariance(returns, step=1)
    test = forecast.backtest(W, horizon=5, missing=missing)
    held = returns.fillna(0) if missing == "zero" else returns
    expected = (held[list(W)] @ pd.Series(W)).rolling(5).sum()[24::5].dropna()
    assert test.returns.to_pandas().to_dict() == pytest.approx(expected.to_dict())
    limits = forecast.value_at_risk(W, horizon=5).to_pandas().shift(5)[expected.index]
    np.testing.assert_allclose(test.value_at_risk, limits)
    assert test.n_skipped == n_skipped and ('missing="zero"' in repr(test)) == bool(n_skipped)


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize("is_dated", [True, False])
def test_weights_are_held_until_their_next_date(step, is_dated):
    returns = panel(80) if is_dated else panel(80).reset_index(drop=True)
    changes = pd.DataFrame([[1.0, 0], [0.2, 0.8], [-1, 1]], returns.index[[30, 41, 60]], list(W))
    if not is_dated:
        returns, changes = (xr.DataArray(x, dims=("time", "feature")) for x in (returns, changes))
    forecast = forecast_covariance(returns, step=step)
    test = forecast.backtest(changes[::-1])
    weights = np.repeat(changes.values, [11, 19, 19], axis=0)
    np.testing.assert_allclose(test.returns, (weights * returns.values[31:, [0, 2]]).sum(axis=1))
    assert test.n_skipped == 11
    with pytest.raises(ValueError, match="one row for each of its dates"):
        forecast.backtest(changes.iloc[[0, 0]] if is_dated else changes[[0, 0]])


@pytest.mark.parametrize(
    ("freq", "days", "at_once"),
    [("B", 2, True), ("B", 3, False), ("D", 1, False), ("W-FRI", 2, True), ("W-FRI", 3, False)],
)
def test_weights_count_from_the_close_before_only_if_nothing_traded_since(freq, days, at_once):
    returns = panel(60, freq=freq)
    friday = returns.index[returns.index.day_of_week == 4][-3]
    weights = pd.DataFrame({"a0": [0.0, 1.0]}, [returns.index[0], friday + pd.Timedelta(days=days)])
    for rows in (returns, returns[:friday]):
        risk = forecast_covariance(rows, step=1).value_at_risk(weights)
        assert bool(risk.sel(time=friday)) == at_once


def test_a_backtest_keeps_no_matrix_for_each_day():
    returns, peaks = panel(120, 50), []
    forecast_covariance(returns[:30]).backtest(W)  # so that imports are not measured
    for n in (30, 120):
        forecast = forecast_covariance(returns[:n], trusted=True)
        tracemalloc.start()
        forecast.backtest(W)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 90 * 50**2 * 8 / 4
