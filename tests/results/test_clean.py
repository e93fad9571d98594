import warnings

import dask
import dask.array
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import CovrobustWarning, estimate_covariance, rolling_covariance

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
WILD, GAPS = ([10, 70], [1, 4]), ([5, 5, 90], [0, 3, 2])


@pytest.fixture
def frame(rng):
    """Six related assets, with two wild values, three gaps, an empty date and an empty asset."""
    values = 5 + rng.normal(size=(120, 1)) + 0.4 * rng.normal(size=(120, 7))
    values[WILD] += [30, -20]
    values[GAPS] = values[33] = values[:, 6] = np.nan
    dates = pd.bdate_range("2020-01-06", periods=120, name="time")
    return pd.DataFrame(values, dates, pd.Index(list("abcdefg"), name="asset"))


def by_hand(result, values, wild):
    """Conditional means from the dense matrix, row by row."""
    size = values.shape[1]
    covariance = result.covariance.values.reshape(size, size)
    weights, mean = result.to_dataset().weights.values.ravel(), result.location.values.ravel()
    lacking, cleaned = np.isnan(values), values.copy()
    lacking[wild] = True
    for row, gaps in zip(cleaned, lacking, strict=True):
        g, o = gaps & ~np.isnan(mean), ~gaps & ~np.isnan(mean)
        if o.any():
            pull = np.linalg.solve(covariance[np.ix_(o, o)], (row * weights - mean)[o])
            row[g] = (mean[g] + covariance[np.ix_(g, o)] @ pull) / weights[g]
    return cleaned


def changed(before, after):
    before, after = np.asarray(before, float), np.asarray(after, float)
    return (before != after) & ~(np.isnan(before) & np.isnan(after))


@pytest.mark.parametrize("weights", [None, np.linspace(0.2, 3, 7)])
def test_gaps_and_listed_cells_take_their_conditional_means(frame, weights):
    result, before = estimate_covariance(frame, weights=weights), frame.copy()
    cleaned = result.clean(frame)
    assert_allclose(cleaned, by_hand(result, frame.values, WILD), rtol=1e-10)
    assert changed(frame, cleaned).sum() == 5
    assert list(result.outlier_cells.asset.values) == ["b", "e"]
    pd.testing.assert_frame_equal(frame, before)
    only_gaps = estimate_covariance(frame, cells=False).clean(frame + 1e-3)
    assert_array_equal(np.nonzero(changed(frame + 1e-3, only_gaps)), GAPS)


@pytest.mark.parametrize("shape", [(250, 30), (40, 300)])
def test_in_the_fitted_data_exactly_the_listed_cells_change(rng, shape):
    values = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) + rng.normal(
        size=shape
    )
    values += 8 * (rng.random(shape) < 0.03)  # many are near the cut-off
    result = estimate_covariance(values)
    cells, order = result.outlier_cells, rng.permutation(shape[0])
    assert cells.sizes["cell"] > 50
    for cleaned in (result.clean(values), result.clean(values[order])[order.argsort()]):
        assert_array_equal(np.nonzero(changed(values, cleaned)), [cells["sample"], cells.feature])


def test_pandas_comes_back_as_it_came(frame):
    result = estimate_covariance(frame)
    expected = result.clean(frame)

    def shuffled(table):
        table = table.iloc[::-1, ::-1].assign(extra=7).rename_axis(index=None)
        table.attrs["source"] = "vendor"
        return table

    found = result.clean(shuffled(frame))
    pd.testing.assert_frame_equal(found, shuffled(expected))
    assert found.attrs == {"source": "vendor"}
    for dtype in ("Float64", "float32", "float64[pyarrow]", object):
        found = result.clean(frame.astype(dtype))
        assert (found.dtypes == frame.astype(dtype).dtypes).all()
        assert_allclose(found.to_numpy(float, na_value=np.nan), expected, rtol=1e-5)
    long = frame.stack(future_stack=True).sample(frac=1, random_state=0).rename("return")
    pd.testing.assert_series_equal(
        result.clean(long), expected.stack(future_stack=True)[long.index].rename("return")
    )
    pd.testing.assert_series_equal(result.clean(frame.iloc[10]), expected.iloc[10])
    assert result.clean(frame.iloc[10].to_dict())["b"] == pytest.approx(expected.iloc[10, 1])
    assert result.clean(frame[:0]).shape == (0, 7)
    whole = (frame[6:30] * 10).fillna(0).astype(int)
    assert [t.kind for t in estimate_covariance(frame * 10).clean(whole).dtypes] == list("ifiiiii")


def test_one_series_is_filled_with_nothing(frame):
    result = estimate_covariance(frame["a"])
    pd.testing.assert_series_equal(result.clean(frame["a"]), frame["a"])
    line = xr.DataArray(frame["a"])
    xr.testing.assert_identical(estimate_covariance(line).clean(line), line)


def test_other_tables_and_arrays_come_back_as_they_came(frame):
    result = estimate_covariance(frame)
    expected = result.clean(frame)
    table = pl.from_pandas(frame.reset_index()[["c", "time", *"abdefg"]])
    for given in (table, table.lazy(), table.to_arrow(), pa.Table.from_pandas(frame)):
        found = result.clean(given)
        assert type(found) is type(given)
        if isinstance(given, pl.LazyFrame):
            found, given = found.collect(), table
        assert found.schema == given.schema and found["time"].equals(given["time"])
        assert_array_equal(np.transpose([found[k].to_numpy() for k in "abcdefg"]), expected)
    assert result.clean(table)["a"].null_count() == 1
    assert_allclose(result.clean(pl.Series(frame.values[10])).to_numpy(), expected.iloc[10])
    assert_array_equal(result.clean(frame.values), expected)
    masked = result.clean(np.ma.masked_invalid(frame.values))
    assert_array_equal(masked.mask, expected.isna())
    lazy = result.clean(dask.array.from_array(frame.values, (50, 3)))
    assert lazy.chunks == ((50, 50, 20), (3, 3, 1))
    assert_allclose(lazy.compute(), expected)
    stacked = xr.DataArray(frame).stack(point=("time", "asset"))
    xr.testing.assert_identical(result.clean(stacked), stacked.copy(data=expected.values.ravel()))


def refuse(*args, **kwargs):
    raise AssertionError("The data was computed.")


def test_a_field_keeps_its_order_attributes_and_laziness(field):
    field[20, 2, 3] += 25
    field[30, 1, 1:4] = np.nan
    result = estimate_covariance(field, weights="coslat")
    cells = result.outlier_cells
    wild = (
        field.indexes["time"].get_indexer(cells.time),
        ((cells.lat + 30) / 6 + cells.lon / 10).astype(int),
    )
    expected = field.copy(
        data=by_hand(result, field.values.reshape(48, 20), wild).reshape(48, 4, 5)
    )
    assert abs(expected[20, 2, 3] - field[20, 2, 3] + 25) < 2

    def turned(array):
        return array.transpose("lon", "time", "lat").isel(lat=slice(None, None, -1))

    given = turned(field).chunk(time=10, lat=3)
    with dask.config.set(scheduler=refuse):
        found = result.clean(given)
    assert found.chunks == given.chunks and found.attrs == field.attrs and found.name == "sst"
    xr.testing.assert_allclose(found, turned(expected), rtol=1e-12)
    assert result.clean(field.astype("f4")).dtype == "f4"


@pytest.mark.parametrize("chunks", [None, {"time": 20}])
@pytest.mark.parametrize("grids", [1, 2])
def test_datasets(field, rng, grids, chunks):
    field = field.drop_isel(time=7)
    other = field * 0.5 if grids == 1 else field.isel(lat=2, drop=True).rename(lon="x")[:, ::-1]
    other = (other + 0.2 * rng.normal(size=other.shape)).T
    truth = xr.Dataset({"sst": field, "air": other, "mask": field[0].isnull().drop_vars("time")})
    if grids == 2:
        truth["index"] = field.mean(("lat", "lon")) + 0.05 * rng.normal(size=47)
    data = truth.copy(deep=True).assign_attrs(title="run")
    data.sst[20, 2, 3] += 25
    data.air[3, ..., 11] = np.nan
    if grids == 2:
        data["index"][4] = np.nan
    given = data.chunk(chunks) if chunks else data
    found = estimate_covariance(data).clean(given)
    assert found.attrs == data.attrs and list(found) == list(data)
    for name, array in found.items():
        assert (array.dims, array.attrs) == (data[name].dims, data[name].attrs)
        assert array.chunks == given[name].chunks
        assert_array_equal(changed(data[name], array), changed(data[name], truth[name]))
    xr.testing.assert_allclose(found, truth, atol=1.5, rtol=0)


def test_quantities_come_back_in_their_own_units(frame):
    quantity = pint.UnitRegistry().Quantity
    metres = xr.DataArray(frame).copy(data=quantity(frame.values, "m"))
    result, expected = estimate_covariance(metres), estimate_covariance(frame).clean(frame).values
    given = metres.copy(data=metres.data.to("cm"))
    dataset = xr.Dataset({"height": given})
    for found in (
        result.clean(given).data,
        result.clean(given.data),
        result.clean(dataset).height.data,
    ):
        assert found.units == given.data.units
        assert_allclose(found.magnitude, 100 * expected)
        assert changed(given.data.magnitude, found.magnitude).sum() == 5


def test_each_member_cleans_its_own_data(frame):
    one = xr.DataArray(frame)
    data = xr.concat([one, 3 * one.roll(asset=1)], pd.Index(["x", "y"], name="run"))
    result = estimate_covariance(data, batch_dims="run")
    expected = estimate_covariance(data[1]).clean(data[1])
    for found in (
        result.clean(data[::-1].T).T[0],
        result.clean(data[1:])[0],
        result.clean(data[1]),
    ):
        xr.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match=r"isel\(run=0\)"):
        result.clean(one)
    with pytest.raises(ValueError, match="'run' for which there is no estimate"):
        result.clean(data.assign_coords(run=["x", "z"]))


@pytest.mark.parametrize("kind", ["frame", "array", "chunked"])
def test_each_sample_takes_the_last_window_that_is_not_in_its_future(frame, kind):
    data = {"frame": frame, "array": frame.values, "chunked": xr.DataArray(frame).chunk(time=25)}[
        kind
    ]
    result = rolling_covariance(data, window=40, step=31)
    dim, expected = result.rank.dims[0], frame.values.copy()
    for k, rows in enumerate([slice(39, 70), slice(70, 101), slice(101, None)]):
        expected[rows] = result.isel({dim: k}).clean(frame.values[rows])
    assert_array_equal(np.nonzero(changed(frame, expected)), [[70, 90], [4, 2]])
    assert_allclose(result.clean(data), expected)
    assert_allclose(result.isel({dim: [2, 0, 1]}).clean(data), expected)
    if kind != "array":
        assert_allclose(result.clean(data[::-1][:40]), expected[::-1][:40])
        with pytest.raises(ValueError, match="lack dates"):
            result.clean(frame.values)


@pytest.mark.parametrize("labels", ["periods", "%Y-%m", "%b %Y"])
def test_no_sample_is_cleaned_by_a_period_that_is_not_over(rng, labels):
    months = pd.period_range("2018-01", "2020-12", freq="M")
    index = months if labels == "periods" else months.strftime(labels)
    monthly = pd.DataFrame(rng.normal(size=(36, 1)) + rng.normal(size=(36, 3)), index)
    result = rolling_covariance(monthly, window=34, refit=False)
    row = [np.nan, 0.5, -0.5]
    october, november, december = (
        result.isel(**{result.rank.dims[0]: k}).clean(row)[0] for k in range(3)
    )
    for dates, expected in [
        (
            pd.to_datetime(["2020-10-30", "2020-11-30", "2020-12-02", "2020-12-31"]),
            [np.nan, november, november, december],
        ),
        (pd.to_datetime(["2020-12-31 09:00", "2021-01-01 09:00"]), [november, december]),
        (pd.period_range("2020-11-29", periods=3, freq="D"), [october, november, november]),
        (index[-3:], [october, november, december]),
    ]:
        cleaned = result.clean(pd.DataFrame([row] * len(dates), dates))
        np.testing.assert_allclose(cleaned[0], expected)


@pytest.mark.parametrize(
    ("dtype", "cleaned_dtype"),
    [
        ("category", float),
        (pd.SparseDtype(float), pd.SparseDtype(float)),
        (pd.SparseDtype(float, 0.0), pd.SparseDtype(float, 0.0)),
        (pd.SparseDtype(int, 0), pd.SparseDtype(float, 0.0)),
    ],
)
def test_categorical_and_sparse_columns_take_their_replacements(rng, dtype, cleaned_dtype):
    plain = pd.DataFrame((5 * (rng.normal(size=(80, 1)) + rng.normal(size=(80, 4)))).round())
    result = estimate_covariance(plain)
    plain.iloc[3, 1] = 1e4
    frame = plain.astype(dtype)
    cleaned, expected = result.clean(frame), result.clean(plain)
    assert abs(expected.iloc[3, 1]) < 30
    np.testing.assert_array_equal(cleaned.to_numpy(float), expected)
    assert (cleaned.dtypes[1], cleaned.dtypes[0]) == (cleaned_dtype, frame.dtypes[0])
    np.testing.assert_array_equal(result.clean(plain.iloc[3].astype(dtype)), expected.iloc[3])
    assert frame.iloc[3, 1] == 1e4
    row = xr.DataArray(xr.Variable("feature", plain.iloc[3].astype(dtype).array))
    np.testing.assert_array_equal(result.clean(row), expected.iloc[3])


def test_bounds_hold_the_replacements_and_are_hinted_at(rng):
    rain = np.maximum(rng.normal(size=(300, 1)) + 0.3 * rng.normal(size=(300, 6)), 0)
    rain[:, 5] = np.maximum(rain[:, 5] - 1, 0)
    gaps = rng.random(rain.shape) < 0.2
    gappy = np.where(gaps, np.nan, rain)
    result = estimate_covariance(gappy, cells=False)
    free = result.conditional(gappy)["mean"].values
    with pytest.warns(CovrobustWarning, match=rf"{(free < 0).sum()} filled.*bounds=\(0, None\)"):
        result.clean(gappy)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(result.clean(gappy, bounds=(None, None)), free)
        assert_allclose(result.clean(gappy, bounds=(0, 1)), np.where(gaps, free.clip(0, 1), rain))
        assert result.clean(gappy - 0.01).min() < 0
        lazy = result.clean(dask.array.from_array(gappy, 100), bounds=(0, None))
        assert_allclose(lazy.compute(), free.clip(0))
    for wrong in (0, (1, 0), (0,), ("0", None), (np.nan, 1), (np.inf, None)):
        with pytest.raises(ValueError, match="bounds must be"):
            result.clean(gappy, bounds=wrong)


@pytest.mark.parametrize("dims", [("time", "lat_v", "lon"), ("lon", "lat_v", "time")])
def test_a_staggered_grids_gap_is_filled_in_its_own_cell(rng, dims):
    v = xr.DataArray(rng.normal(size=(40, 2, 4)), dims=("time", "lat_v", "lon"))
    v += 100 * np.arange(8).reshape(2, 4)
    t = ("time", "lat", "lon"), rng.normal(size=(40, 3, 4))
    labels = {"lat": [1.0, 2, 3], "lat_v": [1.5, 2.5], "lon": [1.0, 2, 3, 4]}
    data = xr.Dataset({"t": t, "v": v.transpose(*dims)}, labels)
    gappy = data.copy(deep=True)
    gappy.v[{"time": 0, "lat_v": 0, "lon": 1}] = np.nan
    xr.testing.assert_allclose(estimate_covariance(data).clean(gappy), data, atol=4)
