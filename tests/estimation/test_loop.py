"""What the loop tells the user, and the loop on data that it takes in parts."""

import laws
import numpy as np
import pytest
from generated import sectors, with_gaps, with_wild_cells
from law_cases import Case
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance, load, simulate
from covrobust.estimation.mend import parts


@pytest.mark.parametrize("shape", [(200, 30), (100, 200)])
def test_two_fifths_of_bad_samples_are_found_and_told(shape):
    sample = simulate.scenario(*shape, fraction=0.4)
    with pytest.warns(CovrobustWarning, match=r"samples were set aside.*trusted="):
        assert (estimate_covariance(sample["data"]).is_outlier == sample.is_outlier).all()


def test_the_held_out_distance_shows_a_covariance_that_changes(rng, tmp_path):
    data = sectors(500, 10, rng)[0]
    assert estimate_covariance(data).diagnostics.held_out_distance == pytest.approx(1, abs=0.05)
    data *= np.exp(np.linspace(0, 6, 500))[:, None]
    with pytest.warns(CovrobustWarning) as caught:
        result = estimate_covariance(data, model="heavy-tailed")
    assert any("changes over time" in str(warning.message) for warning in caught)
    result.save(tmp_path / "result.nc")
    assert load(tmp_path / "result.nc").diagnostics.held_out_distance > 2


def test_a_spell_of_loud_days_stays_and_the_same_days_alone_go(rng):
    data, factors = sectors(250, 30, rng)[0], np.ones((250, 1))
    factors[100:112] = 4
    assert not laws.fit(data * factors).is_outlier.any()
    assert laws.fit(data * rng.permutation(factors)).is_outlier.sum() >= 10


@pytest.mark.parametrize("levels", [2, 3])
def test_tiny_noise_on_small_integers_changes_no_variance(rng, levels):
    values = rng.integers(levels, size=(40, 40)) * 1.0
    values[rng.integers(40, size=4), rng.integers(40, size=4)] = 12
    exact, noisy = (laws.fit(values + size * rng.normal(size=(40, 40))) for size in (0, 1e-9))
    assert_allclose(noisy.variance, exact.variance, rtol=0.05)


def test_stations_that_share_places_may_have_gaps():
    data = Case((30, 20), "field", "shared places", True, 0).draw(gaps=0.05)
    assert laws.fit(data).clean(data).notnull().all()


def test_a_stored_estimate_judges_new_values_as_before(rng, tmp_path):
    data, wild = with_wild_cells(sectors(600, 20, rng)[0], 0.01, 12, rng)
    result = laws.fit(data[:400])
    result.save(tmp_path / "result.nc")
    cleaned = result.clean(data[400:])
    assert_allclose(load(tmp_path / "result.nc").clean(data[400:]), cleaned)
    assert ((cleaned != data[400:]) != wild[400:]).sum() <= 2


@pytest.fixture(params=[False, True], ids=["plain", "places"])
def spoilt_field(rng, request):
    data = Case((40, 400), "field", "Gaussian", request.param, 0).draw()
    values, wild = with_wild_cells(data.values, 0.005, 15, rng)
    values[9] += 30 * rng.normal(size=400)
    data = data.copy(data=with_gaps(values, 0.05, rng))
    return data, wild & data.notnull().values & (np.arange(40) != 9)[:, None]


def test_tiles_find_every_wild_value(spoilt_field, monkeypatch):
    data, wild = spoilt_field
    monkeypatch.setattr(parts, "_TILE_WIDTHS", (100, 100))
    assert (laws.fit(data).clean(data) != data).values[wild].all()


def test_tiles_give_what_the_whole_gives_in_any_order_and_chunks(spoilt_field, monkeypatch):
    data = spoilt_field[0]
    whole = laws.fit(data)
    monkeypatch.setattr(parts, "_TILE_WIDTHS", (100, 100))
    tiled = laws.fit(data)
    assert np.flatnonzero(tiled.is_outlier).tolist() == [9]
    assert np.median(abs(tiled.std / whole.std - 1)) < 0.03
    assert laws.worst_change(data) < 1e-5


def test_tiles_with_and_without_gaps_join_where_values_are_not_judged(rng, monkeypatch):
    data = sectors(30, 300, rng)[0]
    data[4, 7] = np.nan
    whole = laws.fit(data, model="heavy-tailed")
    monkeypatch.setattr(parts, "_TILE_WIDTHS", (100, 100))
    tiled = laws.fit(data, model="heavy-tailed")
    assert_allclose(tiled.variance, whole.variance, rtol=0.05)
    assert np.isfinite(tiled.clean(data)).all()
