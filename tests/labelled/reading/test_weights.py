import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance


def test_weights_multiply_the_data_by_label(field):
    weights = xr.DataArray([1.0, 2.0, 0.5, 3.0], {"lat": field.lat})
    result = estimate_covariance(field, weights=weights[::-1])
    expected = estimate_covariance(field * weights)
    xr.testing.assert_allclose(result.covariance, expected.covariance)
    xr.testing.assert_allclose(result.location, expected.location)
    xr.testing.assert_allclose(result.transform(field), expected.transform(field * weights))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("latitude", {}), ("y", {"standard_name": "latitude"}), ("y", {"units": "degrees_north"})],
)
def test_coslat_finds_the_latitude_and_survives_the_pole(field, name, attrs):
    degrees = np.array([0, 30, 60, 90], dtype="float32")
    data = field.rename(lat=name).assign_coords({name: (name, degrees, attrs)})
    expected = estimate_covariance(
        field.assign_coords(lat=degrees) * xr.DataArray(np.sqrt([1, 0.75**0.5, 0.5, 0]), dims="lat")
    )
    assert_allclose(estimate_covariance(data, weights="coslat").covariance, expected.covariance)


def test_bad_weights_are_named(field):
    with pytest.raises(ValueError, match="exactly one latitude"):
        estimate_covariance(field.drop_vars("lat"), weights="coslat")
    with pytest.raises(ValueError, match=r"-30\.0 at lat=-30\.0, lon=10\.0"):
        estimate_covariance(field, weights=field.lat)
    with pytest.raises(ValueError, match=r"'time'.*sample_weight="):
        estimate_covariance(field, weights=field)


def root_cosine(degrees):
    return np.sqrt(np.cos(np.deg2rad(degrees)))


def weights_used(result):
    return result.to_dataset()["weights"]


def test_weights_broadcast_along_axes_of_length_one(field):
    expected = estimate_covariance(field, weights="coslat").covariance
    column = root_cosine(field.lat.values)[:, None]
    for weights in (column, column[None], xr.DataArray(column, dims=("lat", "lon"))):
        xr.testing.assert_allclose(estimate_covariance(field, weights=weights).covariance, expected)
    with pytest.raises(ValueError, match=r"shape \(4, 5\)"):
        estimate_covariance(field, weights=column.T)


def tilted(field):
    grid = field.rename(lat="y", lon="x")
    grid = grid.assign_coords(y=grid.y.values)
    return grid.assign_coords(lat=(grid.y / 2 + grid.x).assign_attrs(standard_name="latitude"))


@pytest.mark.parametrize(
    ("name", "attrs"), [("rlat", {}), ("y", {"standard_name": "grid_latitude"})]
)
def test_coslat_uses_a_rotated_grids_own_latitude(field, name, attrs):
    grid = tilted(field).rename(y=name) if name != "y" else tilted(field)
    grid[name].attrs.update(attrs)
    found = weights_used(estimate_covariance(grid, weights="coslat"))
    assert_allclose(found, np.tile(root_cosine(field.lat.values), (5, 1)).T)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: x,
        lambda x: x.stack(cell=["y", "x"]),
        lambda x: xr.Dataset({"sst": x, "index": ("time", np.sin(np.arange(48)))}),
    ],
)
def test_coslat_warns_on_a_curvilinear_grid(field, shape):
    with pytest.warns(CovrobustWarning, match=r"curvilinear.*weights=np\.sqrt\(area\)"):
        result = estimate_covariance(shape(tilted(field)), weights="coslat")
    assert "curvilinear" in result.diagnostics.warnings[0]


def test_a_regular_grid_with_a_2d_latitude_is_not_curvilinear(field):
    grid = tilted(field)
    grid = grid.assign_coords(lat=grid.y + 0 * grid.x)
    found = estimate_covariance(grid, weights="coslat").covariance
    assert_allclose(found, estimate_covariance(field, weights="coslat").covariance)


@pytest.mark.parametrize(
    ("name", "attrs"), [("latitude", {}), ("lat2", {}), ("y", {"units": "degrees_north"})]
)
def test_coslat_weights_each_grid_of_a_dataset(field, rng, name, attrs):
    coords = {name: (name, [10.0, 70.0], attrs)}
    other = xr.DataArray(rng.normal(size=(48, 2, 3)), coords, ("time", name, "x"))
    result = estimate_covariance(xr.Dataset({"sst": field, "air": other}), weights="coslat")
    latitudes = np.concatenate([np.repeat(field.lat.values, 5), np.repeat([10, 70], 3)])
    assert_allclose(weights_used(result), root_cosine(latitudes))
