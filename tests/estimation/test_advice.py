import re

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
    assert "returns_from_prices" in repr(estimate_covariance(prices))
    assert "returns_from_prices" not in repr(estimate_covariance(stock_returns()))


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


@pytest.mark.parametrize("shape", [(300, 6), (60, 200)])
@pytest.mark.parametrize("share", [0.03, 0.1, 0.2])
@pytest.mark.parametrize("codes", [[-999], [-888], [-999, -888]])
def test_a_recurring_code_that_was_found_is_named(rng, shape, share, codes):
    data = sectors(*shape, rng)[0]
    data[0] = np.nan
    count = max(int(share * shape[0]) // len(codes), 2)
    rows = 1 + rng.permutation(shape[0] - 1)[: count * len(codes)].reshape(-1, count)
    data[rows, 2] = np.array(codes)[:, None]
    with pytest.warns(CovrobustWarning) as caught:
        estimate_covariance(data)
    assert len(caught) == len(codes)
    for code, own in zip(codes, rows, strict=True):
        expected = (
            rf"value {code} .* in {count} of {shape[0]} samples, the first at \w+={own.min()}\."
        )
        assert any(re.search(expected, str(warning.message)) for warning in caught)


def test_so_is_a_code_in_whole_samples_that_were_set_aside(rng):
    data = sectors(100, 6, rng)[0]
    data[[7, 40]] = -888
    with pytest.warns(CovrobustWarning, match="-888 .* in 2 of 100 samples"):
        assert estimate_covariance(data).diagnostics.n_set_aside == 2


def test_equal_wild_values_near_the_others_are_no_code(rng):
    data = rng.normal(size=(300, 6)).round()
    data[[5, 90, 200], 1] = 15
    found = estimate_covariance(data).diagnostics
    assert (found.n_outlier_cells, found.warnings) == (3, ())


@pytest.mark.parametrize("complete", [0, 1, 2])
def test_dropping_is_advised_only_where_it_leaves_enough(rng, complete):
    data = rng.normal(size=(30, 3))
    data[np.arange(complete, 30), np.arange(complete, 30) % 3] = np.nan
    with pytest.raises(ValueError, match='missing="impute"') as caught:
        estimate_covariance(data, missing="raise")
    assert ('missing="drop"' in str(caught.value)) == (complete == 2)


def test_a_contradiction_without_complete_samples_does_not_advise_dropping(rng):
    data = rng.normal(size=(900, 3))
    data[:300, 1], data[300:600, 2] = data[:300, 0], data[300:600, 1]
    data[600:, 0] = -data[600:, 2]
    data += 0.2 * rng.normal(size=data.shape)
    data[:300, 2] = data[300:600, 0] = data[600:, 1] = np.nan
    with pytest.warns(CovrobustWarning) as caught:
        estimate_covariance(data)
    said = " ".join(str(warning.message) for warning in caught)
    assert "in the samples that they share" in said and "drop" not in said


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize(("calm", "is_told"), [(0.03, True), (0.5, False)])
def test_filling_that_far_exceeds_a_features_own_spread_is_told(rng, calm, is_told):
    data = rng.normal(size=(200, 1)) + 0.01 * rng.normal(size=(200, 5))
    data[:160] *= calm
    data[160:, 0] = np.nan
    result = estimate_covariance(data, model="heavy-tailed")
    assert (result.std[0] > 10 * np.nanstd(data[:, 0])) == is_told
    assert any("most of all feature=0" in x for x in result.diagnostics.warnings) == is_told
