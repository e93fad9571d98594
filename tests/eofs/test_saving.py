"""Saved EOFs come back whole, and Datasets of results can be written whatever their labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import EOFs, load, robust_eofs

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


def table(field):
    return field.isel(lat=1, drop=True).to_pandas()


def sites(field):
    wind = field.isel(lat=2, drop=True).rename(lon="site").assign_attrs(units="m/s")
    data = xr.Dataset({"sst": field, "wind": wind, "index": field.mean(["lat", "lon"])})
    return data.assign_coords(site=list("edcba"), height=("site", np.arange(5.0)), level=2)


CASES = {
    "field": lambda field: field.convert_calendar("noleap").assign_coords(eof_pcs=1),
    "zone": lambda field: table(field).tz_localize("Asia/Tokyo"),
    "periods": lambda field: table(field).to_period("M"),
    "categories": lambda field: table(field).set_axis(pd.cut(np.arange(5), 5), axis=1),
    "stacked": lambda field: field.stack(cell=["lat", "lon"]).to_dataset(),
    "one grid": lambda field: xr.Dataset({"a": field, "b": field.roll(lon=1)}),
    "mixed grids": sites,
}


@pytest.mark.parametrize("case", CASES)
def test_eofs_survive_files_and_their_datasets_can_be_written(field, tmp_path, case):
    data = CASES[case](field)
    eofs = robust_eofs(data, n_modes=3, standardize=case == "mixed grids").rotate()
    path = tmp_path / ("eofs.zarr" if case in ("zone", "one grid") else "eofs.nc")
    eofs.estimate.save(path)
    eofs.save(path)
    eofs.save(path)
    for copy in (load(path), pickle.loads(pickle.dumps(eofs))):
        assert isinstance(copy, EOFs) and repr(copy) == repr(eofs)
        xr.testing.assert_identical(copy.to_dataset(), eofs.to_dataset())
        assert_array_equal(copy.estimate.covariance, eofs.estimate.covariance)
        xr.testing.assert_identical(copy.reconstruct(), eofs.reconstruct())
        xr.testing.assert_allclose(copy.project(data), eofs.project(data))

    for dataset in (eofs.to_dataset(), eofs.estimate.to_dataset()):
        dataset.to_netcdf(tmp_path / "plain.nc")
        written = xr.load_dataset(tmp_path / "plain.nc")
        for name, variable in dataset.items():
            assert_array_equal(written[name], variable)
    if case == "zone":
        assert dataset.indexes["time"].equals(data.index) and written.time.time_zone == "Asia/Tokyo"
        assert written.indexes["time"].equals(data.index.tz_convert(None))
    if case == "periods":
        assert written.indexes["time"].equals(field.indexes["time"])
    if case == "mixed grids":
        assert written.site.values.tolist() == [""] * 20 + list("edcba") + [""]


def test_members_can_be_picked_from_a_file_and_edits_are_refused(field, tmp_path):
    members = xr.concat([field, 2 * field], pd.Index(list("ab"), name="member"))
    eofs = robust_eofs(members, n_modes=0.9, batch_dims="member", weights="coslat")
    eofs.save(tmp_path / "all.nc")
    stored = xr.load_dataset(tmp_path / "all.nc")
    stored.sel(member="b").transpose().to_netcdf(tmp_path / "b.nc")
    assert_allclose(load(tmp_path / "b.nc").reconstruct(), eofs.reconstruct()[1])
    eofs.sel(member="a").save(tmp_path / "a.nc")
    xr.testing.assert_identical(load(tmp_path / "a.nc").pcs, eofs.pcs.sel(member="a"))
    stored.assign(eof_patterns=-stored.eof_patterns).to_netcdf(tmp_path / "edited.nc")
    with pytest.raises(ValueError, match=r"eof_patterns.*checksum"):
        load(tmp_path / "edited.nc")
