"""Filling gaps from neighbours, and the laws on data with gaps."""

import re

import gap_laws
import laws
import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from law_cases import Case, cases, matern

EXAMPLES = settings(phases=[Phase.generate])
PATTERNS = st.sampled_from(gap_laws.PATTERNS)
SMALL = [(30, 30), (60, 20), (40, 120)]
POINTS = np.indices((16, 16)).reshape(2, -1).T


def grid(n, rng, rough_mean=0.0):
    """A smooth field, and its covariance."""
    truth = matern(POINTS, 3.0, 0.001)
    rows = rng.normal(size=(n, 256)) @ np.linalg.cholesky(truth).T + rough_mean * rng.normal(
        size=256
    )
    coords = {"time": np.arange(n), "y": np.arange(16), "x": np.arange(16)}
    return xr.DataArray(rows.reshape(n, 16, 16), coords), truth


def best_possible(rows, truth):
    filled = rows.copy()
    for row, g in zip(filled, np.isnan(rows), strict=True):
        row[g] = truth[g][:, ~g] @ np.linalg.solve(truth[~g][:, ~g], row[~g])
    return filled


@pytest.mark.parametrize(("n", "share", "rough_mean"), [(10, 0.3, 0), (40, 0.2, 50), (300, 0.2, 0)])
def test_a_field_is_filled_nearly_as_by_its_true_covariance(n, share, rough_mean):
    data, truth = grid(n, np.random.default_rng(0), rough_mean)
    centred, hidden = (
        grid(n, np.random.default_rng(0))[0],
        np.random.default_rng(1).random(data.shape) < share,
    )
    best = best_possible(laws.rows_of(centred.where(~hidden)), truth) - laws.rows_of(centred)
    gappy = data.where(~hidden)
    found = laws.fit(gappy, **laws.UNSCREENED).conditional(gappy)
    misses = (found["mean"] - data).values[hidden]
    assert np.linalg.norm(misses) < (1.2 + 2 / n) * np.linalg.norm(best)
    covered = np.mean(np.abs(misses) < 1.645 * found["std"].values[hidden])
    assert 0.8 < covered < (0.97 if n > 10 else 0.98)  # ten samples leave the intervals wide


@pytest.mark.parametrize("side", [20, 30])
def test_clouds_over_a_smooth_field_leave_its_variances(rng, side):
    points = np.indices((side, side)).reshape(2, -1).T
    rows = rng.normal(size=(80, side**2)) @ np.linalg.cholesky(matern(points, side / 2, 1e-4)).T
    hidden = np.linalg.norm(points - rng.uniform(0, side, (80, 1, 2)), axis=2) < side / 3
    coords = {"time": np.arange(80), "y": np.arange(side), "x": np.arange(side)}
    result = laws.fit(xr.DataArray(np.where(hidden, np.nan, rows).reshape(80, side, side), coords))
    ratios = result.variance.values.ravel() / rows.var(axis=0, ddof=1)
    assert np.abs(np.log(ratios)).max() < 0.15


def test_half_a_field_keeps_its_modes(rng):
    data = grid(30, rng)[0]
    result = laws.fit(data.where(rng.random(data.shape) < 0.5), **laws.UNSCREENED)
    modes = np.linalg.svd(laws.rows_of(data - data.mean("time")))[2][:3]
    ours = result.variance_of(modes.reshape(3, *data.shape[1:]))
    np.testing.assert_allclose(ours, (laws.rows_of(data) @ modes.T).var(axis=0, ddof=1), rtol=0.2)


def test_places_that_mean_nothing_cost_nothing(rng):
    data = Case((60, 150), "sectors", "Gaussian", True, 0).draw()
    gappy = gap_laws.hide(data, gap_laws.scattered, 0)
    placed, plain = (
        np.linalg.norm(laws.fit(x).clean(x) - data.values)
        for x in (gappy, gappy.drop_vars(["x", "y"]))
    )
    assert placed < 1.01 * plain


@pytest.mark.parametrize("structure", ["chain", "pairs"])
def test_places_that_mean_nothing_hide_no_partners(structure):
    case = Case((60, 300), structure, "Gaussian", True, 0)
    assert not gap_laws.misses(gap_laws.agreement(case, gap_laws.scattered))


def test_serial_correlation_does_not_pass_for_structure_in_the_gaps():
    case = Case((120, 100), "unrelated", "persistent", False, 212)
    assert gap_laws.agreement(case, gap_laws.scattered)["3: distance"] < 2


@pytest.mark.parametrize("seed", range(6))
def test_every_feature_that_loses_a_quarter_is_counted(seed):
    data = Case((30, 30), "field", "skewed", False, seed).draw()
    data = gap_laws.hide(data, gap_laws.listings, seed)
    result = laws.fit(data, **laws.UNSCREENED)
    named = re.findall(
        r"station=\d+ keeps [^,.;]*(?:, and (\d+) more)?", repr(result.diagnostics.warnings)
    )
    low = result.variance < 0.75 * data.var("time", ddof=1)
    assert sum(1 + int(more or 0) for more in named) == low.sum()


@settings(EXAMPLES, max_examples=15)
@given(cases([(60, 20), (100, 200), (250, 60), (1000, 10)], ["Gaussian", "ties"]), PATTERNS)
def test_with_gaps_it_agrees_with_its_data_and_is_calibrated(case, pattern):
    assert not gap_laws.misses(gap_laws.agreement(case, pattern, **laws.UNSCREENED))


@settings(EXAMPLES, max_examples=4)
@given(cases(SMALL), PATTERNS)
def test_with_gaps_it_has_no_cliffs(case, pattern):
    assert not gap_laws.misses(gap_laws.continuity(case, pattern, **laws.UNSCREENED))


@settings(EXAMPLES, max_examples=6)
@given(cases(SMALL), PATTERNS)
def test_with_gaps_units_order_and_chunks_change_nothing(case, pattern):
    assert not gap_laws.misses(gap_laws.invariance(case, pattern, **laws.UNSCREENED))


@pytest.mark.parametrize("pattern", gap_laws.PATTERNS)
def test_with_gaps_an_exact_relation_stays(pattern):
    data = Case((250, 12), "sectors", "Gaussian", False, 0).draw()
    data[:, 2] = data[:, 0] - data[:, 1]
    result = laws.fit(gap_laws.hide(data, pattern, 0), **laws.UNSCREENED)
    assert result.variance_of(np.pad([1.0, -1, -1], (0, 9))) < 1e-3 * result.variance[:3].sum()


@pytest.mark.parametrize("seed", range(6))
def test_a_thaw_among_frozen_cells_is_not_scaled_up_into_the_gaps(seed):
    rng = np.random.default_rng(seed)
    warmth = grid(12, rng)[0] + xr.DataArray(np.linspace(-4, 1, 16), dims="y")
    warmth[7] += 1.5
    ice = 100 / (1 + np.exp(4 * warmth))
    result = laws.fit(ice.where(rng.random(ice.shape) > 0.2))
    # Twelve samples are filled poorly, but no σ may lie far beyond the data's whole range.
    assert result.variance.max() < 150**2
