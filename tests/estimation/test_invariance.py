"""What must change nothing: the order of dated rows, and the chunks."""

import dask
import numpy as np
import pytest
import xarray as xr
from generated import assert_same_covariance, sectors, with_gaps, with_wild_cells

from covrobust import estimate_covariance


def dated(shape, rng, faults):
    data = sectors(*shape, rng)[0]
    if faults:
        data = with_gaps(with_wild_cells(data, 0.01, 15, rng)[0], 0.03, rng)
        data[::40] = 50 * rng.normal(size=data[::40].shape)
    times = xr.date_range("2000", periods=shape[0], freq="h")
    return xr.DataArray(data, {"time": times, "cell": np.arange(shape[1])}, ("time", "cell"))


def assert_same(result, expected, tolerance=1e-6):
    assert_same_covariance(result, expected, tolerance)
    xr.testing.assert_equal(result.is_outlier.sortby("time"), expected.is_outlier)
    found, wanted = (r.outlier_cells.sortby("value") for r in (result, expected))
    np.testing.assert_array_equal(found["value"], wanted["value"])
    np.testing.assert_allclose(found["expected"], wanted["expected"], atol=100 * tolerance)


@pytest.mark.parametrize("shape", [(200, 10), (50, 45), (60, 150), (10_500, 5)])
@pytest.mark.parametrize("faults", [False, True])
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_dated_rows_may_come_in_any_order(rng, shape, faults):
    data = dated(shape, rng, faults)
    assert_same(estimate_covariance(data[rng.permutation(shape[0])]), estimate_covariance(data))


@pytest.mark.parametrize("d", [10, 200])
@pytest.mark.parametrize("faults", [False, True])
def test_several_sample_dims_fold_along_time(rng, d, faults):
    data = dated((120, d), rng, faults)
    data = xr.DataArray(data.values.reshape(3, 40, d), data[:40].coords, ("member", "time", "cell"))
    expected = estimate_covariance(data, ("member", "time"))
    shuffled = data.isel(time=rng.permutation(40)).transpose("cell", "time", "member")
    assert_same_covariance(estimate_covariance(shuffled, ("time", "member")), expected)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((200, 10), {"time": 70, "cell": 4}),
        ((26_000, 6), {"time": 9001}),
        ((40, 150), {"time": 15, "cell": 60}),
        ((40, 4500), {"cell": 1700}),
    ],
)
@pytest.mark.parametrize("faults", [False, True])
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_chunks_change_nothing(rng, shape, chunks, faults):
    data = dated(shape, rng, faults)
    with dask.config.set(scheduler="synchronous"):
        result = estimate_covariance(data.chunk(chunks))
    assert_same(result, estimate_covariance(data))
    assert not faults or result.diagnostics.n_outlier_cells > 0.005 * data.size
