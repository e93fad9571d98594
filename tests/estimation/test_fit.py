import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance, simulate

both_shapes = pytest.mark.parametrize("shape", [(150, 8), (30, 60)])


@both_shapes
def test_the_diagonal_restores_the_robust_variances(shape):
    samples = simulate.scenario(*shape, distribution="student")["data"].values[:30]
    result = estimate_covariance(samples, lambda1=1.0, lambda2=2.0, refit=False)
    target = oracle.target(samples, result.low_rank.values, oracle.tau_of(30, 2.0))
    assert_allclose(np.diag(result.covariance), np.diag(target))


@both_shapes
def test_standardizing_makes_units_irrelevant(rng, shape):
    samples = simulate.scenario(*shape, fraction=0.05)["data"].values
    units = 10 ** rng.uniform(-9, 9, size=shape[1])
    base, mixed = (estimate_covariance(x, standardize=True) for x in (samples, samples * units))
    square = np.outer(units, units)
    assert_allclose(mixed.covariance / square, base.covariance, atol=1e-9)
    assert_allclose(mixed.precision * square, base.precision, atol=1e-7)
    assert_allclose(mixed.mahalanobis(samples * units), base.mahalanobis(samples), rtol=1e-7)
    vectors = mixed.components.values
    assert_allclose(vectors @ vectors.T, np.eye(mixed.rank), atol=1e-8)


def test_standardizing_survives_a_feature_of_trace_values():
    samples = simulate.scenario(300, 10)["data"].values
    samples[:, 0] = np.where(samples[:, 0] > 0.5, samples[:, 0], 1e-9 * samples[:, 0])
    result = estimate_covariance(samples, standardize=True, model="heavy-tailed")
    assert oracle.distance(result.correlation, np.corrcoef(samples.T)) < 0.1


def test_a_lambda2_that_overflows_tau_clips_nothing(rng):
    samples = rng.normal(size=(500, 3))
    result = estimate_covariance(samples, lambda1=0, lambda2=1e308, refit=False)
    assert_allclose(result.low_rank, np.cov(samples.T))
    assert_allclose(result.location, samples.mean(axis=0))


def test_unequal_scales_warn():
    samples = simulate.scenario(100, 6)["data"] * [1, 1, 1e5, 1, 1, 1]
    with pytest.warns(CovrobustWarning, match="5 of 6.*feature=2.*standardize=True"):
        estimate_covariance(samples)


@both_shapes
def test_constant_features_do_not_disturb_the_rest(shape):
    samples = simulate.scenario(*shape, fraction=0.05)["data"].values
    base, result = estimate_covariance(samples), estimate_covariance(np.insert(samples, 0, 0.1, 1))
    assert not result.covariance[0].any() and not result.precision[0].any()
    assert result.location[0] == 0.1 and result.correlation[0].isnull().all()
    assert_allclose(result.covariance[1:, 1:], base.covariance)
    assert_allclose(result.precision[1:, 1:], base.precision)


@both_shapes
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_feature_that_varies_only_in_an_outlier_stays_invertible(shape):
    samples = simulate.scenario(*shape)["data"].values
    samples[:, 0] = 0.0
    samples[4, 0] = 1e20
    result = estimate_covariance(samples)
    assert 0 < result.covariance[0, 0] < 1e-4
    assert_allclose(result.precision.values @ result.covariance.values, np.eye(shape[1]), atol=1e-6)


def test_the_smallest_cases(rng):
    zero = estimate_covariance(np.zeros((10, 3)))
    assert zero.rank == 0 and not zero.covariance.any()
    single = rng.normal(size=50)
    assert_allclose(estimate_covariance(single).covariance, [[single.var(ddof=1)]])
    assert_allclose(np.diag(estimate_covariance([[0.0, 1.0], [2.0, 5.0]]).covariance), [2, 8], 0.1)


@pytest.mark.filterwarnings("ignore:.*(set aside|rank 0|far out|No feature varies but)")
@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.filterwarnings("ignore:.*scales differ widely")
def test_few_distinct_values_give_a_positive_definite_result(rng, standardize, refit):
    for _ in range(150):
        n, d = rng.integers(2, 30), rng.integers(1, 8)
        samples = rng.integers(1, 3, size=(n, d)) * (rng.random((n, 1)) < rng.random())
        samples = samples[rng.integers(rng.integers(1, n + 1), size=n)] if n % 2 else samples
        result = estimate_covariance(samples, standardize=standardize, refit=refit)
        varying = np.ptp(samples, axis=0) > 0
        assert (np.linalg.eigvalsh(result.covariance[varying, varying]) > 0).all()
