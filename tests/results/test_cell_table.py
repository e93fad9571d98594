import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import estimate_covariance, load, rolling_covariance

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


@pytest.fixture
def data(rng):
    values = 5 + rng.normal(size=(120, 1)) + 0.4 * rng.normal(size=(120, 6))
    values[[10, 70], [1, 4]] = [25, -40]
    coords = {"time": pd.bdate_range("2020-01-06", periods=120), "asset": list("abcdef")}
    return xr.DataArray(values, coords, attrs={"units": "%"})


def copies(result, folder):
    yield pickle.loads(pickle.dumps(result))
    for name in ("saved.nc", "saved.zarr"):
        result.save(folder / name)
        yield load(folder / name)


def test_cells_are_listed_in_the_datas_labels_and_units(data, tmp_path):
    result = estimate_covariance(data, weights=np.arange(1.0, 7))
    cells = result.outlier_cells
    assert list(cells) == ["value", "expected", "score", "trust"]
    assert cells.value.attrs == {"units": "%"} and (cells.trust == 0).all()
    assert_array_equal(data.sel(time=cells.time, asset=cells.asset), [25, -40])
    assert_array_equal(cells.value, [25, -40])
    assert_allclose(cells.expected, data[[10, 70]].median("asset"), atol=0.7)
    assert (cells.score > 1).all()
    assert "2 wild values; the worst is -40 for an expected" in repr(result)
    assert "time=2020-04-13, asset=e" in repr(result)
    for copy in copies(result, tmp_path):
        xr.testing.assert_identical(copy.outlier_cells, cells)
        xr.testing.assert_identical(copy.clean(data), result.clean(data))
    empty = estimate_covariance(data, cells=False).outlier_cells
    assert empty.sizes == {"cell": 0} and empty.time.dtype == data.time.dtype


@pytest.mark.parametrize("name", ["cell", "value", "expected", "score"])
def test_the_datas_own_names_give_way(data, name):
    cells = estimate_covariance(data.rename(asset=name)).outlier_cells
    assert list(cells[f"{name}_label"].values) == ["b", "e"] and list(cells.value) == [25, -40]
    assert estimate_covariance(data.assign_coords({name: 3})).outlier_cells[f"{name}_label"] == 3


def test_every_coordinate_comes_along(data):
    lat = xr.Variable(("j", "i"), np.arange(6.0).reshape(2, 3) * 10, {"units": "degrees_north"})
    grid = xr.DataArray(data.values.reshape(120, 2, 3), {"lat": lat}, ("time", "j", "i"))
    cells = estimate_covariance(grid).outlier_cells
    assert_array_equal(
        [cells.time, cells.j, cells.i, cells.lat], [[10, 70], [0, 1], [1, 1], [10, 40]]
    )
    assert cells.lat.attrs == lat.attrs
    stacked = estimate_covariance(grid.stack(point=("j", "i"))).outlier_cells
    assert_array_equal([stacked.j, stacked.lat], [[0, 1], [10, 40]])


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020", periods=120, tz="Asia/Tokyo"),
        pd.period_range("2000", periods=120, freq="M"),
        xr.date_range("0850", periods=120, calendar="noleap"),
        pd.RangeIndex(120),
    ],
)
def test_a_windows_cells_go_by_their_own_dates(data, dates, tmp_path):
    data = data.assign_coords(time=dates)
    runs = xr.concat([data, data.roll(asset=1)], pd.Index(["x", "y"], name="run"))
    result = rolling_covariance(runs, "time", "expanding", 40, batch_dims="run")

    def labels(estimate, name):  # older xarray's to_dataframe loses time zones
        return list(estimate.outlier_cells.variables[name].data)

    assert labels(result, "time") == list(dates[[10, 10, 70, 10, 70] * 2])
    assert labels(result, "window_end") == list(dates[[39, 79, 79, 119, 119] * 2])
    assert "".join(labels(result, "run")) == "xxxxxyyyyy"
    assert "".join(labels(result, "asset")) == "bbebeccfcf"
    one = result.sel(run="y").isel(time=1)
    assert labels(one, "time") == list(dates[[10, 70]])
    assert labels(one, "window_end")[0] == dates[79]
    assert f"time={dates[70]}".removesuffix(" 00:00:00") + ", asset=f" in repr(one)
    for original in (result, one):
        for copy in copies(original, tmp_path):
            xr.testing.assert_identical(copy.outlier_cells, original.outlier_cells)
            assert repr(copy) == repr(original)


def test_the_summary_says_what_deserves_a_look(data):
    plain = repr(estimate_covariance(data))
    assert not any(word in plain for word in ("random walk", "count as", "weakest"))
    prices = np.random.default_rng(1).normal(size=(300, 6)).cumsum(axis=0)
    assert "returns or differences" in repr(estimate_covariance(prices))
    weighted = estimate_covariance(data, halflife=10)
    assert f"count as {weighted.diagnostics.n_effective:.1f}" in repr(weighted)
    record = weighted._record
    folded = replace(record, fields=record.fields | {"n_folded_modes": np.array([12])})
    assert "the 12 weakest modes" in repr(type(weighted)(folded))


def test_the_plot_shows_each_cell_where_it_is(data):
    ax = estimate_covariance(data).plot.cells()
    days = data.time.values.astype("M8[D]").astype(float)
    assert_array_equal(
        [dots.get_offsets()[0] for dots in ax.collections], [[days[10], 1], [days[70], 4]]
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abcdef")
    window = rolling_covariance(data, "time", 60, 30).isel(time=1).plot.cells()
    assert_array_equal(window.collections[1].get_offsets(), [[days[70], 4]])
    grid = xr.DataArray(data.values.reshape(120, 2, 3), dims=("time", "y", "x"))
    mesh = estimate_covariance(grid).plot.cells().collections[0]
    assert_array_equal(mesh.get_array(), [[0, 1, 0], [0, 1, 0]])
    plt.close("all")
