import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from covrobust import estimate_covariance, rolling_covariance
from covrobust.estimation.mend.serial import Persistence
from covrobust.results import conditional
from covrobust.results.conditional import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


def persistent(n=600, d=4, memory=0.95, seed=0):
    """Series of variance 2 that share half of it."""
    white = np.random.default_rng(seed).normal(size=(n, d + 1))
    values = lfilter([(1 - memory**2) ** 0.5], [1, -memory], white[:, :1] + white[:, 1:], axis=0)
    return xr.DataArray(values, {"time": xr.date_range("2000", periods=n), "site": range(d)})


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@pytest.fixture(scope="module")
def fitted():
    truth = persistent()
    data = truth.where(np.random.default_rng(1).random(truth.shape) > 0.05)
    data[20::50] = np.nan
    result = estimate_covariance(data)
    return truth, data, result, result.clean(data)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.1, 0.99), st.integers(1, 12), st.integers(0, 99))
def test_foretold_is_the_conditional_of_an_autoregression(memory, n, seed):
    rng = np.random.default_rng(seed)
    steps, errors, trust = rng.integers(1, 4, n), rng.normal(size=(1, n)), rng.random((1, n)) < 0.6
    terms = np.array([[memory * (1 + memory**2), memory, 0, 0, 1 - memory**2]]).T / (1 + memory**2)
    found, left = Persistence(terms).foretold(
        errors, rng.normal(size=(1, n)), 1.0 * trust, np.append(np.inf, steps[1:])
    )
    matrix = memory ** np.abs(steps.cumsum() - steps.cumsum()[:, None])
    for t in range(n):
        others = trust[0] & (np.arange(n) != t)
        slopes = np.linalg.solve(matrix[np.ix_(others, others)], matrix[others, t])
        expected = slopes @ errors[0, others], 1 - slopes @ matrix[others, t]
        assert_allclose([found[0, t], left[0, t]], expected, atol=1e-9)


@pytest.mark.parametrize("residual", ["shrunk", "local"])
@pytest.mark.parametrize("most", [0, 100])
def test_left_out_moments_match_dense_regressions(rng, monkeypatch, residual, most):
    monkeypatch.setattr(conditional, "_MOST_FOR_DENSE", most)
    data = rng.normal(size=(100, 6)).cumsum(axis=1)
    result = estimate_covariance(np.column_stack([data, np.ones(100)]), residual=residual)
    rows, matrix = (
        np.where(rng.random((8, 7)) < 0.3, np.nan, rng.normal(size=(8, 7))),
        result.covariance.values,
    )
    means, variances = Predictor.of(result._record, result._members, 0).left_out_moments(rows)
    for i, j in np.ndindex(8, 6):
        others = ~np.isnan(rows[i]) & ~np.isin(np.arange(7), (j, 6))
        slopes = np.linalg.solve(matrix[np.ix_(others, others)], matrix[others, j])
        expected = slopes @ rows[i, others], matrix[j, j] - slopes @ matrix[others, j]
        assert_allclose([means[i, j], variances[i, j]], expected, rtol=2e-3, atol=2e-3)


def test_gaps_are_filled_better_than_from_time_or_the_sample_alone(fitted):
    truth, data, result, cleaned = fitted
    line, alone = data.interpolate_na("time"), result.conditional(data)["mean"]
    empty = data.isnull().all("site").broadcast_like(data).values
    errors = [
        (x - truth).values[data.isnull().values & ~empty & line.notnull().values]
        for x in (cleaned, line, alone)
    ]
    assert rms(errors[0]) < min(0.9 * rms(errors[1]), 0.5 * rms(errors[2]))
    assert rms((cleaned - truth).values[empty]) < 1.05 * rms((line - truth).values[empty])
    assert_array_equal(cleaned.where(data.notnull()), data)


def test_the_middle_of_a_long_silence_stays_empty(fitted):
    _, data, result, _ = fitted
    cleaned = result.clean(data.where((data.time < data.time[200]) | (data.time > data.time[400])))
    assert cleaned[[200, 400]].notnull().all() and cleaned[280:320].isnull().all()


def test_order_chunks_other_series_and_weights_change_nothing(fitted, rng):
    _, data, result, cleaned = fitted
    order = rng.permutation(600)
    assert_allclose(result.clean(data[order, ::-1].T), cleaned[order, ::-1].T)
    runs = xr.concat([data, -data], "run").chunk(time=70, site=3, run=1)
    lazy = result.clean(runs)
    assert lazy.chunks == runs.chunks
    assert_allclose(lazy, [cleaned, result.clean(-data)])
    batch = estimate_covariance(xr.concat([3 * data, data], "run"), batch_dims="run")
    assert_allclose(batch.clean(xr.concat([3 * data, data], "run"))[1], cleaned)
    assert_allclose(estimate_covariance(data, weights=np.full(4, 3.0)).clean(data), cleaned, 1e-6)
    assert_allclose(estimate_covariance(data.values).clean(data.values), cleaned, 1e-6)
    bounded = result.clean(data, bounds=(0, 1))
    assert_allclose(bounded, data.fillna(cleaned.clip(0, 1)))


def test_samples_further_apart_than_the_fits_tell_less(fitted):
    _, data, result, _ = fitted
    apart = data.assign_coords(time=xr.date_range("2000", periods=600, freq="150D"))
    alone = result.conditional(data)["mean"].where(data.notnull().any("site"))
    assert_allclose(result.clean(apart), alone, atol=0.01)
    assert_allclose(result.clean(data.values), alone)
    rolling = rolling_covariance(data, window=600)
    assert_allclose(rolling.isel(time=0).clean(data), alone)


def test_returns_take_no_notice_of_time(rng):
    returns = pd.DataFrame(rng.normal(size=(300, 1)) + rng.normal(size=(300, 5)))
    returns.iloc[::7, 0] = returns.iloc[100] = np.nan
    result, order = estimate_covariance(returns), rng.permutation(300)
    cleaned = result.clean(returns.values)
    assert_allclose(result.clean(returns.values[order]), cleaned[order], rtol=1e-12)
    assert np.isnan(cleaned[100]).all()


@pytest.mark.parametrize("dated", [False, True])
def test_a_spike_in_one_series_is_repaired_and_equal_values_elsewhere_stay(dated):
    truth = persistent(1000, 1, 0.99, seed=1).round(1).to_pandas()[0]
    data, at = truth.copy(), int(truth.values[1:-1].argmin()) + 1
    data.iloc[at] = truth.quantile(0.9, "lower")
    data.iloc[at + 100] = np.nan
    assert (data == data.iloc[at]).sum() > 3
    data = data if dated else data.values
    result = estimate_covariance(data)
    for given_data in (data, np.asarray(data)):
        changed = np.asarray(result.clean(given_data)) != np.asarray(data)
        assert np.flatnonzero(changed).tolist() == [at, at + 100]
    assert_allclose(result.clean(data), truth, atol=0.4)


@pytest.mark.parametrize("options", [{"cells": False}, {"refit": False}, {}])
def test_a_gross_value_or_sample_does_not_spread_in_time(rng, options):
    truth = persistent(d=8)
    data = truth.copy()
    data[[99, 101, 299, 301], :3] = np.nan
    data[100, 0] = 1e4
    data[300] += 40 * rng.normal(size=8)
    result = estimate_covariance(truth if "refit" in options else data, **options)
    errors = (result.clean(data) - truth)[[99, 101, 299, 301]]
    assert abs(errors).max() < 1.2
