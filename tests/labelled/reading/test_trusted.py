"""Every form of `trusted` marks the values that plain indexing does."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from covrobust.labelled.layout import Layout
from covrobust.labelled.reading.inputs import read_input
from covrobust.labelled.reading.trusted import vouched_values

DAYS = pd.date_range("2020-01-27", periods=10)
FRAME = pd.DataFrame(np.arange(30.0).reshape(10, 3), DAYS, list("ABC"))
ARRAY = xr.DataArray(FRAME, dims=("time", "asset"))
CELLS = FRAME % 7 == 0
ROWS = np.isin(np.arange(10), (2, 3))


def marked(data, trusted, dim=None, batch=()):
    """Of shape (members, samples, features), or without the first if there is no batch."""
    array, sample, _ = read_input(data, dim, batch)
    layout = Layout.of(array, sample, batch)
    shape = layout.count(sample), layout.count(layout.feature)
    masks = vouched_values(trusted, layout)
    assert all(mask.dtype == bool for mask in masks)
    found = np.array([np.broadcast_to(mask, shape) for mask in masks])
    return found if batch else found[0]


def assert_marks(found, expected):
    np.testing.assert_array_equal(found, np.broadcast_to(expected, found.shape))


def rows(*positions):
    return np.isin(np.arange(10), positions)[:, None]


DATED = {
    "frame": FRAME,
    "array": ARRAY,
    "zoned": FRAME.tz_localize("Asia/Tokyo"),
    "periods": FRAME.to_period(),
    "text": FRAME.set_axis(DAYS.strftime("%d/%m/%Y")),
    "date objects": FRAME.set_axis(DAYS.date),
    "cftime": ARRAY.convert_calendar("noleap"),
    "side coordinate": ARRAY.drop_vars("time").assign_coords(day=("time", DAYS)),
    "long": FRAME.stack(),
}


@pytest.mark.parametrize("data", DATED.values(), ids=DATED)
@pytest.mark.parametrize(
    ("trusted", "positions"),
    [
        ("2020-01-29", [2]),
        ("2020-02", range(5, 10)),
        (slice("2020-01-29", "2020-01-30"), [2, 3]),
        (slice(None, "2020-01"), range(5)),
        (["2020-01-27", slice("2020-02-04", None)], [0, 8, 9]),
        ([], []),
        (True, range(10)),
        (False, []),
        (ROWS, [2, 3]),
    ],
)
def test_text_dates_pick_samples_however_those_are_dated(data, trusted, positions):
    assert_marks(marked(data, trusted), rows(*positions))


@pytest.mark.parametrize("data", [FRAME, ARRAY.T])
@pytest.mark.parametrize(
    "trusted",
    [
        DAYS[2:4],
        DAYS[2:4].values,
        set(DAYS[2:4]),
        tuple(DAYS[2:4]),
        list(DAYS[2:4].date),
        list(ARRAY.time[2:4]),
        DAYS[2:4].to_period(),
        pd.Series(DAYS[2:4]),
        ARRAY.time[2:4],
        slice(ARRAY.time[2], ARRAY.time[3]),
        {"time": DAYS[2:4]},
        ROWS.tolist(),
        ROWS[:, None] & (FRAME > -1),
        pd.Series(ROWS, DAYS)[::-1],
        pd.Series(True, DAYS[2:4]),
        pd.Series(ROWS, DAYS).shift(1).shift(-1),
        pd.Series(ROWS, DAYS, "boolean").shift(1).shift(-1),
        pd.Series(ROWS, DAYS).reindex(pd.date_range("2020", periods=60), fill_value=True),
        ARRAY.time.isin(DAYS[2:4]).chunk(),
        pl.Series(ROWS),
    ],
)
def test_labels_and_masks_of_samples(data, trusted):
    assert_marks(marked(data, trusted), rows(2, 3))


def test_a_day_holds_its_hours_and_repeats_in_any_order():
    times = pd.date_range("2020", periods=5, freq="12h").repeat(2)[[9, 0, 4, 2, 7, 5, 1, 8, 3, 6]]
    data = FRAME.set_axis(times)
    for day in ("2020-01-02", datetime.date(2020, 1, 2), slice("2020-01-02", "2020-01-02")):
        assert_marks(marked(data, day), (times.day == 2)[:, None])
    assert_marks(marked(data, data > 20), data > 20)
    assert_marks(marked(data, pd.Series(True, times[:1])), (times == times[0])[:, None])


def test_undated_labels_and_positions():
    assert_marks(marked(FRAME.values, [2, -1]), rows(2, 9))
    assert_marks(marked(FRAME.values, slice(2, 4)), rows(2, 3))
    assert_marks(marked(FRAME.set_axis(range(10, 20)), slice(12, 14)), rows(2, 3, 4))
    assert_marks(marked(FRAME.set_axis(list("qwertyuiop")), ["w", "p"]), rows(1, 9))
    assert_marks(marked(DATED["text"], "01/02/2020"), rows(5))
    plain = FRAME.reset_index(drop=True)
    assert_marks(marked(plain, plain.A > 20), rows(7, 8, 9))
    assert_marks(marked(FRAME.A, FRAME.A > 20), rows(7, 8, 9))


@pytest.mark.parametrize("data", [FRAME, ARRAY, FRAME.stack()])
@pytest.mark.parametrize(
    "trusted",
    [CELLS, CELLS.iloc[::-1, ::-1], CELLS.values, CELLS.stack(), CELLS.stack()[CELLS.stack()]],
)
def test_masks_like_the_data(data, trusted):
    assert_marks(marked(data, trusted), CELLS)


def test_masks_of_other_libraries():
    assert_marks(marked(FRAME, pl.from_pandas(CELLS)), CELLS)
    assert_marks(marked(ARRAY, (ARRAY % 7 == 0).T.chunk(2)), CELLS)
    assert_marks(marked(ARRAY, (ARRAY % 7 == 0).chunk(2).data), CELLS)


@pytest.mark.parametrize(
    "trusted",
    [
        {"asset": "B"},
        ARRAY.asset[1],
        ARRAY.asset == "B",
        pd.Series({"C": False, "B": True}),
        np.array([False, True, False]),
        np.array([[False, True, False]]),
    ],
)
def test_whole_features(trusted):
    assert_marks(marked(ARRAY, trusted), [False, True, False])


def test_a_dict_marks_what_has_all_its_labels(field):
    field = field.isel(lat=slice(None, None, -1))
    expected = (field.time.dt.year == 2002) & (field.lat >= 30) & (field.lon == 10)
    for lat in (slice(30, 60), slice(60, 30), slice(20, None), [30, 60]):
        found = marked(field, {"time": "2002", "lat": lat, "lon": 10})
        assert_marks(found, expected.values.reshape(48, 20))


def test_batches_and_several_sample_dims(field):
    mask = field > 281
    for trusted in (mask.transpose("lon", "time", "lat").sortby("lat", False), mask.values):
        assert_marks(marked(field, trusted, batch=("lat",)), mask.transpose("lat", ...))
        assert_marks(marked(field, trusted, ("lat", "time")), np.vstack(mask.transpose("lat", ...)))
    found = marked(field, {"lat": 30, "time": "2001-02"}, batch=("lat",))
    assert_marks(np.argwhere(found.any(axis=2)), [[2, 1]])
    assert_marks(marked(field, "2001-02", ("time", "lat")), (np.arange(192) // 4 == 1)[:, None])


def test_stacked_dims(field):
    mask = field > 281
    assert_marks(marked(field.stack(cell=("lat", "lon")), mask), mask.values.reshape(48, 20))
    stacked = field.stack(sample=("time", "lat"))
    assert_marks(marked(stacked, mask, "sample"), mask.values.reshape(192, 5))
    assert_marks(marked(stacked, "2001-02", "sample"), (np.arange(192) // 4 == 1)[:, None])
    dated = DATED["side coordinate"].rename(time="row")
    assert_marks(marked(dated, pd.Series(ROWS, DAYS)[::-1], "row"), rows(2, 3))


@pytest.mark.parametrize("same_grid", [True, False])
def test_datasets(field, same_grid):
    data = xr.Dataset({"a": field, "b": field + 1 if same_grid else field.mean("lon")})
    stacked = read_input(data, None, ())[0].transpose("time", ...)
    expected = (stacked > 280.5).values.reshape(48, -1)
    assert_marks(marked(data, (data > 280.5)[["b", "a"]]), expected)
    assert_marks(
        marked(data, (data > 280.5)[["a"]]), expected & (np.arange(expected.shape[1]) < 20)
    )
    assert_marks(marked(data, {"variable": "b"}), np.arange(expected.shape[1]) >= 20)
    assert_marks(marked(data[["a"]], data > 280.5), expected[:, :20])
    with pytest.raises(ValueError, match="the variable 'c', which is not fitted"):
        marked(data, (data > 280.5).rename(b="c"))


@pytest.mark.parametrize(
    ("trusted", "message"),
    [
        ("2021-01-01", "match nothing along 'time', first '2021-01-01'"),
        (["2020-01-28", "soon", "later"], "2 of the labels .* first 'soon'"),
        (slice("2021", "2022"), "match nothing along 'time'"),
        (slice(2, 4), "match nothing along 'time'"),
        ([2, 3], "match nothing along 'time', first 2"),
        ("A", "trusted={'asset': labels}"),
        ({"asset": ["A", "Z"]}, "along 'asset', first 'Z'"),
        ({"stock": "A"}, "'stock', which is not a dim or coordinate"),
        (CELLS.rename(columns={"A": "Z"}), "the data lacks, first asset=Z"),
        (pd.Series(ROWS, DAYS + pd.Timedelta("12h")), "the data lacks, first time=2020-01-29 12"),
        (ROWS[1:], r"shape \(9,\), which does not fit"),
        (CELLS.values.T, r"shape \(3, 10\), which does not fit"),
        (xr.DataArray(ROWS[1:], dims="time"), "length 9 here and 10"),
        (xr.DataArray(ROWS, dims="day"), "has the dim 'day'"),
        (pd.Series(ROWS), "Cannot tell along which"),
    ],
)
def test_labels_that_are_not_there(trusted, message):
    with pytest.raises(ValueError, match=message):
        marked(ARRAY, trusted)


@pytest.mark.parametrize(
    "flags", [ROWS * 1, CELLS * 1, ARRAY * 0, (ARRAY * 0).to_dataset(name="x")]
)
def test_numbers_are_no_mask_since_0_may_mean_good(flags):
    with pytest.raises(TypeError, match="only True and False"):
        marked(ARRAY, flags)


def test_a_plain_mask_in_square_data_must_say_its_axis():
    with pytest.raises(ValueError, match="could run along any of"):
        marked(np.eye(10), ROWS)
    assert_marks(marked(np.eye(10), ROWS[:, None]), rows(2, 3))
