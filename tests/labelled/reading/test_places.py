import numpy as np
import pytest
import xarray as xr

from covrobust.labelled.layout import Layout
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


def test_levels_are_layers_in_their_own_order_and_duplicate_stations_are_not():
    coords = {"lat": ("s", [0, 0, 5, 9]), "lon": ("s", [1, 1, 2, 3]), "s": list("abcd")}
    found = places({"level": 3, "s": 4}, level=[500, 850, 200], **coords)
    np.testing.assert_array_equal(found.layers, np.repeat([1, 2, 0], 4))
