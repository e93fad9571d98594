"""`conditional(noise=…)` and `sample(given=…)`, against dense formulas."""

import tracemalloc

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from generated import smooth_field, stock_returns, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import CovrobustWarning, estimate_covariance
from covrobust.linalg.factored import FactoredCovariance
from covrobust.linalg.links import Links


def posterior(covariance, row, noise):
    """The mean and covariance of centred true values, given a `row` of noisy ones with gaps."""
    seen = ~np.isnan(row)
    among = covariance[np.ix_(seen, seen)] + np.diag(noise[seen] ** 2)
    slopes = np.linalg.solve(among, covariance[seen])
    return row[seen] @ slopes, covariance - covariance[:, seen] @ slopes


def by_hand(result, row, noise, used=slice(None)):
    weights, centre = result.to_dataset().weights.values[used], result.location.values[used]
    covariance = result.covariance.values[used, used] / np.outer(weights, weights)
    mean, left = posterior(covariance, row[used] - centre / weights, noise[used])
    return mean + centre / weights, left


def chain(size, rank, link, rng):
    """A model in which each feature has some factors, and follows the one before by `link`."""
    order = np.arange(1, size)
    links = Links(order, order - 1, np.full(size - 1, link), size) if link else None
    return FactoredCovariance(rng.normal(size=(size, rank)), rng.uniform(0.1, 2, size), links)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    size=st.integers(2, 40),
    rank=st.sampled_from([0, 2, 15]),
    link=st.sampled_from([0, 0.9]),
    exact=st.sampled_from([0, 0.5, 0.9]),
)
def test_every_route_is_the_dense_formula_in_any_units(seed, size, rank, link, exact):
    rng = np.random.default_rng(seed)
    model, units = chain(size, rank, link, rng), 10 ** rng.uniform(-8, 8, size)
    noise = 10 ** rng.uniform(-3, 3, size) * (rng.random(size) > exact)
    rows = with_gaps(rng.normal(size=(5, size)), np.array([[0, 0.1, 0.5, 0.9, 1]]).T, rng)
    found = model.scaled(units).conditioned(rows * units, errors=(noise * units) ** 2)
    for row, mean, variance in zip(rows, *found, strict=True):
        expected, left = posterior(model.matrix(), row, noise)
        assert_allclose(mean / units, expected, atol=1e-8)
        assert_allclose(variance / units**2, np.diag(left), atol=1e-8)


@pytest.mark.parametrize("link", [0, 0.9])
@pytest.mark.parametrize("share", [0.1, 0.8])
def test_the_least_and_the_greatest_noise_lose_no_digits(rng, link, share):
    model, rows = chain(30, 3, link, rng), with_gaps(rng.normal(size=(2, 30)), share, rng)
    means, variances = model.conditioned(rows)
    found = model.conditioned(rows, errors=1e-24)
    assert_allclose(found[0], means, rtol=1e-8)
    assert_allclose(found[1], np.where(np.isnan(rows), variances, 1e-24), rtol=1e-8)
    found = model.conditioned(rows, errors=1e24)
    assert_allclose(found[0], 0, atol=1e-10)
    assert_allclose(found[1], [model.variance] * 2, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize("residual", ["local", "shrunk", "diagonal"])
def test_a_fit_gives_the_dense_moments_and_draws_that_have_them(rng, residual):
    """Feature 0 is masked, 1 is constant, 2 has no weight, and 3 is the sum of 4 and 5."""
    values = 5 + smooth_field(150, 14, rng)[0]
    values[:, :2], values[:, 3] = (np.nan, 3.0), values[:, 4] + values[:, 5]
    weights = rng.uniform(0.5, 2, 14) * (np.arange(14) != 2)
    result = estimate_covariance(values, weights=weights, residual=residual)
    noise = rng.uniform(0.1, 1, 14) * ~np.isin(range(14), [4, 5, 9])
    rows = with_gaps(values[:3] + noise * rng.normal(size=(3, 14)), np.c_[[0, 0.3, 0.7]], rng)
    rows[:, :3] = 7.0, 3.5, 8.0
    found = result.conditional(rows, noise=noise)
    assert_allclose(found["mean"][:, :3], [[7, 3, 8]] * 3)
    assert_allclose(found["std"][:, :3], [noise[:3] * [1, 0, 1]] * 3)
    draws = result.sample(count := 10_000, seed=0, given=rows, noise=noise)
    assert_allclose(draws.mean("draw"), found["mean"], atol=0.05)
    assert_allclose(draws.std("draw"), found["std"], rtol=0.04, atol=1e-9)
    for k, row in enumerate(rows):
        mean, left = by_hand(result, row, noise, slice(3, None))
        assert_allclose(found["mean"][k, 3:], mean, rtol=1e-6)
        assert_allclose(found["std"][k, 3:] ** 2, np.diag(left), rtol=1e-6, atol=1e-10)
        free = (np.isnan(row) | (noise > 0))[3:]
        assert (draws.values[k, :, 3:][:, ~free] == row[3:][~free]).all()
        root = np.linalg.cholesky(left[free][:, free])
        white = np.linalg.solve(root, (draws.values[k, :, 3:] - mean)[:, free].T)
        assert_allclose(white @ white.T / count, np.eye(len(root)), atol=4.5 * (2 / count) ** 0.5)


def test_noise_is_matched_by_label():
    returns = stock_returns()
    result, shock = estimate_covariance(returns), {"MSFT": -0.1, "AAPL": 0.0}
    noise = pd.Series({"XOM": 1.0, "MSFT": 0.02, "AAPL": 0.0})
    plain = noise.reindex(returns.columns).values
    mean, left = by_hand(result, pd.Series(shock).reindex(returns.columns).values, plain)
    labelled = noise.rename_axis(result.std.dims[0]).to_xarray()
    for form in (noise, noise.to_dict(), labelled, plain, list(plain)):
        found = result.conditional(shock, form)
        assert_allclose([found["mean"], found["std"] ** 2], [mean, np.diag(left)], atol=1e-12)
    for form, message in [
        (-1, "noise is negative"),
        (np.inf, "or infinite"),
        ({"MSFT": 0.1}, "noise is missing at.*AAPL"),
        ({"MSTF": 0.1}, "noise must be.*MSTF"),
        ([0.1, 0.2], "noise must be a number, or one for each"),
        ("low", "noise must be"),
        (abs(returns), "noise may vary only along"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.conditional(shock, form)
    with pytest.raises(ValueError, match="given="):
        result.sample(2, noise=0.1)


def test_members_chunks_and_quantities(field, rng):
    members = xr.concat([field, 2 * field], pd.Index(["a", "b"], name="member"))
    result = estimate_covariance(members, "time", batch_dims="member", weights="coslat")
    gappy = members[:, :3].where(rng.random((3, 4, 5)) > 0.5)
    noise = xr.DataArray(rng.random((2, 4)), {"member": ["b", "a"], "lat": field.lat[::-1]})
    found = result.conditional(gappy.chunk(time=2), noise)
    assert found["std"].chunks
    alone = result.sel(member="b")
    spread = noise.sel(member="b").sortby("lat").values[:, None] * np.ones(5)
    assert_allclose(found["std"][1], alone.conditional(gappy[1], spread)["std"])
    warm = pint.UnitRegistry().Quantity(0.9, "degF")
    xr.testing.assert_allclose(alone.conditional(gappy[1], warm), alone.conditional(gappy[1], 0.5))

    draws = result.sample(4, seed=0, given=gappy)
    assert draws.dims == ("member", "time", "draw", "lat", "lon")
    assert (draws.name, draws.units) == ("sst", "K")
    assert ((draws == gappy) == gappy.notnull()).all()
    assert_array_equal(result.sample(4, seed=0, given=gappy.chunk(time=1)), draws)
    assert result.sample(0, given=gappy).sizes["draw"] == 0
    with pytest.raises(ValueError, match=r"given\.rename"):
        result.sample(1, given=draws)
    with pytest.raises(MemoryError, match="fewer at a time"):
        result.sample(10**12, given=gappy)
    with pytest.warns(CovrobustWarning, match="tell nothing"):
        alone.sample(1, given={(-30, 0): 281.0})


def test_each_variable_may_have_its_own_noise(field):
    data = xr.Dataset({"sst": field, "zonal": field.mean("lon") ** 2 / 560})
    result, sample = estimate_covariance(data), data.isel(time=0, drop=True)
    expected = result.conditional(sample, np.repeat([0.2, 0.05], [20, 4]))
    for noise in (
        xr.zeros_like(sample) + xr.Dataset({"sst": 0.2, "zonal": 0.05}),
        xr.DataArray([0.05, 0.2], {"variable": ["zonal", "sst"]}),
    ):
        assert_allclose(result.conditional(sample, noise)["std"], expected["std"])


@pytest.mark.parametrize("link", [0, 0.9])
@pytest.mark.parametrize("share", [0.3, 0.998])
def test_a_wide_model_needs_no_square_matrix(rng, link, share):
    model = chain(size := 10_000, 5, link, rng)
    rows, _ = with_gaps(rng.normal(size=(1, size)), share, rng), model.variance
    model.conditioned(rows, errors=1.0)  # so that imports and the compiler are not counted
    tracemalloc.start()
    model.conditioned(rows, errors=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 20
