import numpy as np
import pytest
from generated import sectors, stock_returns
from scipy.signal import lfilter

from covrobust import CovrobustWarning, estimate_covariance, rolling_covariance


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize("shape", [(100, 300), (250, 5), (3000, 20)])
def test_random_walks_get_a_hint_and_persistent_anomalies_do_not(rng, shape):
    steps = rng.normal(size=shape)
    assert "random walk" in repr(estimate_covariance(100 + steps.cumsum(axis=0)))
    assert "random walk" not in repr(estimate_covariance(lfilter([1], [1, -0.7], steps, axis=0)))


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_prices_get_the_hint_in_any_order_and_returns_do_not():
    prices = (1 + stock_returns()).cumprod().sample(frac=1, random_state=0)
    assert "pct_change" in repr(estimate_covariance(prices))
    assert "pct_change" not in repr(estimate_covariance(stock_returns()))


def test_an_unknown_option_is_named_with_the_nearest(rng):
    with pytest.raises(TypeError, match=r"no option 'standardise'\. Did you mean 'standardize'"):
        rolling_covariance(rng.normal(size=(30, 3)), window=20, standardise=True)


def test_a_doubtful_extreme_that_holds_much_variance_is_named():
    year = stock_returns()
    year.iloc[100] = -15 * year.std()
    with pytest.warns(CovrobustWarning, match=r'may be real.* keeps \d\d% .*"heavy-tailed"'):
        result = estimate_covariance(year)
    assert (result.variance.values / year.var()).min() < 0.75


@pytest.mark.parametrize("shape", [(75, 3), (250, 40), (40, 200)])
@pytest.mark.parametrize("fault", ["rows", "one cell", "cells"])
def test_clear_errors_need_no_warning(rng, shape, fault):
    data = sectors(*shape, rng)[0]
    where = {"rows": np.s_[::20], "one cell": (5, 1), "cells": rng.random(shape) < 0.02}[fault]
    data[where] += rng.uniform(200, 400, np.shape(data[where]))
    result = estimate_covariance(data)
    assert (result.variance / data.var(axis=0)).min() < 0.1
    assert result.diagnostics.warnings == ()
