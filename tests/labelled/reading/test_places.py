import numpy as np
import pytest
import xarray as xr

from covrobust import CovrobustWarning, estimate_covariance
from covrobust.labelled.layout import Layout
from covrobust.labelled.reading.inputs import read_input
from covrobust.labelled.reading.places import feature_places


def places(sizes, **coords):
    array = xr.DataArray(np.zeros((2, *sizes.values())), coords, ("time", *sizes))
    return feature_places(Layout.of(array, ("time",), ()))


@pytest.mark.parametrize("labels", [["a", "b", "c"], [50848, 51121, 7], [0, 1, 2]])
def test_names_and_station_numbers_are_no_places(labels):
    assert places({"station": 3}, station=labels) is None


@pytest.mark.parametrize(
    "coords", [{"x": ("cell", [0, 1, 5])}, {"tenor": ("cell", [0.0, 1.0, 5.0])}]
)
def test_positions_along_one_dim_are(coords):
    np.testing.assert_array_equal(places({"cell": 3}, **coords).points, [[0], [1], [5]])


def test_the_date_line_and_the_pole_are_nothing_special():
    lat, lon = ("s", [0, 0, 90, 90]), ("s", [179.5, -179.5, 0, 120])
    points = places({"s": 4}, lat=lat, lon=lon, height=("s", [1.0, 2, 3, 4])).points
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(np.deg2rad(1), rel=1e-4)
    np.testing.assert_allclose(points[2], points[3], atol=1e-12)


def test_a_grid_counts_in_steps_whatever_its_units():
    found = places({"depth": 2, "x": 3}, depth=[100.0, 600.0], x=[0.0, 0.01, 0.02])
    np.testing.assert_allclose(np.ptp(found.points, axis=0), [2, 1])


@pytest.mark.parametrize("coords", [{}, {"lat": [10.0, 20, 30]}])
def test_steps_along_a_dim_without_labels_are_no_degrees(coords):
    found = places({"lat": 3, "lon": 400}, **coords)
    expected = places({"y": 3, "x": 400})
    np.testing.assert_allclose(distances(found.points), distances(expected.points))


def test_a_long_latitude_without_labels_is_not_beyond_the_poles(rng):
    data = xr.DataArray(rng.normal(size=(30, 95, 2)), dims=("time", "lat", "lon"))
    assert not any("'lat'" in note for note in estimate_covariance(data).diagnostics.warnings)


def test_levels_are_layers_in_their_own_order_and_duplicate_stations_are_not():
    coords = {"lat": ("s", [0, 0, 5, 9]), "lon": ("s", [1, 1, 2, 3]), "s": list("abcd")}
    found = places({"level": 3, "s": 4}, level=[500, 850, 200], **coords)
    np.testing.assert_array_equal(found.layers, np.repeat([1, 2, 0], 4))


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=-1)


def on_grids(rng, **grids):
    """A Dataset whose variables each have the given coordinates as dims."""
    return xr.Dataset(
        {
            name: (("time", *grid), rng.normal(size=(30, *map(len, grid.values()))))
            for name, grid in grids.items()
        },
        {dim: values for grid in grids.values() for dim, values in grid.items()},
    )


def places_of(data):
    return feature_places(Layout.of(read_input(data, "time", ())[0], ("time",), ()))


@pytest.mark.parametrize("shift", [0, 0.5])
@pytest.mark.parametrize(
    "names", ["lat lon lat_u lon_u", "XLAT XLONG XLAT_U XLONG_U", "y x y_u xu"]
)
def test_each_variable_has_the_places_of_its_own_grid(rng, names, shift):
    (y, x, y_u, x_u), north, east = names.split(), np.arange(40.0, 43), np.arange(10.0, 14)
    data = on_grids(
        rng,
        t={"lev": [1, 2], y: north, x: east},
        u={y_u: north + shift, x_u: east + shift},
        v={y: north, x_u: east + shift},
    )
    steps = [(0, 0), (0, 0), (shift, shift), (0, shift)]
    points = np.array([(a + i, b + j) for i, j in steps for a in north for b in east])
    if y != "y":
        lat, lon = np.deg2rad(points.T)
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    found = places_of(data)
    np.testing.assert_allclose(distances(found.points), distances(points), atol=1e-12)
    np.testing.assert_array_equal(found.layers, np.repeat(range(4), 12))
    estimate_covariance(data)


@pytest.mark.parametrize(
    ("names", "attrs"),
    [
        (("e", "n"), [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]),
        (("lon", "lat"), [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]),
        (("e", "n"), [{"axis": "X"}, {"axis": "Y"}]),
        (("lon", "lat"), [{"units": "m"}, {"units": "metres"}]),
        (("e", "n"), [{"standard_name": s, "units": "km"} for s in ("longitude", "latitude")]),
    ],
)
def test_projected_coordinates_are_a_plane_beside_a_height(rng, names, attrs):
    points = rng.integers(10**5, size=(20, 2))
    coords = {name: ("s", x, own) for name, x, own in zip(names, points.T, attrs, strict=True)}
    found = places({"s": 20}, height=("s", rng.random(20), {"units": "ft"}), **coords)
    np.testing.assert_allclose(distances(found.points), distances(points))


@pytest.mark.parametrize("plane", [("lat", "lon"), ("y", "x"), ("j", "i")])
@pytest.mark.parametrize(
    "attrs",
    [{"axis": "Z"}, {"positive": "up"}, {"units": "hPa"}, {"standard_name": "model_level_number"}],
)
def test_vertical_axes_make_layers(plane, attrs):
    coords = {dim: [1, 2] for dim in plane} | {"k": ("k", [1.0, 2, 3], attrs)}
    found = places({"k": 3, **dict.fromkeys(plane, 2)}, **coords)
    np.testing.assert_array_equal(found.layers, np.repeat(range(3), 4))
    np.testing.assert_array_equal(found.points[:4], found.points[8:])


def test_scattered_points_keep_a_depth_in_their_own_units(rng):
    points = rng.random((9, 3))
    coords = {
        n: ("s", x, {"units": "m"}) for n, x in zip(("x", "y", "depth"), points.T, strict=True)
    }
    np.testing.assert_allclose(distances(places({"s": 9}, **coords).points), distances(points))


@pytest.mark.parametrize("units", ["rad", "Radians", "RADIAN"])
def test_radians_in_any_spelling(rng, units):
    lat = ("lat", np.deg2rad([0, 60]), {"units": units})
    np.testing.assert_allclose(places({"lat": 2}, lat=lat).points[1], [0.5, 0, 0.75**0.5])
    data = xr.DataArray(rng.normal(size=(50, 2)), {"lat": lat}, ("time", "lat"))
    shares = (
        estimate_covariance(data, weights="coslat").variance / estimate_covariance(data).variance
    )
    np.testing.assert_allclose(shares, [1, 0.5], rtol=0.01)
    with pytest.warns(CovrobustWarning, match="may be in radians"):
        estimate_covariance(data := data.assign_coords(lat=lat[1]), weights="coslat")
    estimate_covariance(data.assign_coords(lon=100.0), weights="coslat")


def test_a_latitude_beyond_the_poles_is_in_doubt(rng):
    points = rng.uniform(0, 1e5, (6, 2))
    coords = {"lat": ("s", points[:, 0]), "lon": ("s", points[:, 1])}
    data = xr.DataArray(rng.normal(size=(30, 6)), coords, ("time", "s"))
    np.testing.assert_allclose(distances(places_of(data).points), distances(points))
    with pytest.warns(CovrobustWarning, match="'lat' goes beyond 90.*plane.*units such as 'm'"):
        estimate_covariance(data)
    data["lat"] = ("s", [1, 2, 3, 4, 5, -999], {"units": "degrees_north"})
    with pytest.warns(CovrobustWarning, match="round the globe.*fill value"):
        estimate_covariance(data)
    estimate_covariance(data.where(data.lat > 0))


def test_features_without_a_place_are_named_unless_they_need_none(rng):
    grid = {"lat": [40.0, 41], "lon": [1.0, 2]}
    with pytest.warns(CovrobustWarning, match="from lon, lat, which 11 features lack.*gauge"):
        estimate_covariance(on_grids(rng, t=grid, gauge={"s": range(11)}))
    estimate_covariance(on_grids(rng, t=grid, indices={"s": [1, 2]}, profile={"lev": range(11)}))
    data = on_grids(rng, t={"s": [1, 2, 3]}).assign_coords(lat=("s", [1, np.nan, 2]))
    with pytest.warns(CovrobustWarning, match="first s=2"):
        estimate_covariance(data)
    estimate_covariance(data.where(data.s != 2))
