import numpy as np
import pytest
from scipy.stats import multivariate_normal
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import BaseCovariance
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.utils.estimator_checks import check_estimator

from covrobust import estimate_covariance, simulate, skfolio, sklearn


@pytest.mark.filterwarnings("ignore")
def test_passes_scikit_learns_checks():
    checks = check_estimator(sklearn.RobustCovariance(), on_fail=None)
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
