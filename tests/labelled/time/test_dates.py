import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from covrobust.labelled.layout import Layout
from covrobust.labelled.reading.inputs import read_input
from covrobust.labelled.time.dates import sample_times
from covrobust.labelled.time.durations import duration_seconds

DATES = pd.date_range("2019-12-25", periods=24, freq="3D")
SECONDS = np.array([(date - datetime.datetime(1970, 1, 1)).total_seconds() for date in DATES])
FORMATS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%a, %B %d, %Y"]


def layout_of(data, dim=None):
    if isinstance(data, pd.Index):
        data = pd.DataFrame(np.ones((len(data), 2)), data)
    array, sample, _ = read_input(data, dim, ())
    return Layout.of(array, sample, ())


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.as_unit("s"),
        DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DATES.to_period("D"),
        pd.Index(DATES.date),
        xr.date_range("2019-12-25", periods=24, freq="3D", use_cftime=True),
        pd.MultiIndex.from_arrays([np.arange(24), DATES]),
        pd.MultiIndex.from_arrays([np.arange(24), DATES.tz_localize("UTC").tz_convert("CET")]),
        DATES.tz_localize("UTC").tz_convert("America/New_York").astype(str),
        *(DATES.strftime(form) for form in FORMATS),
    ],
)
def test_every_kind_of_date_gives_seconds(index):
    assert_array_equal(sample_times(layout_of(index)), SECONDS)
    assert_array_equal(sample_times(layout_of(index[::-1])), SECONDS[::-1])


def test_model_calendars_have_their_own_months():
    index = xr.date_range("0001-01-01", periods=5, freq="MS", calendar="360_day")
    assert_array_equal(np.diff(sample_times(layout_of(index))), [30 * 86400] * 4)


def test_times_spread_over_several_sample_dims():
    data = xr.DataArray(np.ones((2, 24, 3)), {"time": DATES}, ("member", "time", "x"))
    assert_array_equal(sample_times(layout_of(data, ["member", "time"])), np.tile(SECONDS, 2))
    assert_array_equal(sample_times(layout_of(data, ["time", "member"])), np.repeat(SECONDS, 2))
    folded = data[0].coarsen(time=6).construct(time=("a", "b"))
    assert_array_equal(sample_times(layout_of(folded, ["b", "a"])), SECONDS.reshape(4, 6).T.ravel())


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        ([1, 2, 3], "needs dates"),
        (["a", "b", "may"], "needs dates"),
        (["05/04/2020", "06/04/2020"], "'05/04/2020' may be 2020-04-05 or 2020-05-04"),
        (["2020-01-31", "Total"], "not all valid dates"),
        ([datetime.date(2020, 1, 31), "Total"], "not all dates of one kind"),
        (pd.to_datetime(["2020-01-31", None]), "lack a date at position 1"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks like a total")
def test_undated_samples_have_no_times(labels, reason):
    layout = layout_of(pd.Index(labels))
    assert sample_times(layout) is None
    with pytest.raises(ValueError, match=reason):
        sample_times(layout, needed_for="halflife")


def test_durations():
    same = ["14D", "2W", "336h", "14 days", datetime.timedelta(14), np.timedelta64(2, "W")]
    for value in (*same, pd.Timedelta(days=14), pd.offsets.Day(14), pd.offsets.Week(2)):
        assert duration_seconds("window", value) == 14 * 86400
    assert duration_seconds("step", pd.offsets.Hour()) == 3600
    for value in (
        "90",
        "3M",
        "3MS",
        "3MS ",
        "3MS 2D",
        pd.offsets.MonthBegin(),
        pd.offsets.MonthBegin(6),
        pd.offsets.BDay(5),
        pd.DateOffset(months=3),
        "1Y",
        "-2D",
        "0D",
        "soon",
        1.5,
        np.timedelta64(1, "M"),
        pd.NaT,
    ):
        with pytest.raises(ValueError, match="window must be"):
            duration_seconds("window", value)
