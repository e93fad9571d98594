"""The numbers, against a plain SVD."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance, robust_eofs

# Nothing is set aside, masked or clipped.
PLAIN = {"refit": False, "lambda2": 1e12}
SHAPES = [(200, 12), (40, 150)]


def draw(rng, n, d, noise=0.3):
    basis = np.linalg.qr(rng.normal(size=(d, 3)))[0] * np.sqrt(d) * [2.0, 1.2, 0.7]
    return 10 + rng.normal(size=(n, 3)) @ basis.T + noise * rng.normal(size=(n, d))


def textbook(x, count, weights=1.0, standardize=False):
    """Variances, patterns, PCs and the total variance."""
    field = (x - x.mean(axis=0)) / (x.std(axis=0, ddof=1) if standardize else 1.0) * weights
    _, singular, patterns = np.linalg.svd(field, full_matrices=False)
    variances, patterns = singular**2 / (len(x) - 1), patterns[:count]
    patterns = patterns * np.sign([row[np.abs(row).argmax()] for row in patterns])[:, None]
    return variances[:count], patterns, field @ patterns.T, variances.sum()


def likeness(first, second):
    return np.array([abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(first, second, strict=True)])


@settings(max_examples=30)
@given(st.integers(8, 40), st.integers(4, 60), st.booleans(), st.integers(0, 2**16))
def test_without_robustness_every_member_is_the_textbooks(n, d, standardize, seed):
    rng = np.random.default_rng(seed)
    x, weights = draw(rng, n, d) * rng.uniform(0.5, 2, d), rng.uniform(0.5, 2, d)
    eofs = robust_eofs(x, n_modes=4, weights=weights, standardize=standardize, lambda1=0, **PLAIN)
    variance, patterns, pcs, total = textbook(x, 4, weights, standardize)
    assert_allclose(eofs.variance, variance, rtol=1e-8)
    assert_allclose(eofs.variance_fraction, variance / total, rtol=1e-8)
    assert_allclose(eofs.patterns, patterns, atol=1e-7)
    assert_allclose(eofs.pcs, pcs, atol=1e-6)
    assert_allclose(eofs.regression_maps, np.cov(pcs.T / pcs.std(0, ddof=1)[:, None], x.T)[:4, 4:])
    assert_allclose(eofs.correlation_maps, np.corrcoef(pcs.T, x.T)[:4, 4:], atol=1e-7)
    fitted = pcs[:, :2] @ np.linalg.lstsq(pcs[:, :2], x - x.mean(axis=0))[0] + x.mean(axis=0)
    assert_allclose(eofs.reconstruct(2), fitted, atol=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_the_defaults_do_not_shrink_a_real_field(standardize):
    field = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc")).air_temperature
    x = field.values[:, ::2, ::2].reshape(240, -1).astype(float)
    eofs = robust_eofs(x, standardize=standardize)
    variance, patterns, pcs, _ = textbook(x, 10, standardize=standardize)
    assert_allclose(eofs.variance, variance, rtol=0.03)
    assert likeness(eofs.patterns[:3], patterns[:3]).min() > 0.99
    assert likeness(eofs.pcs.T[:3], pcs.T[:3]).min() > 0.99


@pytest.mark.filterwarnings("ignore:Extremes that may be real")
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("shape", [(300, 40), (100, 300)])
def test_bad_samples_wild_values_and_gaps_change_little(rng, shape, standardize):
    x = draw(rng, *shape)
    bad = np.arange(shape[0]) % 20 == 3
    spoilt = x + (rng.random(shape) < 0.01) * rng.choice([-40, 40], shape)
    spoilt[bad] += 30 * rng.normal(size=(bad.sum(), shape[1]))
    spoilt[rng.random(shape) < 0.1] = np.nan
    eofs = robust_eofs(spoilt, n_modes=3, standardize=standardize)
    aside = eofs.pcs.set_aside.values
    assert aside[bad].all()
    assert ((np.abs(spoilt - x) > 1).sum(axis=1)[aside] >= 2).all()
    variance, patterns, pcs, total = textbook(x[~aside], 3, standardize=standardize)
    assert np.isfinite(eofs.pcs).all()
    assert_allclose(eofs.variance, variance, rtol=0.03)
    assert_allclose(eofs.variance_fraction, variance / total, rtol=0.03)
    assert likeness(eofs.patterns, patterns).min() > 0.995
    assert likeness(eofs.pcs[~aside].T, pcs.T).min() > 0.995
    with pytest.warns(CovrobustWarning, match="project replaced"):
        assert_allclose(eofs.project(spoilt), eofs.pcs, atol=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_new_data_is_cleaned_before_it_is_projected(rng, shape):
    x = draw(rng, shape[0] + 10, shape[1])
    eofs, new = robust_eofs(x[10:], n_modes=3), x[:10].copy()
    expected = (new - eofs.estimate.location.values) @ eofs.patterns.values.T
    assert_allclose(eofs.project(new), expected, atol=1e-8)
    new[0, 1], new[1, 2], new[2] = 1e4, np.nan, np.nan
    expected[2] = np.nan
    with pytest.warns(CovrobustWarning, match="replaced 1 wild value .* feature=1.*repair=False"):
        assert_allclose(eofs.project(new), expected, atol=0.5)
    lazy = eofs.project(xr.DataArray(new, dims=("sample", "feature")).chunk())
    with pytest.warns(CovrobustWarning, match="replaced 1 wild value"):
        lazy.compute(scheduler="synchronous")


def test_without_repair_values_are_projected_as_they_are(rng):
    x = draw(rng, 210, 12)
    eofs, new = robust_eofs(x[10:], n_modes=3), x[:10].copy()
    new[:, :2] += 50
    new[1, 5], new[2] = np.nan, np.nan
    mean, matrix = eofs.estimate.location.values, eofs.estimate.covariance.values
    deviations, seen = new - mean, np.arange(12) != 5
    deviations[1, 5] = matrix[5, seen] @ np.linalg.solve(matrix[seen][:, seen], deviations[1, seen])
    assert_allclose(eofs.project(new, repair=False), deviations @ eofs.patterns.values.T)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fraction", [0.01, 0.7, 0.95])
def test_a_fraction_gives_the_fewest_modes_that_explain_it(rng, fraction, standardize):
    x = draw(rng, 100, 20)
    eofs = robust_eofs(x, n_modes=fraction, standardize=standardize)
    variance, *_, total = textbook(x, 20, standardize=standardize)
    assert eofs.variance.size == 1 + np.sum(np.cumsum(variance) < fraction * total)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_all_modes_of_gappy_data_hold_no_more_than_its_variance(rng, shape, standardize):
    x = np.where(rng.random(shape) < 0.2, np.nan, draw(rng, *shape, noise=1.0))
    eofs = robust_eofs(x, n_modes=min(shape[0] - 1, shape[1]), standardize=standardize)
    patterns, total = eofs.patterns.values, eofs.variance_fraction.sum()
    assert_allclose(patterns @ patterns.T, np.eye(len(patterns)), atol=1e-9)
    assert total == pytest.approx(1) if shape[0] > shape[1] else 0.9 < total < 1


@pytest.mark.parametrize("shape", SHAPES)
def test_sample_weights_give_the_modes_of_the_weighted_covariance(rng, shape):
    x, weights = draw(rng, *shape), rng.uniform(0.2, 1, shape[0])
    weights[5] = 0
    eofs = robust_eofs(x, n_modes=3, sample_weight=weights, **PLAIN)
    assert_allclose(eofs.variance, np.linalg.eigvalsh(np.cov(x.T, aweights=weights))[:-4:-1])
    assert_allclose(eofs.pcs, (x - np.average(x, 0, weights)) @ eofs.patterns.values.T, atol=1e-8)
    fading = 0.5 ** (np.arange(shape[0])[::-1] / 20)
    assert_allclose(
        robust_eofs(x, n_modes=3, halflife=20, **PLAIN).variance,
        np.linalg.eigvalsh(np.cov(x.T, aweights=fading))[:-4:-1],
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_standardised_modes_ignore_units(rng, shape):
    x, units = draw(rng, *shape), 10.0 ** rng.integers(-6, 6, shape[1])
    first, second = (robust_eofs(v, n_modes=3, standardize=True) for v in (x, x * units))
    assert_allclose(first.patterns, second.patterns, atol=1e-8)
    assert_allclose(first.regression_maps * units, second.regression_maps, rtol=1e-6)


def test_the_estimate_is_that_of_estimate_covariance(field):
    options = {"weights": "coslat", "standardize": True}
    xr.testing.assert_identical(
        robust_eofs(field, **options).estimate.to_dataset(),
        estimate_covariance(field, **options).to_dataset(),
    )


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("n", "d", "rank"), [(50, 3, 3), (6, 40, 5), (30, 80, 2), (80, 9, 2)])
def test_more_modes_than_there_are(rng, n, d, rank, standardize):
    x = 5 + rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d))
    with pytest.warns(CovrobustWarning, match=f"than the {rank} that the data has"):
        eofs = robust_eofs(x, standardize=standardize, lambda1=0, **PLAIN)
    assert eofs.patterns.shape == (rank, d)
    assert_allclose(eofs.reconstruct(), x, atol=1e-8)


def test_constant_data_has_no_modes():
    with pytest.warns(CovrobustWarning, match="than the 0"):
        eofs = robust_eofs(np.full((20, 3), 7.0))
    assert eofs.pcs.shape == (20, 0)
    assert (eofs.reconstruct() == 7).all()
    assert "modes     0" in repr(eofs)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_masked_constant_idle_and_weightless_features(rng, shape, standardize):
    x, weights = draw(rng, *shape), np.ones(shape[1])
    x[7] += 300 * rng.normal(size=shape[1])
    x[:, 0], x[:, 1], x[:, 2], weights[3] = np.nan, 4.0, 5.0, 0.0
    x[7, 2] = 900.0  # varies only in the sample that is set aside
    eofs = robust_eofs(x, n_modes=2, weights=weights, standardize=standardize, lambda2=1e12)
    rest = textbook(np.delete(x, 7, 0)[:, 4:], 2, standardize=standardize)[1]
    assert_allclose(eofs.patterns[:, 4:], rest, atol=1e-6)
    assert_allclose(eofs.patterns[0, :4], [np.nan, 0, 0, 0])
    assert_allclose(eofs.regression_maps[0, :4], [np.nan, 0, 0, np.nan])
    assert eofs.correlation_maps[:, :4].isnull().all()
    assert_allclose(eofs.reconstruct()[0, :4], [np.nan, 4, 5, np.nan])


def autoregression(rng, shape, lag_one):
    series = rng.normal(size=shape)
    for t in range(1, len(series)):
        series[t] = lag_one * series[t - 1] + np.sqrt(1 - lag_one**2) * series[t]
    return series


@pytest.mark.parametrize("lag_one", [0.0, 0.8])
def test_norths_error_is_the_scatter_of_the_variance(rng, lag_one):
    series = autoregression(rng, (2000, 2000), lag_one)
    eofs = robust_eofs(series[:, :2] * [3, 1], n_modes=2, **PLAIN)
    assert_allclose(eofs.north_error / eofs.variance, series.var(axis=0).std(), rtol=0.12)


def test_serial_correlation_is_read_along_time_in_each_member(rng):
    times = xr.date_range("2000", periods=500)
    series = autoregression(rng, (500, 4, 2), 0.8) * [3, 1]
    data = xr.DataArray(series, {"time": times}, ("time", "member", "x"))
    shuffled = data.isel(time=rng.permutation(500))
    expected = np.sqrt(2 / 2000 * (1 + 0.8**2) / (1 - 0.8**2))
    for source, dim in ((data, ["time", "member"]), (shuffled, ["member", "time"])):
        eofs = robust_eofs(source, dim, 2, **PLAIN)
        assert_allclose(eofs.north_error / eofs.variance, expected, rtol=0.12)
