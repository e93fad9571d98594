import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from covrobust import estimate_covariance

PLOTS = ["spectrum", "components", "outliers", "cells", "matrix", "convergence"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_plots_show_the_results_numbers(field):
    result = estimate_covariance(field)
    np.testing.assert_allclose(result.plot.spectrum().lines[0].get_ydata(), result.eigenvalues)
    mesh = result.plot.components(1).collections[0].get_array()
    np.testing.assert_allclose(mesh.filled(np.nan), result.components[1])
    assert result.plot.outliers().lines[1].get_xdata() == field.time.values[7]
    image = result.plot.matrix().images[0].get_array()
    np.testing.assert_allclose(image, result.correlation.values.reshape(20, 20)[1:, 1:])
    assert len(result.plot.convergence().lines[0].get_ydata()) == result.diagnostics.n_iter


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_labels_stay_text_on_the_given_axes(rng, name, calendar):
    hostile = r"$\nope{$"
    times = xr.date_range("2000", periods=40, calendar=calendar)
    coords = {"time": times, hostile: [hostile + k for k in "abc"]}
    data = xr.DataArray(rng.normal(size=(40, 3)), coords, attrs={"units": hostile})
    figure, ax = plt.subplots()
    assert getattr(estimate_covariance(data).plot, name)(ax=ax) is ax
    figure.canvas.draw()  # fails if a label is read as mathematics


def test_assets_get_bars(rng):
    result = estimate_covariance(pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc")))
    ax = result.plot.components()
    assert [bar.get_height() for bar in ax.patches] == pytest.approx(result.components[0].values)
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")


def test_too_many_dims_name_the_remedy(field):
    levels = xr.concat([field, 2 * field], pd.Index([850, 500], name="level"))
    with pytest.raises(ValueError, match=r"components\(level="):
        estimate_covariance(levels).plot.components()
    assert estimate_covariance(levels).plot.components(level=500).collections
    with pytest.raises(ValueError, match=r"isel\(level=0\)"):
        estimate_covariance(levels, batch_dims="level").plot.spectrum()
