import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict, online_predict
from skfolio.moments import BaseCovariance, EWCovariance, EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn import config_context
from sklearn.model_selection import cross_validate
from sklearn.utils.estimator_checks import check_estimator

from covrobust import CovrobustWarning, estimate_covariance, simulate, skfolio, sklearn


@pytest.mark.filterwarnings("ignore")
def test_passes_scikit_learns_checks():
    checks = check_estimator(sklearn.RobustCovariance(), on_fail=None)
    assert any("sample_weight" in check["check_name"] for check in checks)
    assert len(checks) > 30
    assert [check for check in checks if check["status"] == "failed"] == []


def test_scikit_learn_members_agree_with_the_gaussian_model():
    sample = simulate.scenario(200, 6, fraction=0.05)
    rows = sample["data"].values
    fitted = sklearn.RobustCovariance().fit(rows)
    np.testing.assert_array_equal(fitted.support_, ~sample.is_outlier)
    np.testing.assert_allclose(fitted.precision_ @ fitted.covariance_, np.eye(6), atol=1e-10)
    expected = multivariate_normal(fitted.location_, fitted.covariance_).logpdf(rows).mean()
    assert fitted.score(rows) == pytest.approx(expected)
    assert sklearn.RobustCovariance(model="heavy-tailed").fit(rows).support_.all()


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_mean_risk_walks_forward():
    returns = load_sp500_dataset().pct_change().loc["2019":"2021"]
    estimator = skfolio.RobustCovariance()
    assert isinstance(estimator, BaseCovariance)
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=estimator), min_weights=-1)
    path = cross_val_predict(model, returns, cv=WalkForward(train_size=252, test_size=63))
    assert len(path) == 8
    expected = estimate_covariance(returns[:252]).solve(np.ones(20)).values
    np.testing.assert_allclose(path[0].weights, expected / expected.sum(), atol=1e-3)


@pytest.fixture
def panel(rng):
    values = 0.01 * (rng.normal(size=(150, 1)) + rng.normal(size=(150, 5)))
    return pd.DataFrame(values, pd.bdate_range("2020", periods=150), list("abcde"))


@pytest.mark.parametrize("adapter", [sklearn, skfolio])
def test_adapters_take_every_option_and_routed_weights(panel, rng, adapter):
    options = {"halflife": "60D", "residual": "diagonal", "cells": False, "min_periods": 20}
    w = pd.Series(rng.uniform(0.1, 2, 150), panel.index)
    estimator = adapter.RobustCovariance(**options)
    expected = estimate_covariance(panel, sample_weight=w, **options).covariance
    for given in (w.values, w[::-1], w.reset_index(drop=True)):
        np.testing.assert_allclose(estimator.fit(panel, sample_weight=given).covariance_, expected)
    with config_context(enable_metadata_routing=True):
        estimator.set_fit_request(sample_weight=True)
        runs = cross_validate(
            estimator, panel, cv=3, params={"sample_weight": w}, return_estimator=True
        )
    expected = estimate_covariance(panel[:100], sample_weight=w, **options).covariance
    np.testing.assert_allclose(runs["estimator"][2].covariance_, expected)
    np.testing.assert_allclose(estimator.fit(panel[:100], sample_weight=w).covariance_, expected)


@pytest.mark.parametrize("residual", ["shrunk", "diagonal"])
def test_wide_scores_need_no_matrix(rng, residual):
    rows = rng.normal(size=(34, 2)) @ rng.normal(size=(2, 80)) + rng.normal(size=(34, 80))
    rows[:, 0], rows[:, 1], rows[30, 5:40], rows[31] = np.nan, 3.0, np.nan, np.nan
    fitted = sklearn.RobustCovariance(residual=residual).fit(rows[:30])
    score, expected = fitted.score(rows[30:]), []
    assert "covariance_" not in vars(fitted)
    for row in rows[[30, 32, 33]]:
        seen = ~np.isnan(row) & (np.arange(80) > 1)
        model = multivariate_normal(fitted.location_[seen], fitted.covariance_[np.ix_(seen, seen)])
        expected.append(model.logpdf(row[seen]))
    assert score == pytest.approx(np.mean(expected))


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_assets_come_and_go_as_in_skfolios_own_estimator(panel):
    active = np.ones(panel.shape, dtype=bool)
    active[:70, 1] = active[100:, 2] = active[40:45, 3] = False  # listed, delisted and relisted
    panel.iloc[[30, 89], 4] = np.nan  # holidays
    before = panel.copy()
    ours, theirs = (
        skfolio.RobustCovariance(halflife=30, min_periods=20),
        EWCovariance(30, min_observations=20),
    )
    for rows in np.split(np.arange(150), [1, 19, 20, 42, 60, 80, 90, 101]):
        for estimator in (ours, theirs):
            estimator.partial_fit(panel.iloc[rows], active_mask=active[rows])
        np.testing.assert_array_equal(np.isnan(ours.covariance_), np.isnan(theirs.covariance_))
    counted = panel.copy()
    counted.iloc[:70, 1] = counted.iloc[:, 2] = counted.iloc[:45, 3] = np.nan
    expected = estimate_covariance(counted, halflife=30, min_periods=20).covariance
    np.testing.assert_allclose(ours.covariance_, expected)
    np.testing.assert_allclose(ours.fit(panel, active_mask=active).covariance_, expected)
    assert np.isfinite(ours.score(panel)) and panel.equals(before)
    with pytest.raises(ValueError, match="active_mask has the shape"):
        ours.fit(panel, active_mask=active[1:])


def test_a_warm_up_warns_and_a_lone_fit_refuses(panel):
    with pytest.warns(CovrobustWarning, match="too little data"):
        assert np.isnan(skfolio.RobustCovariance().partial_fit(panel[:1]).covariance_).all()
    with pytest.raises(ValueError, match="Too few samples"):
        skfolio.RobustCovariance().fit(panel * np.nan)


@pytest.mark.filterwarnings("ignore")
def test_online_predict_routes_the_universe(panel):
    active = np.ones(panel.shape, dtype=bool)
    active[:80, 1] = False
    panel = panel.where(active)
    estimator = skfolio.RobustCovariance(halflife=40, min_periods=20)
    with config_context(enable_metadata_routing=True):
        means = EWMu(half_life=20).set_partial_fit_request(active_mask=True)
        prior = EmpiricalPrior(mu_estimator=means, covariance_estimator=estimator)
        model = MeanRisk(prior_estimator=prior, min_weights=-1)
        path = online_predict(
            model, panel, warmup_size=60, test_size=30, params={"active_mask": active}
        )
    assert [portfolio.weights[1] != 0 for portfolio in path] == [False, False, True]
    expected = estimate_covariance(panel[:120], halflife=40).solve(np.ones(5)).values
    np.testing.assert_allclose(path[2].weights, expected / expected.sum(), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_an_asset_that_starts_flat_waits_until_it_moves(rng):
    returns = pd.DataFrame(0.01 * rng.normal(size=(12, 3)), columns=list("abc"))
    returns.iloc[:4, 0] = 0.0
    online, waiting = skfolio.RobustCovariance(model="heavy-tailed"), []
    with pytest.warns(CovrobustWarning) as caught:
        for row in range(12):
            online.partial_fit(returns[row : row + 1])
            waiting.append(np.isnan(np.diag(online.covariance_)).tolist())
    assert waiting == [[True] * 3] + [[True, False, False]] * 3 + [[False] * 3] * 8
    assert "not moved yet, so they are NaN, first a" in str(caught[1].message)
    expected = estimate_covariance(returns, model="heavy-tailed").covariance
    np.testing.assert_allclose(online.covariance_, expected)
