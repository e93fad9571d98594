"""The local model, on every kind of input."""

import pickle

import dask
import laws
import numpy as np
import pytest
import xarray as xr
from generated import kl, sectors, with_gaps
from law_cases import matern
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance, load, rolling_covariance
from covrobust.estimation import residual
from covrobust.estimation.places import Places
from covrobust.estimation.residual import regressions
from covrobust.estimation.residual.evidence import Evidence
from covrobust.estimation.residual.tall import TallScatter
from covrobust.linalg.places import ABSENT
from covrobust.sklearn import RobustCovariance


def on_globe(lat, lon, n, rng, length=0.4):
    """A smooth field at these flat places, and its covariance."""
    lat, lon = np.deg2rad(lat), np.deg2rad(lon)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    truth = matern(points, length, 0.01)
    return rng.normal(size=(n, len(truth))) @ np.linalg.cholesky(truth).T, truth


def globe(n, rng):
    """With both poles, and longitudes on either side of the date line."""
    lat, lon = np.linspace(-90, 90, 10), np.arange(-180.0, 180, 20)
    rows, truth = on_globe(np.repeat(lat, 18), np.tile(lon, 10), n, rng)
    coords = {"time": np.arange(n), "lat": lat, "lon": lon}
    return xr.DataArray(rows.reshape(n, 10, 18), coords), truth


def matrix(result):
    return result.covariance.values.reshape(result.variance.size, -1)


def stations(field):
    flat = field.stack(cell=("lat", "lon"))
    places = {name: ("station", flat[name].values) for name in ("lat", "lon")}
    return xr.DataArray(flat.values, {"time": field.time} | places, ("time", "station"))


def curvilinear(field):
    lat, lon = xr.broadcast(field.lat, field.lon)
    places = {"nav_lat": (("j", "i"), lat.values), "nav_lon": (("j", "i"), lon.values)}
    return xr.DataArray(field.values, {"time": field.time} | places, ("time", "j", "i"))


LAYOUTS = {
    "stations": stations,
    "curvilinear": curvilinear,
    "stacked": lambda field: field.stack(cell=("lat", "lon")),
    "from 0 to 360": lambda field: field.assign_coords(lon=field.lon % 360),
    "chunked": lambda field: field.chunk(lat=3, lon=7, time=20),
}


@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_places_give_the_same_matrix_in_any_layout(rng, n, layout):
    field, truth = globe(n, rng)
    expected = estimate_covariance(field)
    assert expected.diagnostics.residual_model == "local"
    assert kl(matrix(expected), truth) < kl(
        matrix(estimate_covariance(field, residual="shrunk")), truth
    )
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(
            matrix(estimate_covariance(LAYOUTS[layout](field))), matrix(expected), atol=1e-8
        )


def test_many_blocks_of_a_chunked_field_change_nothing(rng):
    values = rng.normal(size=(20, 30, 40)).cumsum(axis=1).cumsum(axis=2)
    field = xr.DataArray(values, {"time": np.arange(20), "y": np.arange(30), "x": np.arange(40)})
    assert laws.worst_change(field, residual="local", **laws.UNSCREENED) < 1e-6


@pytest.mark.parametrize("n", [40, 400])
def test_every_member_and_a_saved_copy_describe_the_same_matrix(rng, tmp_path, n):
    field = stations(globe(n, rng)[0])
    field[:, 50], field[:, 60] = np.nan, 3.0
    fitted, used = estimate_covariance(field), np.setdiff1d(np.arange(180), [50, 60])
    fitted.save(tmp_path / "local.nc")
    whole, rows = fitted.covariance.values[np.ix_(used, used)], field.values[:5]
    inverse, deviations = np.linalg.inv(whole), (rows - fitted.location.values)[:, used]
    gappy = np.where(np.arange(180) < 30, np.nan, rows)
    filled = -deviations[:, 30:] @ inverse[30:, :30] @ np.linalg.inv(inverse[:30, :30])
    for result in (fitted, load(tmp_path / "local.nc"), pickle.loads(pickle.dumps(fitted))):
        assert result.diagnostics.n_links > 3000 and "local" in repr(result)
        assert np.isnan(result.covariance[50]).all() and not np.nansum(result.precision[60])
        for found, expected in [
            (result.variance[used], np.diag(whole)),
            (result.precision[used, used], inverse),
            (result.covariance_with(station=3)[used], whole[3]),
            (result.mahalanobis(rows), np.diag(deviations @ inverse @ deviations.T)),
            (result.variance_of(np.isin(np.arange(180), used) * 1.0), whole.sum()),
            (result.clean(gappy)[:, :30] - result.location.values[:30], filled),
        ]:
            assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


def test_the_score_of_rows_with_gaps_is_their_gaussian_density(rng):
    from scipy.stats import multivariate_normal

    rows = stations(globe(44, rng)[0]).values
    model, test = RobustCovariance(residual="local").fit(rows[:40]), with_gaps(rows[40:], 0.2, rng)
    densities = [
        multivariate_normal(model.location_[s], model.covariance_[np.ix_(s, s)]).logpdf(row[s])
        for row, s in zip(test, ~np.isnan(test), strict=True)
    ]
    assert model.score(test) == pytest.approx(np.mean(densities))


def test_it_leaves_the_low_rank_part_and_the_variances_alone(rng):
    field = globe(40, rng)[0]
    local, strict = (estimate_covariance(field, residual=kind) for kind in ("local", "diagonal"))
    for name in ("low_rank", "lambda1", "lambda2", "variance", "residual_variance", "location"):
        assert_allclose(getattr(local, name), getattr(strict, name), rtol=1e-10)
    assert_allclose(np.diag(matrix(local)), strict.variance.values.ravel(), rtol=1e-10)


def test_factor_data_keeps_its_factors_wherever_it_lies(rng):
    field = globe(100, rng)[0]
    field[:] = sectors(100, 180, rng)[0].reshape(field.shape)
    assert estimate_covariance(field).diagnostics.residual_model == "shrunk"


@pytest.mark.parametrize("as_dataset", [False, True])
def test_levels_and_variables_keep_their_correlations_in_any_order(rng, as_dataset):
    parts = [globe(60, rng)[0] for _ in range(3)]
    layers = [parts[0], 100 * parts[1], 0.9 * parts[0] + 0.436 * parts[2]]
    data = xr.concat(layers, xr.DataArray([200, 500, 850], dims="level"), "all").transpose(
        "time", ...
    )
    if as_dataset:
        data = data.rename(level="variable").assign_coords(variable=["a", "b", "c"])
    options = {"standardize": True, "residual": "local", **laws.UNSCREENED}
    given = data.to_dataset("variable") if as_dataset else data
    correlation = estimate_covariance(given, **options).correlation.values.reshape(540, 540)
    assert np.diag(correlation, 360).mean() == pytest.approx(0.9, abs=0.04)
    assert abs(np.diag(correlation, 180).mean()) < 0.1
    assert laws.worst_change(data, chunks=False, **options) < 1e-6


def test_variables_on_different_grids_share_one_matrix(rng):
    field = globe(60, rng)[0]
    data = xr.Dataset(
        {"t": field, "zonal": field.mean("lon") + 0.1 * field[:, :, 0].drop_vars("lon")}
    )
    result = estimate_covariance(data, residual="local")
    rows = xr.DataArray(np.c_[field.values.reshape(60, -1), data.zonal], dims=("time", "feature"))
    assert laws.worst_correlation(result, rows) < 6


@pytest.mark.parametrize("n", [40, 400])
def test_sample_weights_of_zero_and_gaps_are_taken(rng, n):
    field, truth = globe(n + 10, rng)
    weights = np.r_[rng.uniform(0.5, 1, n), np.zeros(10)]
    weighted = estimate_covariance(field, sample_weight=weights, residual="local")
    cut = estimate_covariance(field[:n], sample_weight=weights[:n], residual="local")
    assert_allclose(matrix(weighted), matrix(cut), atol=1e-9)
    gappy = field.copy(data=with_gaps(field.values, 0.05, rng))
    local, strict = (estimate_covariance(gappy, residual=kind) for kind in ("local", "diagonal"))
    assert kl(matrix(local), truth) < 0.5 * kl(matrix(strict), truth)


def test_each_member_and_window_is_its_own_fit(rng):
    field = globe(60, rng)[0]
    other = field.copy(data=rng.normal(size=field.shape)).where(field.lat < 50)
    batch = estimate_covariance(xr.concat([field, other], "member"), batch_dims="member")
    assert batch.diagnostics.residual_model.values.tolist() == ["local", "shrunk"]
    rolling = rolling_covariance(field, window=40, step=20)
    for found, data in (
        (batch.isel(member=0), field),
        (batch.isel(member=1), other),
        (rolling.isel(time=1), field[20:]),
    ):
        assert_allclose(matrix(found), matrix(estimate_covariance(data)), atol=1e-6)


def test_past_the_limits_of_size_it_has_factors_alone_and_says_so(rng, monkeypatch):
    field = globe(40, rng)[0]
    monkeypatch.setattr(residual, "MOST_FEATURES_FOR_PAIRS", 100)
    assert estimate_covariance(field).diagnostics.fallback == ""
    plain = estimate_covariance(stations(field).values)
    assert "100 features without places" in plain.diagnostics.fallback and "factors alone" in repr(
        plain
    )
    monkeypatch.setattr(residual, "MOST_FEATURES_WITH_PLACES", 150)
    with pytest.warns(CovrobustWarning, match="at most 150 features with places"):
        found = estimate_covariance(field, residual="local").diagnostics
    assert (found.residual_model, found.n_links) == ("shrunk", 0)


def test_the_regressions_are_ridge_regressions_of_the_samples(rng):
    points, n, d = rng.random((30, 2)), 60, 30
    rows = rng.normal(size=(n, d)) @ np.linalg.cholesky(matern(points, 0.3, 0.01)).T
    rows /= np.linalg.norm(rows, axis=0)
    folds, near = (
        np.arange(n) // 20,
        Places(points, np.zeros(d, int)).neighbourhoods(5, np.zeros(d)),
    )
    scatter = TallScatter(np.array([part.T @ part for part in np.split(rows, 3)]), n)
    found = regressions.regress(scatter, near, Evidence(*np.full((3, d), [[n], [0], [n]]), None))
    for feature, own in zip(near.order[1:], near.own[1:], strict=True):
        x, y = rows[:, own[own != ABSENT]], rows[:, feature]
        prior = np.diag(regressions._RIDGE * np.exp(regressions._DECAY * np.arange(x.shape[1]))) / n

        def ridge(used, noise, x=x, y=y, prior=prior):
            return np.linalg.solve(x[used].T @ x[used] + noise * prior, x[used].T @ y[used])

        noise = ((y - x @ ridge(folds >= 0, regressions._FIRST_NOISE)) ** 2).sum()
        held_out = sum(
            ((y - x @ ridge(folds != k, noise))[folds == k] ** 2).sum() for k in range(3)
        )
        assert found.held_out[feature] == pytest.approx(held_out)
        assert_allclose(
            found.links.weights[found.links.features == feature], ridge(folds >= 0, held_out)
        )
