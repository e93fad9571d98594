"""Trust: what it means, that it changes gradually, and that what it takes is told."""

import re

import laws
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generated import listed_cells, monthly_anomalies, sectors, stock_returns, with_wild_cells
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import CovrobustWarning, estimate_covariance, load, rolling_covariance


def market(rng, last):
    factor = rng.normal(size=(250, 1))
    factor[-1] = last
    return factor + 0.7 * rng.normal(size=(250, 10))


def test_a_samples_trust_is_its_weight():
    fits = (laws.fit(market(np.random.default_rng(0), -size)) for size in np.arange(7, 15, 0.25))
    size, result = next(
        x for x in zip(np.arange(7, 15, 0.25), fits, strict=True) if 0 < x[1].trust[-1] < 0.9
    )
    data = market(np.random.default_rng(0), -size)
    weighted = laws.fit(data, sample_weight=result.trust.values, refit=False, lambda2=1e9)
    unclipped = laws.fit(data, lambda2=1e9)
    assert_allclose(unclipped.variance, weighted.variance, 1e-6)
    assert_allclose(unclipped.variance, np.diag(np.cov(data.T, aweights=result.trust)), 1e-6)


def test_a_score_of_one_is_a_trust_of_a_half_also_in_a_file(rng, tmp_path):
    data = with_wild_cells(sectors(300, 20, rng)[0], 0.04, 7, rng)[0]
    data[:12] *= np.linspace(2, 6, 12)[:, None]
    data[20], data[40] = np.nan, 20 * data[40]
    laws.fit(data).save(tmp_path / "result.nc")
    result = load(tmp_path / "result.nc")
    assert_array_equal(result.trust < 0.5, result.is_outlier)
    assert_array_equal(np.flatnonzero(result.trust.isnull()), [20])
    assert result.is_outlier.sum() == result.diagnostics.n_set_aside > 0
    trust = result.outlier_cells.trust
    assert 0 < trust.max() < 0.5 and trust.min() == 0


def growing(kind, shape, rng):
    """Clean data, and a fault that a path adds little by little."""
    data = sectors(*shape, rng)[0]
    fault, std = np.zeros(shape), data.std(axis=0)
    if kind == "cell":
        fault[3, 1] = 30 * std[1]
    elif kind == "crash":
        fault[-1] = -20 * std
    elif kind == "cluster":
        fault[: shape[0] // 5] = 10 * std * rng.normal(size=shape[1])
    else:
        fault = data / np.sqrt(rng.chisquare(2.5, (shape[0], 1)) / 2.5) - data
    return lambda t: xr.DataArray(data + t * fault, dims=("time", "asset"))


@pytest.mark.parametrize("shape", [(60, 5), (40, 100)])
@pytest.mark.parametrize("kind", ["cell", "crash", "cluster", "tails"])
def test_a_growing_fault_meets_no_cliff(rng, shape, kind):
    assert laws.worst_cliff(growing(kind, shape, rng), steps=2, halvings=30) <= 0.05


@pytest.mark.parametrize("seed", [12, 17])
def test_the_last_trace_of_a_samples_trust_changes_nothing(seed):
    path = growing("cluster", (60, 5), np.random.default_rng(seed))
    assert laws.worst_cliff(path, steps=2, halvings=30) <= 0.05


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_volatilities_do_not_flicker_from_day_to_day():
    returns = stock_returns(900)[:350]  # the windows take in March 2020
    ours = rolling_covariance(returns, window=250, residual="diagonal").std.values
    sample = returns.rolling(250).std().values[249:]
    moves = [np.abs(np.diff(np.log(x), axis=0)) for x in (ours, sample)]
    assert moves[0][moves[1] < 0.02].max() < 0.1


@pytest.mark.parametrize("shape", [(200, 15), (50, 120)])
def test_the_size_of_a_value_without_trust_changes_nothing(rng, shape):
    data, wild = with_wild_cells(sectors(*shape, rng)[0], 0.02, 1, rng)
    first, second = (estimate_covariance(data + wild * size) for size in (1e3, 1e9))
    assert (first.outlier_cells.trust == 0).all()
    assert_allclose(first.covariance, second.covariance, atol=1e-8)


def test_the_order_of_many_features_changes_nothing(rng):
    data = rng.standard_t(4, (30, 2500))
    data, order = with_wild_cells(data, 0.002, 50, rng)[0], rng.permutation(2500)
    first, second = (laws.fit(x, residual="diagonal") for x in (data, data[:, order]))
    assert first.diagnostics.n_outlier_cells > 20
    assert_array_equal(listed_cells(first, data.shape)[:, order], listed_cells(second, data.shape))
    assert_allclose(first.variance[order], second.variance, 1e-6)


def test_a_year_in_fahrenheit_is_found_among_anomalies(rng):
    celsius = 15 + 12 * np.sin(np.arange(360) * np.pi / 6)[:, None] + sectors(360, 40, rng)[0]
    celsius[120:132, 7] = celsius[120:132, 7] * 1.8 + 32
    found = np.argwhere(listed_cells(laws.fit(monthly_anomalies(celsius)), celsius.shape))
    assert found.tolist() == [[month, 7] for month in range(120, 132)]


@pytest.mark.parametrize("model", ["contamination", "heavy-tailed"])
def test_a_crash_is_kept_or_its_loss_is_told_with_the_right_count(model):
    warned = 0
    for size in (5, 8, 11, 14, 20):
        data = market(np.random.default_rng(0), -size)
        result = laws.fit(data, model=model)
        text = " ".join(result.diagnostics.warnings)
        shares = result.variance.values / data.var(axis=0, ddof=1)
        total = result.covariance.sum() / data.sum(axis=1).var(ddof=1)
        assert ("sum of all features" in text) == (total < 0.75)
        more = re.search(r"and (\d+) more features", text)
        assert (int(more[1]) + 1 if more else int("feature=" in text)) == (shares < 0.75).sum()
        warned += bool(text)
    assert warned


def test_a_leading_mode_is_watched_where_no_feature_or_sum_shows_it(rng):
    pattern = np.repeat([1.0, -1.0], 20)
    data = 0.5 * rng.normal(size=(250, 1)) * pattern + rng.normal(size=(250, 40))
    data[-1] += 7 * pattern
    with pytest.warns(CovrobustWarning, match=r"mode 1 keeps \d\d% of its variance"):
        estimate_covariance(data)


def test_each_warning_from_windows_names_its_dates(rng):
    frame = pd.DataFrame(
        np.vstack([market(rng, -14), market(rng, 0)[:11]]), pd.bdate_range("2020", periods=261)
    )
    with pytest.warns(CovrobustWarning) as caught:
        rolling_covariance(frame, window=250)
    ends = frame.index[249:].strftime("time=%Y-%m-%d")
    assert [str(w.message).split(":")[0] for w in caught[:5]] == [f"For {x}" for x in ends[:5]]
    assert f"7 from {ends[5]} to {ends[-1]}" in str(caught[5].message)
