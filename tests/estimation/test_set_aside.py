"""Rows that are set aside have no say, whatever the features' units."""

import numpy as np
import pytest
from generated import sectors, with_gaps
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from covrobust import estimate_covariance

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


def test_one_coded_row_does_not_swamp_a_tiny_feature(rng):
    data = (rng.normal(size=(500, 1)) + rng.normal(size=(500, 3))) * 0.5**0.5 * [1e3, 5, 1e-5]
    expected = data.var(axis=0)
    data[17] = -999
    found = estimate_covariance(data, standardize=True).covariance
    np.testing.assert_allclose(np.diag(found), expected, rtol=0.05)


@pytest.mark.parametrize("levels", [2, 3])
def test_coded_rows_do_not_set_the_scale_of_integer_features(rng, levels):
    data = np.hstack([rng.integers(levels, size=(500, 2)), rng.normal(size=(500, 2))])
    expected = data[40:].var(axis=0)
    data[:40] = 1e20
    found = estimate_covariance(data, standardize=True).covariance
    np.testing.assert_allclose(np.diag(found), expected, rtol=0.05)


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "standardize": st.just(True),
        "model": st.just("heavy-tailed"),
        "residual": st.just("diagonal"),
        "cells": st.just(False),
        "lambda1": st.sampled_from([0.0, "cv"]),
        "halflife": st.just(60),
    },
)


@settings(max_examples=80, phases=[Phase.generate])
@given(
    shape=st.sampled_from([(120, 4), (100, 25), (40, 36), (40, 90)]),
    gaps=st.sampled_from([0.0, 0.1]),
    decades=st.sampled_from([0, 1, 6]),
    integers=st.booleans(),
    options=OPTIONS,
    seed=st.integers(0, 999),
)
def test_the_values_of_rows_set_aside_change_nothing(shape, gaps, decades, integers, options, seed):
    # Unscaled and unpenalised, Ŝ's rounding error would exceed the smallest variances.
    assume(decades < 6 or "standardize" in options or "lambda1" not in options)
    rng, (n, d) = np.random.default_rng(seed), shape
    data, units = sectors(n, d, rng)[0], 10 ** rng.uniform(-decades, decades, d)
    if integers:
        data[:, ::2] = np.round(data[:, ::2] / 2)
    data, bad = with_gaps(data, gaps, rng) * units, np.arange(n) % 17 == 3
    results = []
    for values in (1e3 * units * rng.normal(size=(bad.sum(), d)), 1e20):
        data[bad] = values
        results.append(estimate_covariance(data, refit=True, **options))
        assert results[-1].is_outlier[bad].all()
    first, second = results
    assume((first.is_outlier == second.is_outlier).all())
    std = np.sqrt(np.diag(first.covariance))
    assert np.abs((first.covariance - second.covariance) / np.outer(std, std)).max() < 1e-4
    assert np.abs((first.location - second.location) / std).max() < 1e-4
