import datetime
import enum
import pickle
from pathlib import Path

import cftime
import dateutil.tz
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from release_members import unpack

from covrobust import estimate_covariance, load, rolling_covariance
from covrobust.storage import label_codec

INDEXES = {
    "text": pd.Index(["a", "é", "", "a/b ", "$x$", "nan"]),
    "dates": pd.date_range("2020", periods=6, freq="1001ns"),
    "zoned": pd.date_range("2020-03-27", periods=6, tz="Europe/Paris"),
    "offset": pd.date_range("2020-03-27T00:00+05:30", periods=6),
    "periods": pd.period_range("2020-01", periods=6, freq="M"),
    "durations": pd.to_timedelta(range(6), "h"),
    "days": pd.Index([datetime.date(2020, 1, k) for k in range(1, 7)]),
    "cftime": xr.date_range("0850", periods=6, calendar="360_day"),
    "categories": pd.CategoricalIndex(list("fbcdea"), list("gfedcba"), ordered=True),
    "intervals": pd.interval_range(0, 6),
    "odd text": pd.Index(["a\0", "a\0b", "\0", "a", "\n", " "], dtype=object),
    "mixed": pd.Index([1, "b", 2.5, ("x", 1), "e", 10**20]),
    "nullable": pd.Index(range(6), dtype="Int64"),
    "multi": pd.MultiIndex.from_product(
        [["y", "x"], pd.date_range("2020", periods=3, tz="UTC")], names=["name", "when"]
    ),
}


def assert_survives(result, path):
    result.save(path)
    for copy in (load(path), pickle.loads(pickle.dumps(result))):
        xr.testing.assert_identical(copy.to_dataset(), result.to_dataset())
        xr.testing.assert_identical(copy.covariance, result.covariance)
        assert repr(copy) == repr(result)
        assert repr(copy.diagnostics) == repr(result.diagnostics)
        for name, index in result.to_dataset().indexes.items():
            assert copy.to_dataset().indexes[name].dtype == index.dtype


@pytest.mark.parametrize("kind", INDEXES)
@pytest.mark.parametrize("role", ["index", "columns"])
def test_labels_survive(rng, path, kind, role):
    frame = pd.DataFrame(rng.normal(size=(6, 6)), **{role: INDEXES[kind]})
    assert_survives(estimate_covariance(frame, lambda1=0.1), path)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda x: estimate_covariance(x, weights="coslat", lambda1="cv"),
        lambda x: estimate_covariance(x, batch_dims="lon"),
        lambda x: estimate_covariance(x, lambda1=1e9),
        lambda x: estimate_covariance(x * 0),
        lambda x: estimate_covariance(x[:5, 1, :2], solver="cvxpy"),
        lambda x: estimate_covariance(x.rename(lon="location", lat="rank")),
        lambda x: estimate_covariance(xr.Dataset({"a": x, "b": x**2})),
        lambda x: rolling_covariance(x, "time", 24, 12),
        lambda x: rolling_covariance(x, "time", 24, 12).isel(time=1),
        lambda x: estimate_covariance(
            x.assign_coords({"my name": ("lat", list("abcd"))}).assign_coords(
                kind=np.bytes_(b"sea"),
                lead=("time", np.arange(48), {"units": "days since 2000", "_FillValue": 3}),
                area=(("lat", "lon"), np.ones((4, 5), "f4"), {"range": np.arange(2), "x": None}),
            )
        ),
    ],
)
def test_every_kind_of_result_survives(field, path, make):
    assert_survives(make(field), path)


def test_variables_on_different_grids_survive(field, path):
    dataset = xr.Dataset({"a": field, "b": field[:, 1, 1].drop_vars(["lat", "lon"])})
    result = estimate_covariance(dataset)
    result.save(path)
    # Labels with NaN levels never compare equal in xarray, so they are compared in pandas.
    pd.testing.assert_frame_equal(load(path).covariance.to_pandas(), result.covariance.to_pandas())


def test_xarray_reads_the_file_too(field, path):
    result = estimate_covariance(field)
    result.save(path)
    with xr.open_dataset(path, engine="zarr" if path.is_dir() else None) as dataset:
        xr.testing.assert_equal(dataset.outlier_score, result.outlier_score)


def test_a_name_that_could_not_be_read_back_is_refused(field, path):
    with pytest.raises(ValueError, match="'lat/y' cannot be saved"):
        estimate_covariance(field.rename(lat="lat/y")).save(path)
    assert not path.exists()


@pytest.mark.parametrize("name", ["a\\b", "t $\\Delta$", "end\\", "tab\there", "e\u0301"])
@pytest.mark.parametrize("dim", ["time", "lat"])
def test_awkward_names_survive(field, path, name, dim):
    assert_survives(estimate_covariance(field.rename({dim: name})), path)


def test_enum_labels_load_as_the_text_that_they_equal(rng, path):
    asset = enum.Enum("Asset", {"OIL": "crude", "GOLD": "au"}, type=str)
    frame = pd.DataFrame(rng.normal(size=(9, 2)), columns=pd.Index(list(asset), dtype=object))
    result = estimate_covariance(frame)
    result.save(path)
    assert load(path).location.feature.values.tolist() == ["crude", "au"]
    xr.testing.assert_equal(load(path).mahalanobis(frame), result.mahalanobis(frame))


@pytest.mark.parametrize(
    "zone",
    [
        dateutil.tz.UTC,
        dateutil.tz.gettz("America/New_York"),
        dateutil.tz.gettz("America/Argentina/Salta"),
        dateutil.tz.tzoffset("IST", 19800),
        dateutil.tz.tzoffset(None, -12600),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
    ],
    ids=str,
)
def test_any_zone_keeps_its_instants_and_local_times(rng, path, zone):
    dates = pd.date_range("2020", periods=9, freq="MS", tz=zone, name="time")
    estimate_covariance(pd.DataFrame(rng.normal(size=(9, 2)), dates), lambda1=0.1).save(path)
    loaded = load(path).outlier_score.indexes["time"]
    assert [date.isoformat() for date in loaded] == [date.isoformat() for date in dates]


def test_labels_that_would_not_read_back_are_refused(field, tmp_path):
    cut_short = field.assign_coords(lat=np.array(["a\0b", "a\0c", "d", "e"]))
    with pytest.raises(ValueError, match=r"not saved.*'lat'"):
        estimate_covariance(cut_short).save(tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())


def test_newer_foreign_and_broken_files_are_refused(field, tmp_path):
    path = tmp_path / "result.nc"
    estimate_covariance(field).save(path)
    with netCDF4.Dataset(path, "a") as file:
        file.covrobust_format_version = 99
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        load(path)
    field.to_netcdf(path)
    with pytest.raises(ValueError, match="not saved by covrobust"):
        load(path)
    path.write_text("text")
    with pytest.raises(ValueError, match="not a readable"):
        load(path)


def test_the_version_1_file_still_opens_whole():
    result = load(Path(__file__).parents[1] / "data" / "format_1.nc")
    expected = [
        [5.321779766, -0.309299104, -0.485347145],
        [-0.309299104, 1.849970077, -0.166133009],
        [-0.485347145, -0.166133009, 0.486186178],
    ]
    np.testing.assert_allclose(result.covariance, expected, atol=1e-9)
    assert result.covariance.units == "K^2"
    assert result.covariance.indexes["cell_2"][2] == ("south", 1)
    assert str(result.is_outlier.idxmax().item()) == "2000-06-01 00:00:00"
    assert result.is_outlier.indexes["time"].calendar == "noleap"
    assert (result.diagnostics.solver, result.diagnostics.n_set_aside) == ("pgd", 1)


def test_the_version_2_file_still_opens_whole():
    t = np.arange(80.0)[:, None]
    values = np.sin(0.7 * t) + 0.5 * np.cos(t * t * [0.3, 0.5, 1.1, 1.3, 1.7, 1.9])
    values[5, 2] = 999
    values[:10, 4] = np.nan
    data = xr.DataArray(values, {"time": pd.date_range("2020", periods=80), "site": list("abcdef")})

    result = load(Path(__file__).parents[1] / "data" / "format_2.nc")
    expected = [0.548018464, 0.492298806, 0.707125546, 0.574209814, 0.476615196, 0.576912599]
    np.testing.assert_allclose(result.covariance[2], expected, atol=1e-9)
    assert result.covariance.units == "K^2"
    wild = result.outlier_cells
    assert (wild.site.item(), wild.value.item()) == ("c", 999)
    assert wild.time.values[0] == np.datetime64("2020-01-06")
    assert (result.diagnostics.residual_model, result.diagnostics.n_imputed) == ("shrunk", 10)
    cleaned = result.clean(data).values
    np.testing.assert_allclose(cleaned[[5, 0], [2, 4]], [-0.353935781, 0.450702576], atol=1e-8)


def test_version_1_stores_that_zarr_itself_cannot_read_open_whole(tmp_path):
    expected = load(unpack("single", tmp_path / "new").with_suffix(".nc")).to_dataset()
    store = unpack("single_zarr_3_0", tmp_path).with_suffix(".zarr")
    xr.testing.assert_identical(load(store).to_dataset(), expected)

    store = unpack("backslash", tmp_path / "backslash").with_suffix(".zarr")
    result = load(store)
    xr.testing.assert_identical(result.to_dataset(), load(store.with_suffix(".nc")).to_dataset())
    assert result.outlier_score["a\\b"].values.tolist() == list(range(10, 19))
    result.save(store)


def early_dates(years, calendar, zero):
    return [cftime.datetime(year, 3, 15, calendar=calendar, has_year_zero=zero) for year in years]


def as_written(dates):
    return [(date.isoformat(), date.calendar, date.has_year_zero) for date in dates]


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize("zero", [True, False])
@pytest.mark.parametrize("calendar", ["julian", "standard", "proleptic_gregorian"])
def test_years_before_the_first_survive(rng, path, calendar, zero):
    dates = early_dates([year for year in range(-10, 10) if year or zero], calendar, zero)
    data = xr.DataArray(rng.normal(size=(len(dates), 2)), {"time": dates}, ("time", "x"))
    estimate_covariance(data).save(path)
    assert as_written(load(path).trust.time.values) == as_written(dates)
    with xr.open_dataset(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True)) as file:
        file.time.encoding = {"units": "days since 0001-01-01", "calendar": calendar}
        file.to_netcdf(path.parent / "again.nc")
    assert as_written(load(path.parent / "again.nc").trust.time.values) == as_written(dates)


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize(("calendar", "zero"), [("julian", True), ("proleptic_gregorian", False)])
def test_such_years_are_recovered_from_older_files(calendar, zero):
    dates = early_dates([-10, -4, -1, 1, 5], calendar, zero)
    ticks = cftime.date2num(dates, "microseconds since 1970-01-01", calendar)  # as 0.3.0 did
    description = {"kind": "cftime", "dtype": "object", "attrs": {}}
    description |= {"calendar": calendar, "has_year_zero": zero}
    loaded, _ = label_codec.decode(xr.Variable("time", ticks), description)
    assert as_written(loaded) == as_written(dates)


@pytest.mark.parametrize("role", ["index", "level"])
@pytest.mark.parametrize("kind", ["zoned", "offset", "dates", "days", "text"])
def test_arrows_labels_are_written_as_those_of_pandas(rng, tmp_path, kind, role):
    own = INDEXES[kind].rename("label")
    arrow = pd.Index(pd.arrays.ArrowExtensionArray(pa.array(own)), name="label")
    values, files = rng.normal(size=(6, 2)), []
    for index in (own, arrow):
        if role == "level":
            index = pd.MultiIndex.from_arrays([index, range(6)], names=["label", "k"])
        result = estimate_covariance(pd.DataFrame(values, index))
        result.to_dataset().to_netcdf(tmp_path / "plain.nc")
        files.append(xr.load_dataset(tmp_path / "plain.nc"))
    xr.testing.assert_identical(files[1].label, files[0].label)
    assert_survives(result, tmp_path / "result.nc")
