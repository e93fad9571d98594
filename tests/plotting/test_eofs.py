import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import robust_eofs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_plots_show_the_numbers(field):
    eofs = robust_eofs(field, n_modes=4)
    for kind, maps in (("regression", eofs.regression_maps), ("loading", eofs.patterns)):
        mesh = eofs.plot.pattern(1, kind=kind).collections[0]
        assert_allclose(mesh.get_array().filled(np.nan), maps[1])
    ax = eofs.plot.pc(1)
    scaled = (eofs.pcs / eofs.variance**0.5).where(~eofs.pcs.set_aside)
    assert_allclose(ax.lines[0].get_ydata(), scaled[:, 1])
    assert ax.lines[1].get_xdata() == field.time.values[7]
    bars = np.array(eofs.plot.spectrum().collections[0].get_segments())[..., 1]
    assert_allclose(bars.mean(axis=1), 100 * eofs.variance_fraction)
    assert_allclose(np.ptp(bars, axis=1) / bars.sum(axis=1), eofs.north_error / eofs.variance)
    titles = [ax.get_title()[:6] for ax in eofs.plot(2).axes if ax.get_title()]
    assert titles == ["Mode 0", "PC 0", "Mode 1", "PC 1"]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_datasets_labels_stay_text(rng, calendar):
    hostile = r"$\nope{$"
    times = xr.date_range("2000", periods=40, calendar=calendar)
    coords = {"time": times, hostile: [hostile + k for k in "abc"]}
    array = xr.DataArray(rng.normal(size=(40, 3)), coords, attrs={"units": hostile})
    data = xr.Dataset({hostile + "1": array, "index": ("time", rng.normal(size=40))})
    plot = robust_eofs(data, n_modes=1).plot
    figure = plot()
    figure.canvas.draw()  # fails if a label is read as mathematics
    assert len(figure.axes) == 3
    with pytest.raises(ValueError, match=r"pattern\(variable="):
        plot.pattern()
    assert len(plot.pattern(variable="index").patches) == 1


def test_an_ensemble_has_a_line_for_each_member_or_is_picked_from(field):
    members = xr.concat([field, field + 0.1], pd.Index([1, 2], name="member"))
    lines = robust_eofs(members, ["member", "time"], 2).plot.pc().lines
    assert [len(line.get_xdata()) for line in lines[:3]] == [48, 48, 2]
    with pytest.raises(ValueError, match=r"isel\(member=0\)"):
        robust_eofs(members, batch_dims="member").plot()
    with pytest.raises(ValueError, match=r"plot\(member="):
        robust_eofs(members).plot()
    with pytest.raises(ValueError, match="no mode 10"):
        robust_eofs(field).plot.pc(10)
