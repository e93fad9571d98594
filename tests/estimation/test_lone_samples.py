import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from covrobust import CovrobustWarning, estimate_covariance, load


@pytest.mark.parametrize("shape", [(50, 4), (20, 60), (30, 1)])
@pytest.mark.parametrize(
    ("rows", "value"), [([3], 1e20), ([0], 9.96921e36), ([0, 9], -999.0), ([0, 2, 4, 6, 8], 1e20)]
)
def test_constant_data_stays_constant_beside_a_few_bad_rows(shape, rows, value):
    levels = 0.1 * np.arange(shape[1])
    data = np.tile(levels, (shape[0], 1))
    data[rows] = value
    with pytest.warns(CovrobustWarning, match=rf"but in {len(rows)} of.*sample={rows[0]}\b"):
        result = estimate_covariance(data)
    assert not result.covariance.any()
    assert_array_equal(result.location, levels)
    assert_array_equal(np.flatnonzero(result.is_outlier), rows)
    found = result.diagnostics
    assert (found.n_set_aside, found.n_samples) == (len(rows), shape[0] - len(rows))


def test_the_same_with_gaps_weights_and_chunks_and_through_a_file(tmp_path):
    values = np.full((30, 4), 7.0)
    values[:, 0] = values[5, 1] = values[6] = np.nan
    values[8, 1:3] = 1e20
    data = xr.DataArray(values, dims=("time", "x")).chunk(time=10)
    with pytest.warns(CovrobustWarning, match="time=8"):
        result = estimate_covariance(data, weights=[1, 2, 3, 4], halflife=10)
    result.save(tmp_path / "result.nc")
    for same in (result, load(tmp_path / "result.nc")):
        assert_array_equal(same.location, [np.nan, 14, 21, 28])
        assert_array_equal(same.variance, [np.nan, 0, 0, 0])
        assert "1 set aside" in repr(same)


def test_rare_events_tiny_samples_and_fits_without_the_refit_keep_their_variance():
    events = np.zeros((40, 1))
    events[[3, 11, 30]] = 1.0
    for data, options in [(events, {}), (events[:5], {}), (events[:10], {"refit": False})]:
        result = estimate_covariance(data, lambda1=0.0, lambda2=1e3, **options)
        np.testing.assert_allclose(result.variance, data.var(ddof=1), 1e-5)


def test_a_lone_event_that_is_no_fill_value_is_kept_and_named():
    data = np.zeros((20, 60))
    data[3] = 1234.5
    with pytest.warns(CovrobustWarning, match=r"1 of 20 samples.*sample=3. The whole covariance"):
        assert (estimate_covariance(data).variance > 0).all()
