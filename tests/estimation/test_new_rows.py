"""Wild values in samples that the fit did not see."""

import numpy as np
import pytest
import xarray as xr

from covrobust import estimate_covariance
from covrobust.estimation.mend.values import Yardstick

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


def draw(rng, n, d):
    """A market and noise, with variance 1. The first two features are twins."""
    rows = (rng.normal(size=(n, 1)) + rng.normal(size=(n, d))) / np.sqrt(2)
    rows[:, 1] = rows[:, 0] + 0.04 * rng.normal(size=n)
    return rows


@pytest.mark.parametrize(("n", "d"), [(600, 20), (80, 200), (80, 1200)])
def test_wild_values_are_found_and_clean_ones_stay(rng, n, d):
    result, new = estimate_covariance(draw(rng, n, d)), draw(rng, 40_000 // d, d)
    for scale, most in ((1, 1e-4), (4, 2e-3)):  # volatile days too
        assert np.mean(result.clean(scale * new) != scale * new) <= most
    for size, least in ((6, 0.9), (1000, 1), (1e30, 1)):
        wild = rng.random(new.shape) < 0.03
        given = new + wild * size * rng.choice([-1, 1], new.shape)
        cleaned = result.clean(given)
        assert (cleaned != given)[wild].mean() >= least
        assert (cleaned != given)[~wild].mean() < 5e-4
        assert np.abs(cleaned - new).max() < 7


@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("size", [1000, -1e30])
def test_gross_errors_go_even_where_they_are_most_of_a_sample(rng, d, size):
    result, new = estimate_covariance(draw(rng, 300, d)), draw(rng, 300, d)
    wild = rng.random(new.shape) < 0.4
    cleaned = result.clean(new + size * wild)
    np.testing.assert_array_equal(cleaned != new, wild)
    assert np.abs(cleaned - new).max() < 5


@pytest.mark.parametrize("twin_is_missing", [False, True])
def test_a_twin_neither_takes_the_blame_nor_hides_it(rng, twin_is_missing):
    result, new = estimate_covariance(draw(rng, 600, 20)), draw(rng, 200, 20)
    given = new.copy()
    given[:, 0] += 12
    given[:, 1] = np.nan if twin_is_missing else new[:, 1]
    cleaned = result.clean(given)
    # On the rare day when the whole market moves by 3σ, this much is within the cut-off.
    assert (np.abs(cleaned - new).max(axis=1) < 4).mean() > 0.98
    assert twin_is_missing or (cleaned[:, 1] == new[:, 1]).all()


def test_rain_stays_and_its_fill_code_goes(rng):
    rain = np.maximum(rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 8)) - 0.7, 0) ** 2
    result, new = estimate_covariance(rain[:1000]), rain[1000:]
    np.testing.assert_array_equal(result.clean(new), new)
    new[5, 3] = -9999
    assert np.argwhere(result.clean(new) != new).tolist() == [[5, 3]]


@pytest.mark.parametrize("gaps", [0.0, 0.02])
def test_passing_over_plain_samples_changes_nothing(monkeypatch, gaps):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(12_000, 2)) @ rng.normal(size=(2, 8)) + rng.normal(size=(12_000, 8))
    data += rng.uniform(-12, 12, data.shape) * (rng.random(data.shape) < 0.005)
    data[rng.random(data.shape) < gaps] = np.nan
    quick = estimate_covariance(data)
    cleaned = quick.clean(data[:2000] + 0.01)
    monkeypatch.setattr(Yardstick, "may_doubt", lambda _, look: np.ones(look.given.shape[1], bool))
    slow = estimate_covariance(data)
    assert quick.outlier_cells.sizes["cell"] > 100
    xr.testing.assert_allclose(quick.outlier_cells, slow.outlier_cells)
    np.testing.assert_allclose(quick.covariance, slow.covariance, rtol=1e-9)
    np.testing.assert_allclose(cleaned, slow.clean(data[:2000] + 0.01), rtol=1e-9)
