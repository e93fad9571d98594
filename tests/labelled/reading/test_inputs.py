import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance

DIMS = {
    "time first": lambda x: (x, None),
    "time last": lambda x: (x.transpose("lat", "lon", "time"), None),
    "time between": lambda x: (x.transpose("lat", "time", "lon"), None),
    "no coordinates": lambda x: (x.drop_vars(x.coords), None),
    "dates by another name": lambda x: (x.rename(time="valid"), None),
    "cftime": lambda x: (x.convert_calendar("noleap").rename(time="t"), None),
    "stacked": lambda x: (x.stack(cell=["lat", "lon"]), "time"),
    "two sample dims": lambda x: (
        x.coarsen(time=12).construct(time=("year", "month")).transpose("month", "lat", ..., "lon"),
        ["year", "month"],
    ),
    "chunked": lambda x: (x.chunk(time=11, lat=3, lon=2), None),
}
MASKS = {"none": None, "land": (slice(None), 1), "lost month": 4, "gap": (4, 1, 1)}


@pytest.mark.parametrize(("dims", "mask"), list(itertools.product(DIMS, MASKS)))
@pytest.mark.parametrize("dtype", ["float64", "float32", ">f4", "int32"])
def test_dims_masks_and_dtypes_give_the_same_numbers(field, dims, mask, dtype):
    whole = np.round(field.fillna(280).values * 10) + 1e6  # exact in every dtype
    hidden = np.zeros(whole.shape, dtype=bool)
    if MASKS[mask] is not None:
        hidden[MASKS[mask]] = True
    values = np.ma.array(whole.astype(dtype), mask=hidden) if hidden.any() else whole.astype(dtype)
    result = estimate_covariance(*DIMS[dims](xr.DataArray(values, field.coords, field.dims)))
    plain = np.where(hidden, np.nan, whole - 1e6)
    same = field.copy(data=plain).drop_vars(field.coords if dims == "no coordinates" else [])
    expected = estimate_covariance(same)
    matrices = (x.covariance.values.reshape(20, 20) for x in (result, expected))
    assert_allclose(*matrices, 1e-7, 1e-7)
    assert_allclose(result.outlier_score.values.ravel(), expected.outlier_score, 1e-6)


def test_a_dataset_is_stacked_and_its_helpers_are_named(field, rng):
    dataset = xr.Dataset({"sst": field, "air": field.T * 2 + rng.normal(size=field.T.shape)})
    dataset["time_bnds"] = (("time", "nv"), rng.normal(size=(48, 2)))
    dataset["flag"] = field.notnull()
    dataset["area"] = field[0].drop_vars("time")
    dataset["sst"].attrs["ancillary_variables"] = "flag"
    with pytest.warns(CovrobustWarning, match="time_bnds, flag, area"):
        result = estimate_covariance(dataset)
    assert result.diagnostics.skipped_variables == ("time_bnds", "flag", "area")
    assert result.location.dims == ("variable", "lat", "lon")
    plain = np.hstack(
        [dataset[k].transpose("time", "lat", "lon").values.reshape(48, 20) for k in ("sst", "air")]
    )
    expected = estimate_covariance(plain)
    assert_allclose(result.covariance.values.reshape(40, 40), expected.covariance)
    assert_allclose(result.mahalanobis(dataset[["air", "sst"]]), expected.mahalanobis(plain))


def test_variables_on_different_grids_are_not_broadcast(field, rng):
    dataset = xr.Dataset({"sst": field, "index": ("time", rng.normal(size=48))})
    result = estimate_covariance(dataset, weights="coslat")
    weighted = field * np.sqrt(np.cos(np.deg2rad(field.lat)))
    plain = np.column_stack([weighted.values.reshape(48, 20), dataset["index"]])
    expected = estimate_covariance(plain)
    assert_allclose(result.covariance, expected.covariance)
    assert_allclose(result.covariance_with(variable="index"), expected.covariance[-1])
    assert_allclose(result.covariance_with(variable="sst", lat=0, lon=10), expected.covariance[6])
    assert_allclose(result.mahalanobis(dataset), expected.mahalanobis(plain))
    by_hand = estimate_covariance(dataset, weights=np.sqrt(np.cos(np.deg2rad(field.lat))))
    assert_allclose(by_hand.covariance, expected.covariance)
    assert result.plot.components(variable="sst").has_data()


@pytest.mark.parametrize("dtype", ["Float64", "Int64", object])
def test_dataframes_keep_their_labels(rng, dtype):
    values = rng.integers(100, size=(40, 4)).astype(float)
    values[3, 1] = np.nan
    dates = pd.date_range("2020", periods=40, tz="Asia/Tokyo", name="date")
    columns = pd.MultiIndex.from_product([["tech", "oil"], ["a", "b"]], names=["sector", None])
    result = estimate_covariance(
        pd.DataFrame(values, dates, columns).convert_dtypes().astype(dtype)
    )
    assert_allclose(result.covariance, estimate_covariance(values).covariance)
    assert result.is_outlier.indexes["date"].equals(dates)
    assert result.covariance.indexes["feature_2"].names == ["sector_2", "feature_level_1_2"]
    assert_allclose(result.covariance_with(feature=("oil", "a")), result.covariance[2])


def test_coordinates_come_along_and_none_is_invented(field):
    data = field.drop_vars("lon").assign_coords(depth=5.0, zone=("lat", list("stnn")))
    data = data.assign_coords(local=(("time", "lon"), np.ones((48, 5))))
    assert set(estimate_covariance(data).covariance.coords) == {
        "lat",
        "lat_2",
        "zone",
        "zone_2",
        "depth",
    }


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda x: x.astype(complex), TypeError, "'sst'.*complex128"),
        (lambda x: x.astype(str), TypeError, "real numbers"),
        (lambda x: x[:, 1].to_pandas().assign(name="a"), TypeError, "Column 'name'"),
        (lambda x: x[:, 1].to_pandas().assign(wave=1j), TypeError, "Column 'wave'"),
        (lambda x: x[:, 1].to_pandas().reset_index(), TypeError, "Dates belong in the index"),
        (lambda x: x.assign_coords(lon=[1, 2, 2, 3, 4]), ValueError, r"'lon'.*duplicate.*\[2\]"),
        (lambda x: x.rename(lon="lat_2"), ValueError, "'lat_2'.*Rename"),
        (lambda x: x.assign_coords(mode=1), ValueError, "'mode'.*Rename"),
        (lambda x: x.drop_vars("time").rename(time="t"), ValueError, "Pass dim="),
        (
            lambda x: x.rename(time="a").expand_dims(b=x.time.values[:2]),
            ValueError,
            "all hold dates",
        ),
        (lambda x: x.values, ValueError, "3 dimensions"),
    ],
)
def test_bad_data_is_named(field, spoil, error, message):
    with pytest.raises(error, match=message):
        estimate_covariance(spoil(field))


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize("levels", [("lat", "lon"), ("time", "lat")])
def test_a_dataset_with_a_multiindex_is_taken_quietly(rng, field, levels):
    noise = field.copy(data=rng.normal(size=field.shape))
    dataset = xr.Dataset({"a": noise, "b": noise + rng.normal(size=field.shape)}).stack(both=levels)
    result = estimate_covariance(dataset, "both" if "time" in levels else "time")
    xr.testing.assert_identical(result.clean(dataset), dataset)
    xr.testing.assert_allclose(
        result.mahalanobis(dataset), result.mahalanobis(dataset.to_dataarray())
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("bits", [np.uint64(0x7FF00000000007A2), np.uint32(0x7F8007A2)])
def test_a_gap_written_by_r_is_like_any_other(rng, bits, chunked):
    values = (rng.normal(size=(60, 1)) + rng.normal(size=(60, 3))).astype(f"f{bits.itemsize}")
    gaps = rng.random(values.shape) < 0.1
    gaps[-1, 0] = True
    plain = xr.DataArray(np.where(gaps, np.nan, values), dims=("time", "station"))
    values.view(bits.dtype)[gaps] = bits
    data = plain.copy(data=values).chunk(time=20) if chunked else plain.copy(data=values)
    result, expected = estimate_covariance(data), estimate_covariance(plain)
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-9)
    np.testing.assert_allclose(result.clean(data), expected.clean(plain), rtol=1e-6)
    assert (values.view(bits.dtype)[gaps] == bits).all()
