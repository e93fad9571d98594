"""Draws and log-likelihoods, against the dense matrix."""

import numpy as np
import pytest
import xarray as xr
from generated import smooth_field
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from covrobust import estimate_covariance, rolling_covariance


@pytest.fixture(params=["local", "shrunk", "diagonal"])
def fitted(request, rng):
    """Feature 0 is masked, 1 is constant and 2 has no weight."""
    values = 5 + smooth_field(150, 14, rng)[0]
    values[:, :2] = np.nan, 3.0
    data = xr.DataArray(values, {"x": np.arange(14.0)}, ("time", "x"), "tas", {"units": "K"})
    weights = data.x.copy(data=rng.uniform(0.5, 2, 14) * (np.arange(14) != 2))
    return data, weights.values, estimate_covariance(data, weights=weights, residual=request.param)


def test_draws_have_the_estimates_mean_and_covariance(fitted):
    _, weights, result = fitted
    draws = result.sample(count := 40_000, seed=1)
    assert (draws.dims, draws.name, draws.units) == (("draw", "x"), "tas", "K")
    assert draws[:, [0, 2]].isnull().all()
    assert_allclose(draws[:, 1], 3.0)
    root = np.linalg.cholesky(result.covariance.values[3:, 3:])
    white = np.linalg.solve(root, (draws * weights - result.location).values[:, 3:].T)
    assert_allclose(white.mean(axis=1), 0, atol=4.5 / count**0.5)
    assert_allclose(np.cov(white), np.eye(11), atol=4.5 * (2 / count) ** 0.5)
    assert_allclose(result.sample(5, np.random.default_rng(1)), draws[:5])
    assert (result.sample(5) != result.sample(5))[:, 3:].all()


def test_the_log_likelihood_is_the_density_of_the_values_that_a_sample_has(fitted, rng):
    data, weights, result = fitted
    new = data[:12].where(rng.random((12, 14)) > np.linspace(0, 0.7, 12)[:, None])
    new[1, 3:], new[2, 4] = np.nan, 50.0
    mean = result.location.values[3:] / weights[3:]
    matrix = result.covariance.values[3:, 3:] / np.outer(weights[3:], weights[3:])
    expected = [
        multivariate_normal(mean[seen], matrix[seen][:, seen]).logpdf(row[seen])
        if (seen := ~np.isnan(row)).any()
        else np.nan
        for row in new.values[:, 3:]
    ]
    assert_allclose(result.log_likelihood(new.T[::-1]), expected, rtol=1e-8)
    lazy = result.log_likelihood(new.chunk(time=5))
    assert lazy.chunks
    assert_allclose(lazy, expected, rtol=1e-8)


def test_each_window_has_its_own_draws_and_likelihoods(field):
    data = field.drop_isel(time=7).isel(lat=1)
    rolled = rolling_covariance(data, window=30, step=17)
    draws = rolled.sample(3, seed=0)
    assert draws.dims == ("time", "draw", "lon") and (draws[0] != draws[1]).all()
    assert_allclose(rolled.log_likelihood(draws)[1], rolled.isel(time=1).log_likelihood(draws[1]))


def test_draws_of_a_dataset_can_be_scored(field):
    result = estimate_covariance(xr.Dataset({"sst": field, "zonal": field.mean("lon") ** 2 / 560}))
    distances = result.mahalanobis(draws := result.sample(2000, seed=0))
    assert distances.mean() == pytest.approx(23, rel=0.03)
    assert (result.log_likelihood(draws) + distances / 2).std() < 1e-8


def test_bad_requests_for_draws_are_named(field):
    result = estimate_covariance(field)
    for n, seed in ((-1, 0), (2.5, 0), (2, 0.5)):
        with pytest.raises(ValueError, match="must be an integer"):
            result.sample(n, seed)
    with pytest.raises(MemoryError, match="fewer at a time"):
        result.sample(10**13)
    with pytest.raises(ValueError, match="rename"):
        estimate_covariance(field.rename(lon="draw")).sample(1)
