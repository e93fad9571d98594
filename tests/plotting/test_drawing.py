import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance
from covrobust.plotting.drawing import draw_pattern


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def sheared(west, step, columns):
    j, i = np.indices((6, columns))
    lon, lat = (west + step * i + j + 180.0) % 360 - 180, 20 + 2.0 * j + np.sin(i / 3)
    coords = {"nav_lon": (("j", "i"), lon), "nav_lat": (("j", "i"), lat)}
    return xr.DataArray(1.0 + i + j, coords, ("j", "i"))


def centres(mesh):
    corners = mesh.get_coordinates()
    return (corners[:-1, :-1] + corners[1:, 1:]) / 2


@pytest.mark.parametrize("west", [-20, 170])
def test_a_curved_region_is_drawn_in_one_piece_where_it_lies(ax, west):
    pattern = sheared(west, 3, 8)
    draw_pattern(ax, pattern, "")
    drawn = centres(ax.collections[0])
    assert_allclose((drawn[..., 0] - pattern.nav_lon + 180) % 360, 180, atol=0.1)
    assert_allclose(drawn[..., 1], pattern.nav_lat, atol=0.1)
    assert_allclose(ax.collections[0].get_array().filled(np.nan), pattern)
    assert np.ptp(ax.get_xlim()) < 40


def test_no_cell_is_smeared_across_a_global_map(ax):
    pattern = sheared(73, 5, 72)
    pattern.nav_lon[2, 3] = pattern.nav_lat[2, 3] = np.nan
    draw_pattern(ax, pattern, "")
    mesh = ax.collections[0]
    shown, widths = ~mesh.get_array().mask, np.diff(mesh.get_coordinates()[1:, :, 0])
    assert shown.mean() > 0.95 and np.abs(widths[shown]).max() < 10


def test_a_regular_region_may_cross_the_meridian(ax, field):
    draw_pattern(ax, field[0].assign_coords(lon=[340.0, 350, 0, 10, 20]), "")
    assert_allclose(centres(ax.collections[0])[0, :, 0], [340, 350, 360, 370, 380])


def test_many_stations_are_dots_at_their_places(ax, rng):
    places = rng.uniform(10, 50, (2, 60))
    coords = {"lon": ("station", places[0]), "lat": ("station", places[1])}
    draw_pattern(ax, xr.DataArray(rng.normal(size=60), coords, "station"), "")
    assert_allclose(ax.collections[0].get_offsets(), places.T)


def test_a_cartopy_ax_gets_the_field_at_its_place(ax, field):
    crs = pytest.importorskip("cartopy.crs")
    ax = plt.figure().add_subplot(projection=crs.Robinson(100))
    mesh = estimate_covariance(field).plot.components(ax=ax).collections[0]
    ax.figure.canvas.draw()
    drawn = (mesh.get_transform() - ax.transData).transform(centres(mesh)[1, 2])
    assert_allclose(drawn, ax.projection.transform_point(20, 0, crs.PlateCarree()), atol=2e4)


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize(
    "lons", [[-180.0, -170, -160, 160, 170], [0, 10, 20, 340, 350], [170, 160, -160, -170, -180]]
)
def test_a_sorted_region_across_the_seam_is_drawn_in_one_piece(ax, field, lons, projected):
    if projected:
        ax = plt.figure().add_subplot(projection=pytest.importorskip("cartopy.crs").Robinson(180))
    result = estimate_covariance(field.assign_coords(lon=lons))
    mesh = result.plot.components(ax=ax).collections[0]
    assert_allclose(np.diff(mesh.get_coordinates()[2, :, 0]), 10, atol=0.2)
    pattern = result.components[0].assign_coords(lon=np.array(lons) % 360)
    drawn = pattern.sel(lon=centres(mesh)[1, :, 0].round() % 360)
    assert_allclose(mesh.get_array().filled(np.nan), drawn)


@pytest.mark.parametrize(
    ("name", "attrs", "inverted"),
    [
        ("level", {"units": "hPa"}, True),
        ("plev", {}, True),
        ("z", {"positive": "down", "units": "m"}, True),
        ("z", {"standard_name": "air_pressure"}, True),
        ("z", {"positive": "up", "units": "m"}, False),
    ],
)
@pytest.mark.parametrize("levels", [[1000.0, 850, 500, 200], [200.0, 500, 850, 1000]])
def test_pressure_and_depth_grow_downwards(ax, field, name, attrs, inverted, levels):
    section = field.rename(lat=name, lon="lat").assign_coords({name: (name, levels, attrs)})
    estimate_covariance(section.transpose(..., name) if inverted else section).plot.components(
        ax=ax
    )
    assert ax.get_ylabel().startswith(name) and ax.yaxis_inverted() == inverted
