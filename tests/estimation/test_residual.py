"""What the shrunk residual does for the whole matrix."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from generated import (
    kl,
    monthly_anomalies,
    quiet_beside_loud,
    sectors,
    smooth_field,
    stock_returns,
    with_gaps,
)
from sklearn.covariance import ledoit_wolf

from covrobust import CovrobustWarning, estimate_covariance
from covrobust.estimation import residual
from covrobust.estimation.residual import agreement, variances

SHAPES = [(400, 15), (60, 120)]
QUIET = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({}, "shrunk"),
        ({"model": "heavy-tailed"}, "shrunk"),
        ({"lambda1": "cv"}, "shrunk"),
        ({"lambda1": 1}, "diagonal"),
        ({"lambda1": 1, "residual": "shrunk"}, "shrunk"),
    ],
)
def test_it_is_the_default_unless_lambda1_is_a_number(rng, options, model):
    assert (
        estimate_covariance(sectors(60, 6, rng)[0], **options).diagnostics.residual_model == model
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_it_leaves_the_low_rank_part_and_the_variances_alone(rng, shape):
    data = sectors(*shape, rng)[0]
    shrunk, strict = (estimate_covariance(data, residual=kind) for kind in ("shrunk", "diagonal"))
    for name in ("low_rank", "lambda1", "lambda2", "variance", "residual_variance", "location"):
        np.testing.assert_allclose(getattr(shrunk, name), getattr(strict, name), rtol=1e-10)
    expected = strict.low_rank.values + np.diag(strict.residual_variance)
    np.testing.assert_allclose(strict.covariance, expected, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_member_describes_the_same_matrix(rng, shape):
    data = smooth_field(*shape, rng)[0]
    result = estimate_covariance(data)
    matrix, deviations = result.covariance.values, data - result.location.values
    std, inverse, third = np.sqrt(np.diag(matrix)), np.linalg.inv(matrix), {result.std.dims[0]: 3}
    for found, expected in [
        (result.variance, std**2),
        (result.std, std),
        (result.correlation, matrix / np.outer(std, std)),
        (result.precision, inverse),
        (result.solve(data[0]), inverse @ data[0]),
        (result.mahalanobis(data), np.diag(deviations @ inverse @ deviations.T)),
        (result.covariance_with(third), matrix[3]),
        (result.correlation_with(third), matrix[3] / std / std[3]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


# The sum, the first row's last entry and the least eigenvalue, from release 0.1.0.
RELEASED = [
    ((300, 12), {}, (177.219576, 0.763062979, 0.875333923)),
    ((50, 120), {}, (21176.4789, -0.155458553, 0.737819331)),
    ((300, 12), {"standardize": True}, (177.219576, 0.763062979, 0.875333923)),
    ((50, 120), {"standardize": True}, (21171.5183, -0.117263806, 0.692508842)),
    ((300, 12), {"refit": False, "lambda2": 1e3}, (177.219576, 0.763062979, 0.875333923)),
    ((50, 120), {"model": "heavy-tailed"}, (20883.4469, -0.174969186, 0.844210827)),
]


@pytest.mark.parametrize(("shape", "options", "expected"), RELEASED)
def test_diagonal_gives_the_first_releases_numbers(rng, shape, options, expected):
    data = sectors(*shape, rng)[0]
    matrix = estimate_covariance(data, residual="diagonal", **options).covariance.values
    found = matrix.sum(), matrix[0, -1], np.linalg.eigvalsh(matrix)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@QUIET
@pytest.mark.parametrize(("gaps", "within"), [(0.0, 0.04), (0.2, 0.07)])
def test_quiet_features_keep_their_correlation(rng, gaps, within):
    found = estimate_covariance(with_gaps(quiet_beside_loud(rng), gaps, rng)).correlation.values
    np.testing.assert_allclose(found[np.triu_indices(4, 1)], 1 / 1.09, atol=within)


@pytest.mark.parametrize(("gaps", "within", "ratio"), [(0.0, 0.04, 1.3), (0.2, 0.07, 2.0)])
@pytest.mark.parametrize("noise", [0.0, 5e-4])
def test_a_stock_listed_twice_hedges_itself(rng, gaps, within, ratio, noise):
    year = stock_returns()
    year["copy"] = year.JNJ + noise * rng.normal(size=252)
    result = estimate_covariance(year.mask(rng.random(year.shape) < gaps))
    assert result.correlation.to_pandas().JNJ["copy"] > 1 - within
    if noise:
        assert 1 / ratio < np.sqrt(result.variance_of({"JNJ": 1, "copy": -1})) / noise < ratio


def sample_field(file, name, step):
    field = xr.load_dataset(Path(iris_sample_data.path, file))[name].values[:, ::step]
    rows = field.reshape(len(field), -1).astype(float)
    return rows[:, ~np.isnan(rows).any(axis=0)]


@QUIET
def test_neighbouring_cells_of_sea_temperature_go_together():
    rows = monthly_anomalies(sample_field("ostia_monthly.nc", "surface_temperature", 6))
    assert np.median(np.diag(estimate_covariance(rows).correlation, 1)) > 0.95


@QUIET
@pytest.mark.parametrize("running_mean", [False, True])
def test_a_held_out_quarter_of_a_real_field_is_as_far_as_foreseen(running_mean):
    rows = sample_field("E1_north_america.nc", "air_temperature", 4)
    rows = (rows[2:] + rows[1:-1] + rows[:-2]) / 3 if running_mean else rows
    held = np.arange(len(rows)) * 4 // len(rows) == 2
    deviations, d = rows[held] - rows[~held].mean(axis=0), rows.shape[1]

    def distance_and_loss(matrix):
        distance = np.mean(deviations.T * np.linalg.solve(matrix, deviations.T))
        return distance, distance + np.linalg.slogdet(matrix)[1] / d

    result = estimate_covariance(rows[~held])
    assert not result.is_outlier.any()  # the warming parts the last period from the first
    distance, loss = distance_and_loss(result.covariance.values)
    assert 0.7 < distance < 2
    assert loss < distance_and_loss(ledoit_wolf(rows[~held])[0])[1] + 0.05


@pytest.mark.parametrize("shape", [(1000, 25), (250, 60), (100, 200)])
@pytest.mark.parametrize("draw", [sectors, smooth_field])
def test_it_beats_ledoit_wolf_and_the_strict_model(rng, shape, draw):
    data, truth = draw(*shape, rng)
    peers = ledoit_wolf(data)[0], estimate_covariance(data, residual="diagonal").covariance
    assert kl(estimate_covariance(data).covariance, truth) < min(kl(peer, truth) for peer in peers)


@QUIET
@pytest.mark.parametrize("shape", [(500, 12), (250, 60), (100, 200)])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_one_features_unit_hardly_moves_a_correlation(rng, shape, factor):
    data = sectors(*shape, rng)[0]
    before = estimate_covariance(data).correlation
    data[:, 2] *= factor
    assert np.abs(estimate_covariance(data).correlation - before).max() < 0.05


def test_the_warning_on_scales_is_true_of_each_model(rng):
    data = quiet_beside_loud(rng) * [1, 1, 1, 1, 100, 100]
    with pytest.warns(CovrobustWarning, match="covariance has their correlations"):
        assert estimate_covariance(data).correlation[0, 1] > 0.88
    with pytest.warns(CovrobustWarning, match="misses their correlations"):
        assert abs(estimate_covariance(data, residual="diagonal").correlation[0, 1]) < 0.1


def assert_invertible(result):
    varies = result.variance.values > 0
    for matrix in (result.covariance.values, result.correlation.values, result.precision.values):
        matrix = matrix[np.ix_(varies, varies)]
        np.testing.assert_array_equal(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix)[0] > 0


AWKWARD = {
    "plain": lambda x: x,
    "duplicate features": lambda x: x[:, np.arange(x.shape[1]) // 2],
    "one feature throughout": lambda x: x[:, :1] * np.arange(1, x.shape[1] + 1),
    "duplicate samples": lambda x: x[np.arange(len(x)) // 2],
    "constants": lambda x: np.where(np.arange(x.shape[1]) % 3 == 0, 7.0, x),
    "fixed sum": lambda x: x - x.mean(axis=1, keepdims=True),
    "monthly anomalies": monthly_anomalies,
}


@QUIET
@pytest.mark.parametrize("d", [8, 36, 47, 48, 49, 150])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_gives_a_symmetric_positive_definite_matrix(rng, d, kind):
    data = AWKWARD[kind](sectors(48, d, rng)[0])
    result = estimate_covariance(data)
    np.testing.assert_array_equal(result.variance > 0, np.ptp(data, axis=0) > 0)
    assert_invertible(result)


@QUIET
@pytest.mark.parametrize("n", range(2, 10))
def test_so_do_too_few_samples_for_the_folds(rng, n):
    for d in (1, 2, n, 40):
        result = estimate_covariance(rng.normal(size=(n, d)))
        assert (result.variance > 0).all()
        assert_invertible(result)


@pytest.mark.parametrize("d", [40, 100, 108, 130, 200])
@pytest.mark.parametrize("gaps", [0.0, 0.1])
def test_anomalies_lost_freedom_is_not_taken_for_certainty(rng, d, gaps):
    data, truth = sectors(120, d, rng)
    result = estimate_covariance(with_gaps(monthly_anomalies(data), gaps, rng))
    assert result.diagnostics.converged
    assert 0.7 < np.trace(result.precision.values @ truth * 108 / 120) / d < 1.5


@QUIET
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("value", [-999.0, 1e20, "noise"])
def test_it_stays_robust_without_the_refit(rng, shape, value):
    data, truth = sectors(*shape, rng)
    data[::30] = 1e3 * rng.normal(size=data[::30].shape) if value == "noise" else value
    found, strict = (estimate_covariance(data, refit=False, residual=r) for r in (None, "diagonal"))
    assert_invertible(found)
    assert kl(found.covariance, truth) < 1.2 * kl(strict.covariance, truth)
    data[::30] *= 1000
    assert (
        np.abs(found.correlation - estimate_covariance(data, refit=False).correlation).max() < 0.01
    )


def test_modes_on_the_floor_are_not_stored(rng):
    data = rng.normal(size=(100, 1)) + rng.normal(size=(100, 400))
    assert 1 <= len(estimate_covariance(data).to_dataset().factors) <= 5


@pytest.mark.parametrize("shape", [(400, 60), (80, 200)])
def test_past_the_budget_the_weakest_modes_go_into_the_diagonal(rng, monkeypatch, shape):
    data = smooth_field(*shape, rng)[0]
    monkeypatch.setattr(residual, "MOST_FEATURES_FOR_PAIRS", 0)
    monkeypatch.setattr(agreement, "MOST_FEATURES", 0)
    monkeypatch.setattr(variances, "_TIGHT", np.inf)  # which would mix the factors afterwards
    whole = estimate_covariance(data)
    monkeypatch.setattr(residual, "MOST_FACTOR_BYTES", 12 * 8 * shape[1])
    folded = estimate_covariance(data)
    factors = whole.to_dataset().factors.values
    assert whole.diagnostics.n_folded_modes == 0
    assert folded.diagnostics.n_folded_modes == len(factors) - 12 > 0
    expected = factors[:12].T @ factors[:12]
    np.fill_diagonal(expected, whole.variance)
    np.testing.assert_allclose(folded.covariance, expected, atol=1e-10)
    assert np.abs(folded.correlation - whole.correlation).max() < 0.05
    assert "weakest modes" in repr(folded)
