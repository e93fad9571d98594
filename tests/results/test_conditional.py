import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generated import sectors, smooth_field, stock_returns, with_gaps
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance, rolling_covariance


def by_hand(result, rows):
    """The textbook formulas on the dense matrix."""
    size = rows.shape[1]
    covariance = result.covariance.values.reshape(size, size)
    weights, centre = result.to_dataset().weights.values.ravel(), result.location.values.ravel()
    mean, std = rows.copy(), np.where(np.isnan(rows), np.nan, 0.0)
    for row, spread in zip(mean, std, strict=True):
        g, o = np.isnan(row) & ~np.isnan(centre), ~np.isnan(row + centre)
        slopes = np.linalg.solve(covariance[np.ix_(o, o)], covariance[np.ix_(o, g)])
        row[g] = (centre[g] + (row * weights - centre)[o] @ slopes) / weights[g]
        left = covariance[np.ix_(g, g)] - covariance[np.ix_(g, o)] @ slopes
        spread[g] = np.sqrt(np.diag(left)) / weights[g]
    return mean, std


@pytest.mark.parametrize(
    ("draw", "shape", "residual"),
    [
        (sectors, (200, 8), None),
        (sectors, (40, 120), "diagonal"),
        (smooth_field, (40, 60), "local"),
        (smooth_field, (40, 520), "local"),
    ],
)
def test_it_is_the_gaussian_formula(rng, draw, shape, residual):
    data, weights = 5 + draw(*shape, rng)[0], np.linspace(0.5, 2, shape[1])
    result = estimate_covariance(data, residual=residual, weights=weights, cells=False)
    rows = with_gaps(data[:7], np.array([[0, 0.2, 0.2, 0.6, 0.9, 0.99, 1]]).T, rng)
    rows[2] = rows[1] + 100  # the same gaps, and values that are far out
    found, (mean, std) = result.conditional(rows), by_hand(result, rows)
    assert_allclose(found["mean"], mean, rtol=1e-6)
    assert_allclose(found["std"], std, rtol=1e-6)


def test_a_scenario_names_a_few_assets():
    returns = stock_returns()
    result, shock = estimate_covariance(returns), {"MSFT": -0.1, "AAPL": 0.0}
    mean, std = by_hand(result, pd.Series(shock).reindex(returns.columns).values[None])
    (dim,) = result.variance.dims
    for given in (shock, pd.Series(shock), pd.Series(shock).rename_axis(dim).to_xarray()):
        found = result.conditional(given)
        assert list(found[dim].values) == list(returns.columns)
        assert_allclose(found.to_dataarray(), np.vstack([mean, std]), rtol=1e-9)
    both = result.conditional({"MSFT": [-0.1, 0.2], "AAPL": [0.0, np.nan]})
    assert_allclose(both["mean"], [mean[0], result.conditional({"MSFT": 0.2})["mean"]])
    assert_allclose(result.conditional({}).to_dataarray(), [result.location, result.std])
    with pytest.raises(ValueError, match=r"with a value are not among the fitted.*MSTF"):
        result.conditional({"MSTF": 0.0, "AAPL": -0.1})


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_each_window_answers():
    windows = rolling_covariance(stock_returns(200), window=100, step=50)
    (dim,) = windows.rank.dims
    found = windows.conditional({"MSFT": -0.1})
    for k in range(windows.rank.size):
        own = windows.isel({dim: k}).conditional({"MSFT": -0.1})
        assert_allclose(found.isel({dim: k}).to_dataarray(), own.to_dataarray())


def test_a_field_keeps_its_labels_and_units_and_stays_lazy(field, rng):
    result = estimate_covariance(field, weights="coslat")
    gappy = field.where(rng.random(field.shape) > 0.3)
    found = result.conditional(gappy)
    assert found["mean"].dims == field.dims and found["std"].units == "K"
    for part, expected in zip(
        found.values(), by_hand(result, gappy.values.reshape(48, 20)), strict=True
    ):
        assert_allclose(part.values.reshape(48, 20), expected, rtol=1e-8)
    lazy = result.conditional(gappy.chunk(time=10).to_dataset().assign(other=gappy * 2))
    assert lazy["std"].chunks
    xr.testing.assert_allclose(lazy, found)

    cell = field[0].sel(lat=30, lon=20)
    alone = result.conditional(field[0].where((field.lat == 30) & (field.lon == 20)))
    for given in ({(30, 20): float(cell)}, cell):
        assert_allclose(result.conditional(given).to_dataarray(), alone.to_dataarray())
    with pytest.raises(ValueError, match=r"tuple.*lat"):
        result.conditional({30: 281.0})
    with pytest.warns(CovrobustWarning, match=r"lat=-30\.0, lon=0\.0 tell nothing"):
        result.conditional({(-30, 0): 281.0})
