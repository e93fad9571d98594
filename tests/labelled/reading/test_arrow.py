"""A pyarrow table that came from pandas is read as that DataFrame is."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance

INDEXES = {
    "a named range": pd.RangeIndex(1980, 2020, name="year"),
    "numbers": pd.Index(np.arange(40)[::-1] ** 2, name="year"),
    "unnamed": pd.Index(np.arange(40) ** 2),
    "periods": pd.period_range("2001-01", periods=40, freq="M", name="month"),
    "text": pd.Index([f"run {k}" for k in range(40)], name="run"),
    "levels": pd.MultiIndex.from_product([range(2000, 2010), range(4)], names=["year", "season"]),
    "unnamed levels": pd.MultiIndex.from_product([range(2000, 2010), range(4)]),
}


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame(rng.normal(size=(40, 1)) + rng.normal(size=(40, 3)), columns=list("abc"))
    frame.iloc[5, 1] = np.nan
    return frame


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
@pytest.mark.parametrize("index", INDEXES)
def test_a_stored_index_labels_the_samples(frame, index, kind):
    frame = frame.set_axis(INDEXES[index])
    table, expected = kind.from_pandas(frame), estimate_covariance(frame)
    result = estimate_covariance(table)
    xr.testing.assert_allclose(result.covariance, expected.covariance)
    xr.testing.assert_allclose(result.mahalanobis(table), expected.mahalanobis(frame))
    cleaned = result.clean(table)
    assert isinstance(cleaned, kind)
    pd.testing.assert_frame_equal(cleaned.to_pandas(), expected.clean(frame))


def test_a_long_table_is_unstacked(frame):
    frame = frame.set_axis(pd.date_range("2020", periods=40, name="date"))
    long = frame.rename_axis(columns="asset").stack().to_frame("return")
    found = estimate_covariance(pa.Table.from_pandas(long)).covariance
    xr.testing.assert_allclose(found, estimate_covariance(long).covariance)


def test_a_column_of_dates_outranks_row_numbers_and_a_cut_table_loses_its_range(frame):
    dates = pd.date_range("2020", periods=40)
    table = pa.Table.from_pandas(frame.assign(day=dates).set_axis(INDEXES["numbers"].rename("id")))
    assert estimate_covariance(table).is_outlier.to_series().index.equals(dates)
    cut = pa.Table.from_pandas(frame.set_axis(INDEXES["a named range"])).slice(10)
    assert_allclose(estimate_covariance(cut).variance, estimate_covariance(frame[10:]).variance)
