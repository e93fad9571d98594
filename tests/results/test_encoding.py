"""Results are written as they are, however the file of their input was packed."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from packaging.version import Version

from covrobust import estimate_covariance, forecast_covariance, robust_climatology, robust_eofs

ENCODINGS = {
    "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767},
    "whole": {"dtype": "i2", "_FillValue": -99},
    "bytes": {"dtype": "u1", "add_offset": 150.0, "_FillValue": 255},
    "rounded": {"least_significant_digit": 0, "zlib": True},
}
# Older xarray cannot read a fill value in format 3 through Zarr 3.1.
ZARR_FORMAT = 3 if Version(xr.__version__) >= Version("2025.8") else 2


def written(data, path, **encoding):
    """What a file gives back."""
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name="sst")
    options = {"encoding": {"sst": encoding}} if encoding else {}
    if path.suffix == ".zarr":
        dataset.to_zarr(path, mode="w", consolidated=False, zarr_format=ZARR_FORMAT, **options)
        return xr.load_dataset(path, engine="zarr", consolidated=False)
    dataset.to_netcdf(path, **options)
    return xr.load_dataset(path)


@pytest.mark.parametrize(
    ("kind", "suffix"), [*((kind, ".nc") for kind in ENCODINGS), ("bytes", ".zarr")]
)
def test_every_output_survives_a_file(field, tmp_path, kind, suffix):
    field[3, 1, 1] = field[9, 2, 3] = np.nan
    dataset = written(field, tmp_path / f"in{suffix}", **ENCODINGS[kind])
    data, before = dataset.sst, dict(dataset.sst.encoding)
    eofs = robust_eofs(data, n_modes=2)
    fit = eofs.estimate
    outputs = [
        *(f(x) for f in (fit.clean, robust_climatology) for x in (data, data.chunk(), dataset)),
        *(fit.conditional(data), fit.transform(data), fit.mahalanobis(data), fit.sample(2, 0)),
        *(fit.location, fit.solve(data[0]), fit.risk_contributions(data[0])),
        *(eofs.project(data, repair=False), eofs.reconstruct(), eofs.regression_maps),
    ]
    for output in outputs:
        output = output if isinstance(output, xr.Dataset) else output.to_dataset(name="sst")
        xr.testing.assert_equal(written(output, tmp_path / f"out{suffix}"), output.compute())
    assert data.encoding.keys() == before.keys()


def test_limits_in_packed_numbers_mask_nothing(field, tmp_path):
    field = field.clip(278, 282).assign_attrs(valid_range=np.array([-200, 200], "i2"))
    data = written(field, tmp_path / "in.nc", **ENCODINGS["packed"]).sst
    (mean := robust_climatology(data)).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert_allclose(file["sst"][:].filled(np.nan), mean)
    assert "valid_range" in data.attrs and mean.units == "K"


def test_what_does_no_harm_stays(field, tmp_path):
    dataset = written(field, tmp_path / "a.nc", zlib=True, **ENCODINGS["packed"])
    cleaned = estimate_covariance(dataset).clean(dataset.assign(other=dataset.sst))
    assert cleaned.sst.encoding["zlib"] and cleaned.other.encoding["scale_factor"] == 0.01
    plain = written(field, tmp_path / "b.nc", dtype="f4", _FillValue=1e20).sst
    assert robust_climatology(plain).encoding == plain.encoding


def test_an_updates_coordinates_may_outgrow_the_earlier_packing(rng, tmp_path):
    volume = ("time", np.arange(60.0) * 4, {}, {"dtype": "i1", "_FillValue": -1})
    returns = xr.DataArray(rng.normal(0, 0.01, (60, 2)), {"volume": volume}, ("time", "asset"))
    trust = forecast_covariance(returns[:30]).update(returns[30:]).estimate.trust
    assert_allclose(written(trust, tmp_path / "out.nc").volume, returns.volume)
