import numpy as np
import oracle
import pytest
from generated import listed_cells
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from covrobust import PGD, CovrobustWarning, estimate_covariance, simulate

# Outliers that are only a few times as far out as the rest may be real, and get a warning.
NEAR = pytest.mark.filterwarnings("ignore:.*may be real")


@NEAR
@pytest.mark.parametrize("shape", [(100, 200), (300, 30), (60, 40), (12_000, 8)])
@pytest.mark.parametrize(
    "corruption",
    [
        {"fraction": 0.05},
        {"fraction": 0.35},
        {"fraction": 0.1, "distance": 3},
        {"fraction": 0.1, "outliers": "noise", "distance": 30},
    ],
)
def test_the_result_is_that_of_the_clean_rows(shape, corruption):
    sample = simulate.scenario(*shape, spectrum="spiked", **corruption)
    result = estimate_covariance(sample["data"])
    assert (result.is_outlier == sample.is_outlier).all()
    clean = estimate_covariance(sample["data"][~sample.is_outlier])
    assert oracle.distance(result.covariance, clean.covariance) < 1e-3
    assert np.abs(result.location - clean.location).max() < 1e-3


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("shape", [(12, 300), (40, 5), (100, 200), (300, 30), (200, 1)])
def test_clean_gaussian_rows_are_rarely_set_aside(shape):
    samples = (simulate.scenario(*shape, spectrum="decaying", seed=k)["data"] for k in range(40))
    flagged = [estimate_covariance(x, lambda1=0).is_outlier.values for x in samples]
    assert np.mean(flagged) < 0.005


@NEAR
@pytest.mark.parametrize("shape", [(100, 200), (300, 30), (200, 8)])
@pytest.mark.parametrize("fraction", [0.25, 0.4, 0.45])
@pytest.mark.parametrize("spectrum", ["factors", "decaying"])
def test_a_crowd_beyond_a_clear_gap_cannot_hide_as_a_factor(shape, fraction, spectrum):
    sample = simulate.scenario(*shape, spectrum=spectrum, fraction=fraction, distance=4)
    with pytest.warns(CovrobustWarning, match="samples were set aside"):
        found = estimate_covariance(sample["data"]).is_outlier
    assert found[sample.is_outlier].mean() > 0.95
    assert found[~sample.is_outlier].mean() < 0.02


@NEAR
@pytest.mark.parametrize("seed", range(4))
def test_a_crowd_of_noisy_rows_is_found_although_a_few_land_near(seed):
    rng = np.random.default_rng(seed)
    data, bad = rng.normal(size=(200, 5)) + rng.normal(size=(200, 1)), rng.permutation(200) < 80
    with pytest.warns(CovrobustWarning, match="samples were set aside"):
        result = estimate_covariance(data + 14 * bad[:, None] * rng.normal(size=data.shape))
    np.testing.assert_allclose(result.std, data[~bad].std(axis=0), rtol=0.15)


@pytest.mark.parametrize("years", [4, 20])
def test_undated_months_with_patterns_of_their_own_are_no_crowd(rng, years):
    harmonics = np.arange(1, 7)[:, None, None]
    phases = harmonics * np.arange(12 * years)[:, None] * np.pi / 6 + rng.uniform(0, 6, (6, 1, 300))
    cycle = (np.sin(phases) / harmonics).sum(axis=0)
    assert not estimate_covariance(cycle + 0.25 * rng.normal(size=cycle.shape)).is_outlier.any()


@NEAR
@pytest.mark.parametrize("clusters", [1, 2, 3])
@pytest.mark.parametrize("tightness", [1.0, 0.3])
def test_clusters_in_a_small_correlated_set_are_unmasked(rng, clusters, tightness):
    root, found = np.linalg.cholesky(0.9 + 0.1 * np.eye(5)), 0
    for _ in range(20):
        white = rng.normal(size=(40, 5))
        for members in np.array_split(np.arange(12), clusters):
            shift = rng.normal(size=5)
            white[members] = tightness * white[members] + 15 * shift / np.linalg.norm(shift)
        result = estimate_covariance(white @ root.T)
        # A cluster that is shifted in one feature alone is as well mended cell by cell.
        flagged = result.is_outlier.values | listed_cells(result, white.shape).any(axis=1)
        found += flagged[:12].all() and flagged[12:].sum() <= 1
    assert found >= 18


# Exactly repeated rows are singular, so EM cannot settle if one of their values is doubted.
@pytest.mark.filterwarnings("ignore:The imputation did not converge")
@pytest.mark.parametrize("shape", [(60, 500), (200, 100), (400, 20)])
@pytest.mark.parametrize("kind", ["repeated", "persistent", "smooth", "seasonal", "trend"])
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_structure_in_time_makes_no_outliers(rng, shape, kind):
    n, d = shape
    noise, time = rng.normal(size=shape), np.arange(n)[:, None]
    samples = {
        "repeated": np.repeat(noise[: n // 4], 4, axis=0),
        "persistent": lfilter([1], [1, -0.95], rng.normal(size=(n + 50, d)), axis=0)[50:],
        "smooth": gaussian_filter(noise, (1, 8), mode="wrap"),
        "seasonal": 0.1 * noise + np.sin(time * np.pi / 6 + rng.uniform(0, 6, d)),
        "trend": 0.1 * noise + (time / n) ** 2 * rng.normal(size=d),
    }[kind]
    assert estimate_covariance(samples).is_outlier.mean() <= 0.01


@NEAR
def test_an_outlier_along_a_factor_is_not_drowned_by_many_features(rng):
    pattern = rng.normal(size=5000)
    samples = np.outer(rng.normal(size=80), pattern) + rng.normal(size=(80, 5000))
    samples[5] += 15 * pattern
    assert np.flatnonzero(estimate_covariance(samples).is_outlier).tolist() == [5]


@pytest.mark.parametrize("share", [0.03, 0.3, 0.45])
def test_a_binary_feature_makes_no_outliers(rng, share):
    samples = np.column_stack([rng.normal(size=(400, 3)), rng.random(400) < share])
    assert estimate_covariance(samples).is_outlier.sum() <= 1


def test_many_clear_outliers_need_no_warning_and_heavy_tails_keep_them():
    data = simulate.scenario(100, 10, fraction=0.2)["data"]
    found = estimate_covariance(data).diagnostics
    assert (found.n_set_aside, found.warnings) == (20, ())
    kept = estimate_covariance(data, model="heavy-tailed", lambda1=1.0)
    assert (kept.diagnostics.n_set_aside, kept.is_outlier.sum()) == (0, 20)
    assert (kept.trust == 1).all()


def test_given_lambdas_apply_to_the_final_solve(field):
    result = estimate_covariance(field, lambda1=0.5, lambda2=0.8, solver=PGD(tol=1e-9))
    kept = field.values[~result.is_outlier].reshape(-1, 20)[:, 1:]
    assert oracle.residual(kept, result.low_rank.values.reshape(20, 20)[1:, 1:], 0.5, 0.8) < 1e-8


@NEAR
def test_heavy_tailed_keeps_the_variance_of_zero_inflated_data(rng):
    storms = rng.gamma(0.3, size=(3000, 1)) * rng.lognormal(size=(3000, 12))
    snow = 1e-5 * storms * (rng.random((3000, 1)) < 0.35)
    for standardize in (False, True):
        result = estimate_covariance(snow, model="heavy-tailed", standardize=standardize)
        assert 0.75 < np.trace(result.covariance) / snow.var(axis=0).sum() < 1.1


@NEAR
@pytest.mark.parametrize("seed", [1, 4, 6, 9])
def test_a_few_large_features_with_heavy_tails_neither_hide_nor_make_bad_rows(seed):
    rng, n, d = np.random.default_rng(seed), 400, 150
    data = rng.standard_normal((n, 8)) @ rng.standard_normal((8, d)) / 4
    data += 0.7 * rng.standard_normal((n, d))
    events = rng.standard_normal((n, 20)) * np.exp(1.2 * rng.standard_normal((n, 20)))
    data[:, :20] = events * np.geomspace(0.1, 3, 20)
    data[:8] += 10 * (np.arange(d) // 50 == rng.integers(1, 3, (8, 1)))
    assert np.flatnonzero(estimate_covariance(data).is_outlier).tolist() == list(range(8))


@NEAR
def test_a_small_core_that_is_thin_by_chance_makes_few_false_outliers():
    rng = np.random.default_rng(0)
    sets = (rng.normal(size=(20, 4)) @ rng.normal(size=(4, 4)) for _ in range(150))
    assert sum(estimate_covariance(data).diagnostics.n_set_aside for data in sets) < 10
