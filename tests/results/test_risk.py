import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance, forecast_covariance, rolling_covariance
from covrobust.results import risk


@pytest.fixture
def returns(rng):
    """Asset "d" is listed only for the last of three 40-day windows."""
    values = rng.normal(size=(120, 1)) + rng.normal(size=(120, 4)) * [1, 2, 0.5, 1]
    values[:80, 3] = np.nan
    return pd.DataFrame(values, pd.bdate_range("2020", periods=120, name="Date"), list("abcd"))


@pytest.fixture
def rolling(returns):
    return rolling_covariance(returns, window=40, step=40)


def test_variances_and_correlation_maps_agree_with_the_matrices(field):
    field[:, 3, 4] = 1.0
    result = estimate_covariance(field)
    diagonal = np.diag(result.covariance.values.reshape(20, 20)).reshape(4, 5)
    assert_allclose(result.variance, diagonal)
    assert_allclose(result.std, np.sqrt(diagonal))
    assert (result.variance.units, result.std.units) == ("K^2", "K")
    for lat, lon in ((0, 20), (-30, 0), (60, 40)):
        expected = result.correlation.sel(lat_2=lat, lon_2=lon)
        xr.testing.assert_allclose(result.correlation_with(lat=lat, lon=lon), expected)


def test_variances_and_correlation_maps_run_over_windows(rolling):
    assert_allclose(rolling.variance, np.einsum("tii->ti", rolling.covariance))
    expected = rolling.correlation.sel(feature_2="b")
    xr.testing.assert_allclose(rolling.correlation_with(feature="b"), expected)


@pytest.mark.parametrize(
    "w",
    [
        {"c": -0.2, "a": 1.2},
        pd.Series({"d": 0, "c": -0.2, "b": 0, "a": 1.2, "unfitted": 0}),
        xr.DataArray([-0.2, 1.2], {"feature": ["c", "a"]}),
        [1.2, 0, -0.2, 0],
    ],
)
def test_portfolio_risk_agrees_with_dense_algebra(rolling, w):
    vector, matrices = np.array([1.2, 0, -0.2, 0]), rolling.covariance.fillna(0).values
    variance = matrices @ vector @ vector
    assert_allclose(rolling.variance_of(w), variance)
    parts = rolling.risk_contributions(w)
    assert parts.dims == ("Date", "feature") and list(parts.feature) == list("abcd")
    assert_allclose(parts, vector * (matrices @ vector) / np.sqrt(variance)[:, None])
    assert_allclose(rolling.isel(Date=1).variance_of(w), variance[1])


def test_weights_may_vary_over_dates_and_portfolios(rolling, returns, rng):
    held = (0 * returns + rng.normal(size=returns.shape)).fillna(0)
    at_ends = held.values[39::40]
    expected = np.einsum("ti,tij,tj->t", at_ends, rolling.covariance.fillna(0), at_ends)
    long = held.stack()
    for w in (held, held.rename_axis(None).iloc[::-1, ::-1], long[long != 0]):
        assert_allclose(rolling.variance_of(w), expected, strict=True)
    books = xr.DataArray(held, dims=("Date", "feature")) * xr.DataArray([1, 3], dims="book")
    for w in (books, books.chunk(book=1)):
        assert_allclose(rolling.variance_of(w).transpose("book", "Date"), [expected, 9 * expected])
    with pytest.raises(ValueError, match="fitted labels along 'Date' are absent"):
        rolling.variance_of(held[:100])


def test_minimum_variance_weights_go_straight_in(rolling):
    w = rolling.solve(np.ones(4))
    assert_allclose(rolling.variance_of(w), w.sum("feature"))


def test_a_masked_asset_that_is_held_gives_nan(rolling):
    with pytest.warns(CovrobustWarning, match="Date=2020-02-25, feature=d"):
        parts = rolling.risk_contributions({"a": 0.5, "d": 0.5})
    assert parts[:2].isnull().all() and parts[2].notnull().all()


def test_empty_and_bad_weights(rolling):
    assert (rolling.risk_contributions({"a": 0}) == 0).all()
    assert rolling.variance_of(np.full(4, np.nan)).isnull().all()
    with pytest.raises(ValueError, match=r"not among the fitted features, first feature=z"):
        rolling.variance_of({"a": 0.5, "z": 0.5})
    with pytest.raises(ValueError, match=r"w is NaN at 1 features.*feature=b"):
        rolling.variance_of({"a": 1, "b": np.nan})


def test_the_variance_of_a_regions_mean(field):
    result = estimate_covariance(field)
    w = xr.ones_like(field[0, 1:3, 2:]) / 6
    assert_allclose(result.variance_of(w), result.covariance[1:3, 2:, 1:3, 2:].mean())
    assert (result.variance_of(w).units, result.risk_contributions(w).units) == ("K^2", "K")


def test_risk_needs_no_matrix(rng):
    result = estimate_covariance(rng.normal(size=(5, 300_000)))
    assert_allclose(result.variance_of({7: 2.0}), 4 * result.variance[7])


def assert_is_factor_form(result):
    form, size = result.factor_form(), result.variance.size // np.size(result.rank)
    matrices = result.covariance.values.reshape(-1, size, size)
    loadings = form.loadings.values.reshape(len(matrices), size, -1)
    specific = form.specific_variance.values.reshape(-1, size, 1) * np.eye(size)
    assert_allclose(loadings @ loadings.transpose(0, 2, 1) + specific, matrices, atol=1e-12)
    return form


@pytest.mark.parametrize("residual", ["diagonal", "shrunk", "local"])
def test_the_factor_form_is_the_covariance(field, residual):
    form = assert_is_factor_form(estimate_covariance(field, residual=residual, weights="coslat"))
    assert form.loadings.dims == ("lat", "lon", "factor_index")
    assert (form.loadings.units, form.specific_variance.units) == ("K", "K^2")


def test_the_factor_form_runs_over_windows_and_forecasts(rolling, returns):
    assert_is_factor_form(rolling)
    assert_is_factor_form(forecast_covariance(returns, step=30, trusted=True).estimate)


def test_loadings_that_stand_for_too_many_links_are_refused(rng, monkeypatch):
    result = estimate_covariance(rng.normal(size=(100, 12)).cumsum(axis=1), residual="local")
    assert result.diagnostics.n_links
    assert_is_factor_form(result)
    monkeypatch.setattr(risk, "_MOST_LOADINGS", 10)
    with pytest.raises(MemoryError, match='residual="shrunk"'):
        result.factor_form()
