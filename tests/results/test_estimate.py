import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance


@pytest.fixture(params=["tall", "wide"])
def data(request, field):
    return field if request.param == "tall" else field[:15]


@pytest.fixture
def result(data):
    return estimate_covariance(data)


def sea(matrix):
    return matrix.values.reshape(20, 20)[1:, 1:]


def test_matrices_are_labelled_and_masked(result, data):
    covariance = result.covariance
    assert covariance.dims == ("lat", "lon", "lat_2", "lon_2")
    assert set(covariance.coords) == set(covariance.dims)
    assert covariance.lat_2.attrs == data.lat.attrs
    assert (covariance.units, result.precision.units, result.location.units) == ("K^2", "K^-2", "K")
    assert covariance[0, 0].isnull().all() and covariance[..., 0, 0].isnull().all()
    assert result.components.dims == ("mode", "lat", "lon")
    assert result.is_outlier.time.identical(data.time)


def test_members_agree_with_dense_algebra(result, data):
    covariance, low_rank = sea(result.covariance), sea(result.low_rank)
    assert (covariance == covariance.T).all()
    strict = low_rank + np.diag(result.residual_variance.values.ravel()[1:])
    assert_allclose(np.diag(covariance), np.diag(strict))
    assert_allclose(sea(estimate_covariance(data, residual="diagonal").covariance), strict)
    assert_allclose(sea(result.precision), np.linalg.inv(covariance), atol=1e-11)
    deviations = np.sqrt(np.diag(covariance))
    assert_allclose(sea(result.correlation), covariance / np.outer(deviations, deviations))
    assert_allclose(result.eigenvalues, np.linalg.eigvalsh(low_rank)[::-1][: result.rank])
    vectors = result.components.values.reshape(result.rank, 20)[:, 1:]
    assert_allclose(vectors @ vectors.T, np.eye(result.rank), atol=1e-12)
    assert (vectors.max(axis=1) > -vectors.min(axis=1)).all()


def test_new_data_is_matched_by_label_and_keeps_its_dates(result, field):
    new = field[30:40].isel(lon=[3, 1, 0, 4, 2]).transpose("lon", "time", "lat")
    rows = (field[30:40] - result.location).values.reshape(10, 20)[:, 1:]
    solved = np.linalg.solve(sea(result.covariance), rows.T).T
    scores = result.transform(new)
    assert scores.dims == ("time", "mode") and scores.time.identical(new.time)
    assert_allclose(scores, rows @ result.components.values.reshape(-1, 20)[:, 1:].T)
    assert_allclose(result.mahalanobis(new), (rows * solved).sum(axis=1))
    found = result.solve(new - result.location).transpose(*field.dims).sortby("lon")
    assert_allclose(found.values.reshape(10, 20)[:, 1:], solved)
    assert found.lat.identical(field.lat)
    lazy = result.transform(new.chunk(time=3, lat=2))
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy, scores)
    assert_allclose(result.transform(field.values[30:40]), scores)
    with pytest.raises(ValueError, match=r"1 of the fitted labels along 'lon'.*\[0.0\]"):
        result.transform(field.isel(lon=slice(1, None)))


def test_a_sample_with_gaps_is_measured_over_what_it_has(result, field):
    new = field[:2].copy()
    new[0, 2:], new[1] = np.nan, np.nan
    row = (new[0] - result.location).values.ravel()[1:10]
    expected = row @ np.linalg.solve(sea(result.covariance)[:9, :9], row)
    assert_allclose(result.mahalanobis(new), [expected, np.nan])
    with pytest.raises(ValueError, match=r"NaN at 10 features, first lat=30\.0, lon=0\.0"):
        result.solve(new[0])


def test_one_point_maps(result, data):
    expected = result.covariance.sel(lat_2=30, lon_2=20)
    xr.testing.assert_allclose(result.covariance_with(lat=30, lon=20), expected)
    xr.testing.assert_allclose(result.covariance_with(lat=28, lon=-339), expected)
    with pytest.raises(KeyError, match="outside"):
        result.covariance_with(lat=89, lon=20)
    assert result.covariance_with(lat=89, lon=20, method="nearest").lat_2 == 60
    on_integers = estimate_covariance(data.assign_coords(lon=data.lon.astype(int)))
    assert on_integers.covariance_with(lat=30, lon=19, method="nearest").lon_2 == 20
    with pytest.raises(ValueError, match="matches 5 features"):
        result.covariance_with(lat=30)


def test_one_point_maps_on_a_curvilinear_grid(field):
    lat, lon = xr.broadcast(field.lat, field.lon)
    grid = xr.DataArray(field.values, dims=("time", "j", "i"))
    grid = grid.assign_coords(
        lat=(("j", "i"), (lat + lon / 10).values), lon=(("j", "i"), lon.values)
    )
    result = estimate_covariance(grid)
    expected = result.covariance.isel(j_2=2, i_2=3)
    xr.testing.assert_allclose(result.covariance_with(lat=33.1, lon=29), expected)
    xr.testing.assert_allclose(result.covariance_with(j=2, i=3), expected)


def test_pandas_objects_are_matched_by_label(rng):
    frame = pd.DataFrame(rng.normal(size=(50, 3)), pd.date_range("2020", periods=50), list("abc"))
    result = estimate_covariance(frame)
    assert_allclose(result.mahalanobis(frame[["c", "a", "b"]]), result.mahalanobis(frame.values))
    solved = result.solve(pd.Series({"c": 3.0, "a": 1.0, "b": 2.0}))
    assert_allclose(solved, np.linalg.solve(result.covariance, [1, 2, 3]))
    assert result.solve([1, 2, 3]).identical(solved)
    assert_allclose(result.covariance_with(feature="b"), result.covariance[1])


def test_the_result_cannot_be_changed_and_can_be_pickled(result):
    before = pickle.loads(pickle.dumps(result))
    result.components[:] = 0
    result.location.lat.attrs.clear()
    with pytest.raises(AttributeError):
        result.rank = 0
    xr.testing.assert_identical(result.to_dataset(), before.to_dataset())


def test_a_matrix_beyond_memory_is_refused_and_the_factors_still_work(rng):
    result = estimate_covariance(rng.normal(size=(5, 1_000_000)))
    with pytest.raises(MemoryError, match=r"8,000\.0 GB.*covariance_with.*solve"):
        _ = result.covariance
    column = result.covariance_with(feature=7)
    assert_allclose(result.solve(column), np.arange(1_000_000) == 7, atol=1e-7)


def test_summaries_count_and_keep_labels_as_text(field):
    labels = [f"<b>{k}</b>" for k in range(48)]
    result = estimate_covariance(field.assign_coords(time=labels))
    assert "47 used, 1 set aside" in repr(result) and "time=<b>7</b>" in repr(result)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;7" in result._repr_html_()
