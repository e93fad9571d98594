import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance


def graded(seed, decades, d):
    rng = np.random.default_rng(seed)
    plain = rng.normal(size=(80, 1)) + rng.normal(size=(80, d))
    return plain, rng.permutation(np.logspace(0, decades, d))


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(0, 23), st.integers(2, 12))
def test_without_penalties_each_entry_is_the_samples_in_any_units(seed, decades, d):
    plain, units = graded(seed, decades, d)
    result = estimate_covariance(plain * units, lambda1=0, lambda2=1e65, refit=False)
    for matrix in (result.covariance, result.low_rank):
        assert_allclose(matrix / np.outer(units, units), np.cov(plain.T), atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_no_variance_is_inflated_where_pairs_are_clipped(seed):
    plain, units = graded(seed, 16, 6)
    result = estimate_covariance(plain * units, lambda1=0, model="heavy-tailed")
    assert_allclose(result.covariance / np.outer(units, units), np.cov(plain.T), atol=0.2)


def test_scales_beyond_the_reach_of_rounding_are_reported():
    plain, units = graded(0, 30, 6)
    with pytest.warns(CovrobustWarning, match=r"rounding may spoil.*standardize=True"):
        estimate_covariance(plain * units, lambda1=0)
    result = estimate_covariance(plain * units, lambda1=0, standardize=True)
    assert_allclose(result.variance / units**2, plain.var(axis=0, ddof=1), 0.1)
