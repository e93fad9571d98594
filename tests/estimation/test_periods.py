"""Faults that last: what is listed, what is left alone, and the numerics behind it."""

from pathlib import Path

import iris_sample_data
import laws
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from law_cases import Case
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from covrobust import load
from covrobust.estimation.mend.serial import carried
from covrobust.estimation.mend.stretches import with_onset


def persistent(n, d, memory, rng):
    """Dated series of variance 1 that share half of it."""
    shocks = (rng.normal(size=(n + 500, d)) + rng.normal(size=(n + 500, 1))) / np.sqrt(2)
    values = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[500:]
    return pd.DataFrame(values, pd.date_range("2000", periods=n), [f"s{j}" for j in range(d)])


FAULTS = {
    "stuck": lambda x: 0 * x + 0.5,
    "unit change": lambda x: 1.8 * x + 32,
    "step": lambda x: x - 4,
    "drift": lambda x: x + np.linspace(0, 8, x.size),
}


@pytest.fixture
def stepped(rng):
    data = persistent(400, 8, 0.5, rng)
    data.iloc[100:160, 3] += 5
    return data


@pytest.mark.parametrize("fault", FAULTS)
def test_each_kind_is_listed_with_its_ends_and_repaired(rng, fault):
    truth = persistent(500, 10, 0.5, rng)
    data, own = truth.copy(), np.s_[200:350, 3]
    data.iloc[own] = FAULTS[fault](truth.iloc[own].to_numpy())
    result = laws.fit(data)
    (period,) = result.outlier_periods.to_dataframe().itertuples()
    assert period.feature == "s3"
    assert_allclose(data.index.get_indexer([period.start, period.end]), [200, 349], atol=15)
    assert period.offset == pytest.approx((data - truth).iloc[own].mean(), abs=0.6)
    assert (result.clean(data) - truth).iloc[own].std() < 0.9
    assert result.std.sel(feature="s3") == pytest.approx(truth.s3.std(), rel=0.15)
    assert not result.is_outlier.any()


def test_a_fault_far_larger_than_the_features_spread_cannot_hide_behind_it():
    data = Case((40, 100), "field", "Gaussian", True, 0).draw()
    data[15:26, 7] += 400 * data[:, 7].std()
    periods = laws.fit(data).outlier_periods
    assert (periods.start.item(), periods.end.item()) == (15, 25)


def test_a_change_of_scale_alone_is_listed(rng):
    data = persistent(500, 10, 0.5, rng)
    data.iloc[200:250, 3] *= 100
    periods = laws.fit(data).outlier_periods
    assert_allclose(data.index.get_indexer([*periods.start.data, *periods.end.data]), [200, 249])


@pytest.mark.parametrize(("d", "memory", "most"), [(1, 0.99, 2), (10, 0.9, 0)])
def test_the_long_excursions_of_persistent_series_are_seldom_faults(rng, d, memory, most):
    fits = [laws.fit(persistent(1000, d, memory, rng)) for _ in range(20 // d)]
    assert sum(fit.outlier_periods.sizes["period"] for fit in fits) <= most


def test_a_shift_that_all_features_share_is_no_sensors_fault(rng):
    data = persistent(400, 20, 0.5, rng)
    data.iloc[100:130] += 2.5
    assert laws.fit(data).outlier_periods.sizes["period"] == 0


def test_a_trend_that_related_features_share_is_no_drift_even_without_places():
    field = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc")).air_temperature
    periods = laws.fit(field.values[:, ::9, ::9].reshape(240, -1)).outlier_periods
    assert periods.sizes["period"] == 0


def test_dry_spells_are_not_stuck_sensors(rng):
    rain = (persistent(1000, 10, 0.8, rng) - 0.8).clip(0)
    assert laws.fit(rain).outlier_periods.sizes["period"] == 0


def test_trusted_overrules_a_period_and_cells_false_looks_for_none(stepped):
    mask = pd.DataFrame(False, stepped.index, stepped.columns).assign(s3=True)
    for options in {"trusted": mask}, {"cells": False}:
        result = laws.fit(stepped, **options)
        assert result.outlier_periods.sizes["period"] == 0
        assert result.clean(stepped).s3.equals(stepped.s3)


def test_units_order_and_storage_change_no_period(stepped, tmp_path):
    result = laws.fit(stepped)
    expected = result.outlier_periods.to_dataframe()
    assert len(expected) == 1
    other = laws.fit(1000 * stepped.sample(frac=1, random_state=0).iloc[:, ::-1]).outlier_periods
    pd.testing.assert_frame_equal(other.assign(offset=other.offset / 1000).to_dataframe(), expected)
    result.save(tmp_path / "result.nc")
    assert load(tmp_path / "result.nc").outlier_periods.identical(result.outlier_periods)


def test_a_fault_that_grows_is_no_cliff(rng):
    data, step = persistent(200, 6, 0.5, rng), np.zeros((200, 6))
    step[60:100, 2] = 4
    assert laws.worst_cliff(lambda t: data + t * step) <= 0.05


def test_a_period_reaches_the_samples_outside_a_subsample(rng):
    data = persistent(12_000, 4, 0.5, rng)
    data.iloc[5000:6000, 1] += 5
    result = laws.fit(data)
    (period,) = result.outlier_periods.to_dataframe().itertuples()
    assert_allclose(data.index.get_indexer([period.start, period.end]), [5000, 5999], atol=20)
    assert (result.clean(data) != data).iloc[5020:5980, 1].all()


@given(st.integers(1, 4), st.integers(1, 12), st.integers(0, 99))
def test_carried_is_the_plain_recursion(d, n, seed):
    terms, kept = np.random.default_rng(seed).random((2, d, n))
    expected = terms.copy()
    for t in range(1, n):
        expected[:, t] += kept[:, t] * expected[:, t - 1]
    assert_allclose(carried(terms, kept), expected)


def test_a_drift_is_followed_back_to_its_onset_and_a_step_is_not():
    time, found = np.arange(200.0), slice(130, 160)
    drift, step = (time - 99).clip(0) * (time < 160), 1.0 * ((time >= 130) & (time < 160))
    assert with_onset(found, drift, np.ones(200)).start == pytest.approx(100, abs=10)
    assert with_onset(found, step, np.ones(200)) == found
