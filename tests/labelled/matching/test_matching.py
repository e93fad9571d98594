import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance


@pytest.fixture
def stations(field, rng):
    places = {name: ("station", rng.uniform(-80, 80, 19)) for name in ("lat", "lon")}
    return xr.DataArray(field.values.reshape(48, 20)[:, 1:], places, ("time", "station"))


@pytest.fixture
def curvilinear(field):
    j, i = np.indices((4, 5))
    places = {"lat": (("j", "i"), 10.1 * j + 0.7 * i), "lon": (("j", "i"), 170 + 9.3 * i - j)}
    return xr.DataArray(field.values, places, ("time", "j", "i"))


def assert_matched(data, moved):
    """Whatever takes labelled values gives the same for `moved` as for `data`."""
    result = estimate_covariance(data)
    assert_allclose(result.transform(moved), result.transform(data))
    assert_allclose(result.mahalanobis(moved.chunk(time=20)), result.mahalanobis(data))
    xr.testing.assert_allclose(result.solve(moved), result.solve(data))
    weighted = [estimate_covariance(data, weights=x[0] / 280).covariance for x in (moved, data)]
    xr.testing.assert_allclose(*weighted)


def renumbered(data):
    return data.assign_coords({dim: np.arange(data.sizes[dim]) for dim in data.dims[1:]})


def as_float32(data):
    return data.assign_coords(lat=data.lat.astype("f4"), lon=data.lon.astype("f4"))


def centred(data):
    return data.assign_coords(lon=(data.lon + 180) % 360 - 180)


def test_stations_are_matched_by_their_places(stations):
    assert_matched(stations, stations.sortby("lat"))
    assert_matched(renumbered(stations), renumbered(stations.sortby("lat")))
    assert_matched(stations[:, 3:], as_float32(stations.sortby("lon")))


def test_stations_are_matched_by_a_name_that_is_no_index(stations):
    named = stations.drop_vars(["lat", "lon"]).assign_coords(
        name=("station", list("abcdefghijklmnopqrs"))
    )
    assert_matched(named, named[:, ::-1])
    result = estimate_covariance(named)
    table = named.set_index(station="name").to_pandas().iloc[:, ::-1]
    assert_allclose(result.mahalanobis(table), result.mahalanobis(named))


def test_stations_that_cannot_be_matched_are_refused(stations):
    with pytest.raises(ValueError, match=r"lat=.*is absent here.*drop_vars"):
        estimate_covariance(stations).transform(stations.assign_coords(lat=stations.lat + 1))
    zones = stations.drop_vars("lon").assign_coords(lat=stations.lat.variable // 40)
    with pytest.raises(ValueError, match="not the only one"):
        estimate_covariance(zones).transform(zones.sortby("lat"))


def test_names_outrank_places_and_places_outrank_descriptions(stations):
    named = stations.assign_coords(station=[f"s{k}" for k in range(19)])
    revised = named.assign_coords(lat=named.lat + 0.1)[:, ::-1]
    result = estimate_covariance(named)
    assert_allclose(result.transform(revised), result.transform(named))
    counted = stations.assign_coords(count=("station", np.arange(19)))
    result = estimate_covariance(counted)
    recounted = counted.assign_coords(count=counted["count"] + 50).sortby("lat")
    assert_allclose(result.transform(recounted), result.transform(counted))


@pytest.mark.parametrize("label", [lambda x: x, renumbered])
def test_a_curvilinear_grid_is_matched_by_its_places(curvilinear, label):
    assert_matched(label(curvilinear), label(curvilinear[:, ::-1]))
    rolled = curvilinear.roll(i=2, roll_coords=True)
    assert_matched(label(curvilinear), label(centred(as_float32(rolled))))
    for name in ("lat", "lon"):  # a cyclic grid repeats a column
        curvilinear[name].values[:, -1] = curvilinear[name].values[:, 0]
    assert_matched(label(curvilinear), label(curvilinear[:, ::-1]))


def test_a_region_of_a_curvilinear_grid_can_be_a_portfolio(curvilinear):
    for name in ("lat", "lon"):
        curvilinear[name].values[:, -1] = curvilinear[name].values[:, 0]
    data = renumbered(curvilinear)
    result = estimate_covariance(data)
    found = result.variance_of(xr.ones_like(data[0, 2:]))
    assert_allclose(found, result.covariance[2:, :, 2:].sum())


def test_a_grid_is_the_same_in_float32_or_with_other_longitudes(field):
    data = field.assign_coords(lat=field.lat + 0.1, lon=[0, 90.3, 180, 222.7, 359.9])
    assert_matched(data, as_float32(data))
    assert_matched(as_float32(data), data)
    assert_matched(data, centred(data).sortby("lon"))
    stacked = data.stack(cell=["lat", "lon"])
    assert_matched(stacked, centred(as_float32(data)).stack(cell=["lon", "lat"]))


def test_a_shifted_grid_is_another_grid(field):
    data = field.rename(lon="x").assign_coords(x=5e6 + 0.25 * np.arange(5))
    for fitted, name, shift in ((data, "x", 0.125), (field, "lon", 0.01)):
        with pytest.raises(ValueError, match="absent here"):
            estimate_covariance(fitted).transform(
                fitted.assign_coords({name: fitted[name] + shift})
            )


def test_a_dataset_of_stations_and_a_grid_is_matched(stations, field, rng):
    grid = field.rename(lat="y", lon="x") + rng.normal(size=field.shape)
    dataset = xr.Dataset({"gauge": stations, "sst": grid})
    dataset.x.attrs["units"] = "degrees_east"
    result = estimate_covariance(dataset)
    moved = dataset.sortby("lat").transpose("x", "y", ...)
    assert_allclose(result.mahalanobis(moved), result.mahalanobis(dataset))


def test_a_table_is_matched_to_two_feature_dims(field):
    result = estimate_covariance(field)
    for table in (field[0, ::-1].to_pandas(), field[0, ::-1].T.to_series()):
        assert_allclose(result.mahalanobis(table), result.mahalanobis(field[0]))


@pytest.mark.parametrize("name", ["lon", "xt_ocean"])
@pytest.mark.parametrize("dtype", [int, float])
def test_one_point_maps_take_any_longitude(field, name, dtype):
    degrees = (name, np.array([200, 210, 220, 230, 240], dtype), {"units": "degrees_east"})
    data = field.rename(lon=name).assign_coords({name: degrees, "lat": field.lat.astype(dtype)})
    result = estimate_covariance(data)
    for longitude in (222, -140):
        found = result.covariance_with({name: longitude}, lat=2)
        assert_allclose(found, result.covariance[:, :, 1, 2])
    with pytest.raises(KeyError, match="outside"):
        result.covariance_with({name: 20}, lat=0)


def test_other_integers_are_names(stations):
    result = estimate_covariance(stations.assign_coords(station=10 * np.arange(19)))
    with pytest.raises(KeyError, match="station=12"):
        result.covariance_with(station=12)
