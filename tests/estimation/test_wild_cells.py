"""Single wild values are found, and real extremes are left alone."""

import numpy as np
import pytest
from generated import (
    kl,
    listed_cells,
    sectors,
    smooth_field,
    stock_returns,
    with_gaps,
    with_wild_cells,
)

from covrobust import CovrobustWarning, estimate_covariance

SHAPES = [(1000, 25), (250, 60), (100, 200)]


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("draw", [sectors, smooth_field])
@pytest.mark.parametrize(("share", "size"), [(0.01, 6), (0.1, 6), (0.02, 1000)])
def test_wild_cells_cost_little_more_than_gaps_would(rng, shape, draw, share, size):
    data, truth = draw(*shape, rng)
    spoilt, wild = with_wild_cells(data, share, size, rng)
    # Under one model for both, since the two can be tied on a smooth field.
    pair = (spoilt, np.where(wild, np.nan, data))
    result, ideal = (estimate_covariance(x, residual="shrunk") for x in pair)
    listed = listed_cells(result, shape)
    assert listed[wild].mean() > 0.8  # the rest lean towards the centre, and end up under 5σ
    assert listed[~wild].mean() < 0.002
    assert kl(result.covariance, truth) < 1.3 * kl(ideal.covariance, truth)


@pytest.mark.parametrize("shape", [(12_000, 8), (40, 3000)])
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_they_are_found_beyond_the_subsample_and_among_gaps(rng, shape):
    spoilt, wild = with_wild_cells(sectors(*shape, rng)[0], 0.02, 30, rng)
    spoilt = with_gaps(spoilt, 0.05, rng)
    listed = listed_cells(estimate_covariance(spoilt), shape)
    assert listed[wild & ~np.isnan(spoilt)].mean() > 0.97
    assert listed[~wild].mean() < 0.001
    assert not listed[np.isnan(spoilt)].any()


@pytest.mark.parametrize("seed", range(3))
def test_summer_thaws_at_the_edge_of_the_ice_are_real(seed):
    rng, (n, d), frozen = np.random.default_rng(seed), (240, 120), 15
    season = np.cos(2 * np.pi * np.arange(n) / 12)[:, None]
    data = season * rng.uniform(1, 4, d) + 0.5 * smooth_field(n, d, rng)[0]
    data += 0.1 * rng.normal(size=(n, d))
    warmth = season + 0.2 * rng.normal(size=(n, 1)) + 0.15 * rng.normal(size=(n, frozen))
    data[:, :frozen] = np.maximum(warmth - 0.8, 0) + 0.02 * rng.normal(size=(n, frozen))
    assert not listed_cells(estimate_covariance(data), data.shape).any()


def test_a_value_can_be_wild_only_beside_its_neighbours(rng):
    data = smooth_field(300, 40, rng)[0]
    row = np.abs(data[:, 20] - 1.5).argmin()
    right, data[row, 20] = data[row, 20], -1.5
    result = estimate_covariance(data)
    assert np.argwhere(listed_cells(result, data.shape)).tolist() == [[row, 20]]
    assert result.outlier_cells["expected"].item() == pytest.approx(right, abs=0.5)


def test_unadjusted_splits_in_real_returns_are_found(rng):
    returns = stock_returns(500).to_numpy().copy()
    expected, split = returns.std(axis=0), np.zeros(returns.shape, dtype=bool)
    split[rng.choice(500, 10, replace=False), np.arange(0, 20, 2)] = True
    result = estimate_covariance(np.where(split, (1 + returns) / 2 - 1, returns))
    # In the most volatile stocks, a halving is within reach of a real day.
    assert listed_cells(result, split.shape)[split & (expected < 0.03)].all()
    np.testing.assert_allclose(result.std, expected, rtol=0.1)


@pytest.mark.parametrize("draw", [sectors, smooth_field])
def test_clean_gaussian_data_loses_hardly_a_cell(rng, draw):
    samples = [draw(*shape, rng)[0] for shape in SHAPES * 3]
    lost = sum(estimate_covariance(x).diagnostics.n_outlier_cells for x in samples)
    assert lost < 1e-4 * sum(x.size for x in samples)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize(
    ("options", "masks"),
    [
        ({}, True),
        ({"cells": False}, False),
        ({"refit": False}, False),
        ({"refit": False, "cells": True}, True),
        ({"model": "heavy-tailed"}, False),
        ({"model": "heavy-tailed", "cells": True}, True),
        ({"model": "heavy-tailed", "refit": True}, True),
    ],
)
def test_cells_are_masked_wherever_the_refit_is_on(rng, options, masks):
    spoilt, wild = with_wild_cells(sectors(100, 20, rng)[0], 0.02, 50, rng)
    listed = listed_cells(estimate_covariance(spoilt, **options), wild.shape)
    np.testing.assert_array_equal(listed, wild & masks)


@pytest.mark.parametrize("shape", [(300, 20), (60, 200)])
@pytest.mark.parametrize("code", [-999.0, 1e20, -77777.0])
def test_a_scattered_fill_code_is_as_good_as_gaps_and_is_named(rng, shape, code):
    gappy = with_gaps(sectors(*shape, rng)[0], 0.05, rng)
    with pytest.warns(CovrobustWarning, match="treated as missing.*fill value") as caught:
        result = estimate_covariance(np.nan_to_num(gappy, nan=code))
    assert [f"{code:g}" in str(warning.message) for warning in caught] == [True]
    np.testing.assert_array_equal(listed_cells(result, shape), np.isnan(gappy))
    np.testing.assert_allclose(result.covariance, estimate_covariance(gappy).covariance, atol=1e-9)


@pytest.mark.parametrize("d", [3, 6])
def test_an_unusual_code_in_a_third_of_one_feature_is_as_good_as_gaps(rng, d):
    data, coded = rng.normal(size=(300, d)), np.outer(rng.random(300) < 0.33, np.arange(d) == 0)
    with pytest.warns(CovrobustWarning, match="The value -888 stands far"):
        result = estimate_covariance(np.where(coded, -888, data))
    ideal = estimate_covariance(np.where(coded, np.nan, data))
    np.testing.assert_allclose(result.covariance, ideal.covariance, atol=1e-9)


def test_a_switch_with_a_large_unit_is_no_code(rng):
    data = np.column_stack([888.0 * (rng.random(300) < 0.33), rng.normal(size=(300, 3))])
    result = estimate_covariance(data, standardize=True)
    assert result.variance[0] == pytest.approx(data[:, 0].var(), rel=0.02)


def test_a_code_within_another_features_range_is_named_too(rng):
    data = sectors(300, 6, rng)[0] * [1, 1, 1, 1, 1, 1e4]
    data[::7, 0] = -999
    with pytest.warns(CovrobustWarning, match="-999.*fill value"):
        result = estimate_covariance(data, standardize=True)
    assert result.variance[0] == pytest.approx(data[data[:, 0] > -999, 0].var(), rel=0.1)


@pytest.mark.parametrize("shape", [(300, 20), (60, 200)])
def test_a_gross_value_is_listed_and_its_sample_stays(rng, shape):
    data, rows, columns = sectors(*shape, rng)[0], [4, 30, 51], [7, 0, 7]
    data[rows, columns] += [300, -500, 800]
    result = estimate_covariance(data)
    assert not result.is_outlier.any()
    assert np.argwhere(listed_cells(result, shape)).T.tolist() == [rows, columns]
    np.testing.assert_array_equal(result.outlier_cells["value"], data[rows, columns])
    data[rows, columns] = np.nan
    np.testing.assert_allclose(result.std, estimate_covariance(data).std, rtol=0.02)


@pytest.mark.filterwarnings("ignore:The value 1e.20 stands far")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["noise", "code"])
def test_bad_rows_and_bad_cells_together(rng, shape, kind):
    data, truth = sectors(*shape, rng)
    (spoilt, wild), bad = with_wild_cells(data, 0.03, 20, rng), np.arange(shape[0]) % 20 == 0
    spoilt[bad] = 1e20 if kind == "code" else data[bad] + 30 * rng.normal(size=data[bad].shape)
    result = estimate_covariance(spoilt)
    assert result.is_outlier[bad].all()
    assert result.is_outlier[~bad].mean() < 0.02
    assert listed_cells(result, shape)[~bad][wild[~bad]].mean() > 0.98
    assert kl(result.covariance, truth) < 1.5 * kl(estimate_covariance(data).covariance, truth)


def rain(shape, rng):
    wetness = 0.7 * rng.normal(size=(shape[0], 1)) + 0.7 * rng.normal(size=shape)
    return np.maximum(wetness - 0.3, 0) ** 2


def sea_ice(shape, rng):
    """Nearly full cover, with a melt now and then."""
    warmth = rng.normal(size=(shape[0], 1)) + rng.normal(size=shape)
    return 100 / (1 + np.exp(2.5 * warmth - 5))


def own_heavy_tail(shape, rng):
    data = sectors(*shape, rng)[0]
    data[:, 0] = 2 * rng.standard_t(4, shape[0])
    return data


REAL = {
    "rain": rain,
    "sea ice": sea_ice,
    "a feature's own heavy tail": own_heavy_tail,
    "counts": lambda shape, rng: rng.poisson(0.3 * rng.gamma(4, 0.25, (shape[0], 1)), shape),
    "rounded": lambda shape, rng: np.round(sectors(*shape, rng)[0] / 4),
}


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("shape", [(2000, 4), (600, 30), (150, 200)])
@pytest.mark.parametrize("kind", REAL)
def test_real_extremes_keep_their_variance(rng, shape, kind):
    data = REAL[kind](shape, rng)
    result = estimate_covariance(data)
    kept = result.variance.values / data.var(axis=0, ddof=1)
    assert result.diagnostics.n_outlier_cells < 5e-4 * data.size
    assert result.is_outlier.mean() < 0.01
    assert np.median(kept) > 0.9
    assert (kept.min() < 0.75) == bool(result.diagnostics.warnings)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_volatile_day_has_no_wild_cells(rng, shape):
    data = sectors(*shape, rng)[0]
    data[[10, 40]] *= 3
    assert listed_cells(estimate_covariance(data, refit=False, cells=True), shape).sum() <= 1


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_an_unbroken_tail_of_samples_is_kept_and_errors_beyond_it_go(rng):
    data = sectors(3000, 6, rng)[0] / np.sqrt(rng.chisquare(4, (3000, 1)) / 4)
    assert estimate_covariance(data).is_outlier.sum() <= 2
    data[:20] += 1000 * rng.normal(size=(20, 6))
    result = estimate_covariance(data)
    assert result.is_outlier[:20].all()
    assert result.is_outlier[20:].sum() <= 2
    assert (result.variance / data[20:].var(axis=0)).min() > 0.75


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_stronger_case_of_the_leading_pattern_is_kept(rng):
    pattern = rng.normal(size=80)
    data = np.outer(rng.normal(size=40), pattern) + 0.3 * rng.normal(size=(40, 80))
    kept = []
    for strength in (4, 30):
        data[5] = strength * pattern + 0.3 * rng.normal(size=80)
        kept.append(not estimate_covariance(data).is_outlier[5])
    assert kept == [True, False]


@pytest.mark.parametrize("seed", range(3))
def test_bad_rows_that_are_alike_cast_no_doubt_on_clear_wild_cells(seed):
    rng = np.random.default_rng(seed)
    spoilt = with_wild_cells(sectors(1000, 25, rng)[0], 0.03, 20, rng)[0]
    spoilt[::20] = sectors(50, 25, rng)[0] + 30 * rng.normal(size=25)
    result = estimate_covariance(spoilt)
    assert result.is_outlier[::20].all()
    assert result.diagnostics.warnings == ()


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("shape", [(600, 30), (365, 30), (300, 12)])
def test_rain_in_a_dry_climate_is_not_set_aside(rng, shape):
    data = np.maximum(np.sqrt(rain(shape, rng)) - 0.7, 0) ** 2
    assert estimate_covariance(data).is_outlier.mean() < 0.01


def test_a_cell_that_is_frozen_but_in_summer_keeps_its_summers(rng):
    data, summer = sectors(60, 100, rng)[0], np.arange(60) % 12 >= 8
    data[:, 0] = 273.15 + np.where(summer, rng.uniform(1, 16, 60), 1e-3 * rng.normal(size=60))
    assert estimate_covariance(data).variance[0] == pytest.approx(data[:, 0].var(ddof=1), rel=0.1)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_twentieth_of_wild_values_does_not_pass_for_a_smooth_fields_tail(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((20, 2))
    apart = 7 * np.linalg.norm(points[:, None] - points, axis=2)
    truth = (1 + apart) * np.exp(-apart) + 0.01 * np.eye(20)
    data = rng.normal(size=(400, 20)) @ np.linalg.cholesky(truth).T
    data += rng.choice([-6, 0, 6], data.shape, p=[0.025, 0.95, 0.025])
    ratio = np.linalg.solve(estimate_covariance(data).covariance.values, truth)
    # The divergence is about 0.03 without the errors, and over 1 with them left in.
    assert (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / 20 - 1 < 0.1


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("share", [0.05, 0.1, 0.15])
@pytest.mark.parametrize("size", [8, 12, 20])
def test_a_sensor_that_often_fails_does_not_set_its_own_scale(rng, share, size):
    data = one_factor(rng, (300, 6))
    spikes = size * rng.choice([-1, 1], 300) * (rng.random(300) < share)
    result = estimate_covariance(data + np.outer(spikes, np.arange(6) == 0))
    assert result.variance[0] == pytest.approx(data[:, 0].var(), rel=0.2)


def one_factor(rng, shape):
    return (rng.normal(size=shape) + rng.normal(size=(shape[0], 1))) / np.sqrt(2)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize("shape", [(200, 3), (200, 5), (150, 36)])
@pytest.mark.parametrize(("share", "size"), [(0.05, 15), (0.15, 30), (0.2, 1000)])
def test_errors_in_one_sample_do_not_excuse_themselves_or_each_other(rng, shape, share, size):
    data, wild = one_factor(rng, shape), rng.random(shape) < share
    result = estimate_covariance(data + size * wild * rng.choice([-1, 1], shape))
    ideal = estimate_covariance(np.where(wild, np.nan, data))
    np.testing.assert_allclose(result.std, ideal.std, rtol=0.1)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize(("noise", "is_switch"), [(1.0, False), (1e-3, True), (0.0, True)])
def test_far_values_in_a_third_of_a_feature_are_errors_if_the_rest_is_like_the_others(
    rng, noise, is_switch
):
    data, far = one_factor(rng, (300, 6)), rng.random(300) < 0.33
    data[:, 0] = noise * data[:, 0] + far * (1000 + noise * rng.normal(size=300))
    expected = data[:, 0].std() if is_switch else data[~far, 0].std()
    assert estimate_covariance(data, standardize=True).std[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize("seed", range(4))
def test_spikes_and_partly_shifted_samples_do_not_hide_each_other(seed):
    rng, data = np.random.default_rng(seed), stock_returns(3000)[:1000].to_numpy()
    n, d = data.shape
    spikes = (rng.random((n, d)) < 0.01) * rng.uniform(4, 12, (n, d)) * rng.choice([-1, 1], (n, d))
    data, bad = data / data.std(axis=0) + spikes, rng.permutation(n) < 30
    data[bad] += 12 * rng.permuted(np.tile(np.arange(d) < d // 3, (30, 1)), axis=1)
    assert estimate_covariance(data).is_outlier[bad].mean() > 0.5
