"""Clean data that a plain factor model contradicts."""

import laws
import numpy as np
import pytest
import xarray as xr
from generated import sectors
from scipy.ndimage import gaussian_filter

from covrobust import estimate_covariance

pytestmark = pytest.mark.filterwarnings("ignore:The features' scales differ")


def test_a_multiple_of_a_feature_has_a_correlation_of_one(rng):
    a = rng.normal(size=200)
    assert estimate_covariance(np.c_[a, 2 * a]).correlation[0, 1] > 1 - 1e-6


@pytest.mark.parametrize("shape", [(30, 2), (500, 2), (500, 50), (60, 50), (250, 100), (100, 200)])
@pytest.mark.parametrize("tails", [np.inf, 4])
@pytest.mark.parametrize("terms", [[2], [1, 1], [1, -2]])
def test_an_exact_relation_leaves_no_variance(rng, shape, tails, terms):
    data = sectors(*shape, rng)[0]
    if np.isfinite(tails):
        data /= np.sqrt(rng.chisquare(tails, (len(data), 1)) / tails)
    weights = np.zeros(shape[1] + 1)
    weights[: len(terms)], weights[-1] = terms, -1
    data = xr.DataArray(np.c_[data, data @ weights[:-1]], dims=("time", "feature"))
    result = laws.fit(data)
    assert result.variance_of(weights) < 1e-3 * (weights**2 @ result.variance.values)
    assert laws.mean_distance(result, data[~result.is_outlier]) < 1.3


@pytest.mark.parametrize("shape", [(40, 4), (300, 30), (300, 200), (250, 200)])
def test_shares_of_a_whole_keep_their_sum(rng, shape):
    data = sectors(*shape, rng)[0]
    result = estimate_covariance(data - data.mean(axis=1, keepdims=True))
    assert result.variance_of(np.ones(shape[1])) < 1e-3 * result.variance.min()


def with_one_pair(white, correlation):
    truth = 0.3 + 0.7 * np.eye(white.shape[1])
    truth[0, 1] = truth[1, 0] = correlation
    return white @ np.linalg.cholesky(truth).T


def test_one_strong_pair_among_many_weak_ones_keeps_its_correlation(rng):
    data = with_one_pair(rng.normal(size=(500, 200)), 0.75)
    result = estimate_covariance(data)
    assert result.correlation[0, 1] == pytest.approx(np.corrcoef(data.T)[0, 1], abs=0.03)
    assert result.correlation[2, 3] == pytest.approx(0.3, abs=0.07)
    assert result.diagnostics.residual_model == "shrunk" and result.diagnostics.n_links > 0


def test_a_pair_follows_the_sample_all_the_way_up(rng):
    white = rng.normal(size=(250, 100))
    for correlation in (0.7, 0.8, 0.833, 0.84, 0.9, 0.99):
        data = with_one_pair(white, correlation)
        found = estimate_covariance(data).correlation[0, 1]
        assert found == pytest.approx(np.corrcoef(data.T)[0, 1], abs=0.03)


@pytest.mark.parametrize("shape", [(360, 250), (100, 250), (60, 2000)])
@pytest.mark.parametrize("options", [{}, {"model": "heavy-tailed"}])
def test_rounded_data_of_low_rank_is_near_its_own_estimate(rng, shape, options):
    n, d = shape
    data = np.round(rng.normal(size=(n + 100, 20)) @ rng.normal(size=(20, d)), 3)
    result = estimate_covariance(data[:n], **options)
    assert result.mahalanobis(data[:n]).mean() <= d
    assert result.mahalanobis(data[n:]).mean() <= 2 * d


@pytest.mark.parametrize("labelled", [True, False])
def test_the_mean_of_a_box_of_a_smooth_field_keeps_its_variance(rng, labelled):
    fields = gaussian_filter(rng.normal(size=(40, 60, 60)), (0, 2, 2))
    coords = {"y": np.arange(60.0), "x": np.arange(60.0)} if labelled else {}
    result, box = (
        estimate_covariance(xr.DataArray(fields, coords, ("time", "y", "x"))),
        np.zeros((60, 60)),
    )
    ratios = []
    for corner in range(0, 51, 10):
        box[:] = 0
        box[corner : corner + 10, corner : corner + 10] = 0.01
        ratios.append(result.variance_of(box) / (fields * box).sum(axis=(1, 2)).var(ddof=1))
    assert 0.85 < np.mean(ratios) < 1.15 and result.diagnostics.residual_model == "local"


def test_a_drifting_covariance_is_still_described_as_it_was_on_the_whole(rng):
    eras = [rng.normal(size=(2000, 5)) @ rng.normal(size=(5, 5)) for _ in range(5)]
    data = xr.DataArray(np.vstack(eras), dims=("time", "feature"))
    assert laws.worst_correlation(laws.fit(data, model="heavy-tailed"), data) < 6


def test_two_dry_cells_with_one_shower_in_common_are_not_taken_for_copies(rng):
    rain = rng.gamma(0.5, size=(60, 30))
    rain[:, :2] = 0.0
    rain[7, :2] = 1.0, 2.0
    assert laws.fit(rain, model="heavy-tailed").correlation[0, 1] < 0.9
