"""Labels, Datasets, batches, signs and saving."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, robust_eofs


@pytest.fixture
def members(field, rng):
    noisy = [field + 0.1 * rng.normal(size=field.shape) for _ in range(3)]
    return xr.concat(noisy, pd.Index(list("abc"), name="member"))


@pytest.mark.filterwarnings("ignore:.*project replaced")
def test_members_have_the_datas_labels_and_units(field):
    before = field.copy(deep=True)
    eofs = robust_eofs(field, n_modes=3, weights="coslat")
    xr.testing.assert_identical(field, before)
    assert eofs.patterns.dims == eofs.regression_maps.dims == ("mode", "lat", "lon")
    assert eofs.pcs.dims == ("time", "mode")
    assert eofs.pcs.time[eofs.pcs.set_aside].values == field.time.values[7]
    assert [a.units for a in (eofs.pcs, eofs.regression_maps, eofs.north_error)] == [
        "K",
        "K",
        "K^2",
    ]
    xr.testing.assert_identical(eofs.reconstruct().coords.to_dataset(), field.coords.to_dataset())
    assert_allclose(eofs.project(field.isel(lat=slice(None, None, -1)).T), eofs.pcs)
    standardised = robust_eofs(field, standardize=True)
    assert standardised.pcs.attrs == standardised.variance.attrs == {}
    eofs.patterns[:], eofs.pcs[:], eofs.variance[:] = 0, 0, 0
    assert eofs.patterns[0, 1, 1] and eofs.pcs.all() and eofs.variance.all()


def test_nothing_is_marked_as_set_aside_without_the_refit(field):
    eofs = robust_eofs(field, refit=False)
    assert eofs.estimate.is_outlier[7] and not eofs.pcs.set_aside.any()


@pytest.mark.parametrize("grids", ["one variable", "same", "different"])
def test_a_datasets_maps_are_on_each_variables_grid_in_its_units(field, grids):
    field = field.drop_isel(time=7)
    data = field.to_dataset()
    if grids != "one variable":
        data["psl"] = (1e3 * field.roll(lon=1)).transpose("lon", "time", "lat")
        data.psl.attrs["units"] = "Pa"
    if grids == "different":
        data["wind"] = field.isel(lat=2, drop=True).rename(lon="site").assign_attrs(units="m/s")
        data = data.assign_coords(site=list("edcba"), height=("site", np.arange(5.0)))
        data["index"] = field.mean(["lat", "lon"]).assign_attrs(units="1")
    plain = {"refit": False, "lambda2": 1e6}
    eofs = robust_eofs(data, n_modes=2, standardize=True, weights="coslat", **plain)
    pcs, rebuilt = eofs.pcs.drop_vars("set_aside"), eofs.reconstruct()
    assert list(eofs.patterns) == list(data)
    for name, variable in data.items():
        expected = xr.cov(pcs / pcs.std("time", ddof=1), variable, "time")
        xr.testing.assert_allclose(eofs.regression_maps[name], expected, rtol=1e-3)
        assert eofs.regression_maps[name].units == rebuilt[name].units == variable.units
        assert abs(rebuilt[name] - variable).mean() < 0.3 * variable.std()
        assert eofs.to_dataset()[f"{name}_patterns"].equals(eofs.patterns[name])
    assert_allclose(eofs.project(data), pcs)
    assert_allclose(eofs.align(-eofs.patterns).pcs, -pcs)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(eofs)).to_dataset(), eofs.to_dataset())


def test_a_batch_member_is_its_own_fit(members):
    eofs = robust_eofs(members, n_modes=2, batch_dims="member")
    alone = robust_eofs(members.sel(member="b"), n_modes=2)
    xr.testing.assert_allclose(eofs.sel(member="b").to_dataset(), alone.to_dataset())
    xr.testing.assert_allclose(eofs.to_dataset().sel(member="b"), alone.to_dataset())
    xr.testing.assert_allclose(eofs.reconstruct().sel(member="b"), alone.reconstruct())
    assert eofs.isel(member=[0, 2]).pcs.dims == ("member", "time", "mode")
    with pytest.raises(ValueError, match="not one of the batch dims"):
        eofs.isel(mode=0)


def test_members_with_fewer_modes_or_no_data_are_padded(members):
    members[1, :, 1:] = np.nan
    members[2] = np.nan
    with pytest.warns(CovrobustWarning) as caught:
        eofs = robust_eofs(members, n_modes=6, batch_dims="member", min_periods=10)
    assert any("the 4 that the data has for member=b" in str(w.message) for w in caught)
    assert eofs.variance.count("mode").values.tolist() == [6, 4, 0]
    assert eofs.pcs.count("mode").isel(time=0).values.tolist() == [6, 4, 0]
    assert eofs.sel(member="b").patterns.sizes["mode"] == 4
    assert_allclose(eofs.reconstruct()[1, :5], members[1, :5])
    assert eofs.reconstruct()[2].isnull().all()


@pytest.mark.parametrize("batch_dims", [(), "member"])
@pytest.mark.parametrize("length", [48, 15])
def test_chunked_data_gives_the_same(members, batch_dims, length):
    data = members.isel(time=slice(length))
    options = {"n_modes": 2, "batch_dims": batch_dims, "standardize": True}
    eofs = robust_eofs(data.chunk(time=12, lon=3), **options)
    xr.testing.assert_allclose(eofs.to_dataset(), robust_eofs(data, **options).to_dataset())
    assert eofs.pcs.chunks is None and eofs.project(data.chunk()).chunks


@pytest.mark.filterwarnings("ignore:.*project replaced")
def test_signs_follow_a_reference(members):
    eofs = robust_eofs(members, n_modes=2, batch_dims="member")
    first = eofs.isel(member=0)
    aligned = eofs.align(-first.patterns.sortby("lat", ascending=False))
    assert ((aligned.patterns * first.patterns).sum(["lat", "lon"]) < -0.9).all()
    assert_allclose(aligned.reconstruct(), eofs.reconstruct())
    assert_allclose(aligned.project(members), aligned.pcs)
    assert_allclose(aligned.align(eofs).patterns, eofs.patterns)
    assert_allclose(first.align(-first.patterns[:1]).pcs, first.pcs * [-1, 1])
    box = -xr.ones_like(first.patterns[0]).sel(lat=[30.0], lon=[10.0, 20.0])
    assert (first.align(box).patterns.sel(lat=30, lon=[10, 20]).sum("lon") < 0).all()
    with pytest.raises(ValueError, match=r"isel\(member=0\)"):
        first.align(eofs)
    with pytest.raises(ValueError, match="0 or NaN wherever"):
        first.align(0 * box)


def test_separately_fitted_windows_can_be_made_to_agree(rng):
    # A dipole's largest entry changes sides from one window to the next.
    dipole = np.outer(rng.normal(size=400), [1, -1]) + 0.2 * rng.normal(size=(400, 2))
    frame = pd.DataFrame(dipole, columns=["east", "west"])
    plain = {"refit": False, "lambda2": 1e6}
    windows = [robust_eofs(frame[k : k + 40], n_modes=1, **plain) for k in range(0, 400, 40)]
    assert len({bool(eofs.patterns[0, 0] > 0) for eofs in windows}) == 2
    assert len({bool(eofs.align(windows[0]).patterns[0, 0] > 0) for eofs in windows}) == 1
    assert all(eofs.align({"west": 1}).patterns[0, 1] > 0 for eofs in windows)


def test_the_dataset_goes_through_netcdf(field, tmp_path):
    dataset = robust_eofs(field).to_dataset()
    dataset.to_netcdf(tmp_path / "eofs.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "eofs.nc"), dataset)
    assert "eof_variance" in robust_eofs(field.assign_coords(variance=1)).to_dataset()


def test_summaries_give_the_shares_and_keep_labels_as_text(field):
    eofs = robust_eofs(field.rename(lon="<b>"), n_modes=2)
    assert f"{eofs.variance_fraction.values[0]:.1%}" in repr(eofs)
    assert "2001-08-01" in repr(eofs)
    assert "&lt;b&gt;" in eofs._repr_html_() and "<b>" not in eofs._repr_html_()


def test_bad_arguments_are_named(field):
    for n_modes in (0, 2.5, True, None):
        with pytest.raises(ValueError, match="n_modes must be an integer"):
            robust_eofs(field, n_modes=n_modes)
    with pytest.raises(TypeError, match="n_modes=3"):
        robust_eofs(field, 3)
    with pytest.raises(TypeError, match="Did you mean 'standardize'"):
        robust_eofs(field, standardise=True)
    with pytest.warns(CovrobustWarning, match="more than the 2 modes"):
        robust_eofs(field, n_modes=2).reconstruct(3)
