import numpy as np
import oracle
import pandas as pd
import pytest
from laws import UNSCREENED

from covrobust import ConvergenceWarning, estimate_covariance, simulate
from covrobust.estimation.mend import loop


def with_gaps(samples, pattern, rng):
    n, d = samples.shape
    gappy = samples.copy()
    if pattern == "random":
        gappy[rng.random((n, d)) < 0.2] = np.nan
    else:
        gappy[: n // 2, : d // 2] = np.nan
    return gappy


@pytest.mark.filterwarnings("ignore:.*once its gaps are filled")
@pytest.mark.parametrize("shape", [(500, 20), (250, 50), (100, 200), (60, 400)])
@pytest.mark.parametrize("pattern", ["random", "late listings"])
def test_beats_pairwise_and_dropping_and_keeps_the_variance(rng, shape, pattern):
    ours, pairwise, dropping, variance = [], [], [], []
    for seed in range(6):
        sample = simulate.scenario(*shape, seed=seed)
        complete, truth = sample["data"].values + 50, sample.covariance
        frame = pd.DataFrame(with_gaps(complete, pattern, rng))
        result = estimate_covariance(frame)
        assert result.diagnostics.n_imputed == frame.isna().to_numpy().sum()
        assert result.is_outlier.sum() <= 2
        ours.append(oracle.distance(result.covariance, truth))
        pairwise.append(oracle.distance(frame.cov(), truth))
        whole = frame.dropna()
        dropping.append(oracle.distance(whole.cov(), truth) if len(whole) > 1 else np.inf)
        variance.append(np.trace(result.covariance) / np.trace(np.cov(complete.T)))
    assert np.mean(ours) < min(np.mean(pairwise), np.mean(dropping))
    assert np.abs(np.array(variance) - 1).max() < 0.05


def test_matches_textbook_em_when_nothing_is_penalised(rng):
    samples = with_gaps(rng.normal(size=(400, 4)) @ rng.normal(size=(4, 4)), "random", rng)
    samples = samples[~np.isnan(samples).all(axis=1)]
    mean, covariance = np.zeros(4), np.eye(4)
    for _ in range(60):
        filled, extra = samples.copy(), np.zeros((4, 4))
        for row, gap in zip(filled, np.isnan(samples), strict=True):
            slope = covariance[gap][:, ~gap] @ np.linalg.inv(covariance[~gap][:, ~gap])
            row[gap] = mean[gap] + slope @ (row[~gap] - mean[~gap])
            extra[np.ix_(gap, gap)] += covariance[gap][:, gap] - slope @ covariance[~gap][:, gap]
        mean, covariance = filled.mean(axis=0), np.cov(filled.T) + extra / len(filled)
    result = estimate_covariance(samples, lambda1=0, lambda2=1e6, refit=False)
    assert oracle.distance(result.covariance, covariance) < 0.03  # a third of the sampling error


@pytest.mark.parametrize("shape", [(300, 20), (80, 150)])
@pytest.mark.parametrize("pattern", ["random", "late listings"])
@pytest.mark.parametrize("distance", [30, 1e20])
@pytest.mark.filterwarnings("ignore:.*once its gaps are filled")
def test_outliers_are_found_among_gaps(rng, shape, pattern, distance):
    sample = simulate.scenario(*shape, fraction=0.05, outliers="noise", distance=distance)
    result = estimate_covariance(with_gaps(sample["data"].values, pattern, rng))
    np.testing.assert_array_equal(result.is_outlier, sample.is_outlier)
    assert oracle.distance(result.covariance, sample.covariance) < 0.45


def test_running_out_of_rounds_warns(rng, monkeypatch):
    monkeypatch.setattr(loop, "_MOST_ROUNDS", 1)
    samples = rng.normal(size=(100, 1)) + 0.01 * rng.normal(size=(100, 8))
    samples = with_gaps(samples, "late listings", rng)
    with pytest.warns(ConvergenceWarning, match="imputation"):
        assert not estimate_covariance(samples).diagnostics.converged


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize("shape", [(7, 60), (9, 30), (40, 60), (100, 4)])
def test_gaps_in_data_that_hardly_ever_varies(rng, shape):
    for _ in range(5):
        samples = np.zeros(shape)
        samples[:2] = rng.normal(size=shape[1])
        samples[2:][rng.random(samples[2:].shape) < 0.2] = np.nan
        assert (estimate_covariance(samples).variance > 0).all()


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("shape", [(200, 10), (40, 100)])
@pytest.mark.parametrize("size", [40, 1e4])
def test_without_screening_a_wild_value_does_not_spread(rng, shape, size):
    data = rng.normal(size=(shape[0], 1)) + 0.3 * rng.normal(size=shape)
    data[5, 1:4] = data[6:9, 0] = np.nan
    wild = data.copy()
    wild[5, 0] = size
    plain, spoiled = (estimate_covariance(x, refit=False) for x in (data, wild))
    np.testing.assert_allclose(spoiled.std[1:4], plain.std[1:4], rtol=0.05)
    cleaned = plain.clean(wild)
    assert cleaned[5, 0] == size
    np.testing.assert_allclose(cleaned[5, 1:4], plain.clean(data)[5, 1:4], atol=0.5)


def test_a_crash_does(rng):
    data = rng.normal(size=(200, 1)) + 0.3 * rng.normal(size=(200, 10))
    crash = np.append(np.nan, np.full(9, -20.0))
    assert estimate_covariance(data, refit=False).clean(crash)[0] < -17


@pytest.mark.parametrize("shape", [(120, 10), (30, 80)])
def test_a_sample_fades_out_with_its_weight(rng, shape):
    data = with_gaps(simulate.scenario(*shape)["data"].values, "random", rng)
    faint, gone = (
        estimate_covariance(data, sample_weight=np.append(np.ones(shape[0] - 1), w), **UNSCREENED)
        for w in (1e-9, 0.0)
    )
    np.testing.assert_allclose(faint.correlation, gone.correlation, atol=0.05)
    np.testing.assert_allclose(faint.variance, gone.variance, rtol=0.05)
