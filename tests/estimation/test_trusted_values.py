"""What the user trusts is never set aside or altered, and the rest is still screened."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from covrobust import CovrobustWarning, estimate_covariance, load, robust_eofs, rolling_covariance

pytestmark = pytest.mark.filterwarnings("ignore:.*Extremes that may be real")

BAD_ROWS, WILD = [20, 90], ([40, 120], [1, 4])


def spoilt(n=160, d=8):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=(n, d))
    values[BAD_ROWS] += 30 * rng.normal(size=(2, d))
    values[WILD] += 25
    return xr.DataArray(
        values, {"time": pd.date_range("2020", periods=n), "x": list(map(str, range(d)))}
    )


def listed(result, data):
    cells = result.outlier_cells
    return set(zip(data.indexes["time"].get_indexer(cells.time), map(int, cells.x), strict=True))


def aside(result):
    return np.flatnonzero(result.is_outlier).tolist()


@pytest.mark.parametrize("d", [8, 200])
@pytest.mark.parametrize("chunked", [False, True])
def test_only_what_is_trusted_stays(d, chunked, tmp_path):
    data = spoilt(d=d)
    assert aside(plain := estimate_covariance(data)) == BAD_ROWS
    assert listed(plain, data) >= {(40, 1), (120, 4)}
    mask = xr.zeros_like(data, bool)
    mask[20] = mask[40, 1] = True
    result = estimate_covariance(data.chunk(50) if chunked else data, trusted=mask)
    assert aside(result) == [90]
    assert (result.trust[[20, 40]] == 1).all()
    result.save(tmp_path / "fit.nc")
    for estimate in (result, load(tmp_path / "fit.nc")):
        changed = estimate.clean(data) != data
        assert changed[120, 4]
        assert not (changed & mask).any()


def test_true_trusts_all_and_gaps_are_still_filled():
    data = spoilt()
    data[5, 2] = np.nan
    result = estimate_covariance(data, trusted=True)
    assert (result.trust == 1).all()
    assert aside(result) == []
    assert np.argwhere((result.clean(data) != data).values).tolist() == [[5, 2]]
    assert result.clean(data).notnull().all()


def test_trusting_nothing_changes_nothing():
    data = spoilt()
    expected = estimate_covariance(data).covariance
    xr.testing.assert_equal(estimate_covariance(data, trusted=data > 1e9).covariance, expected)


def test_marks_follow_their_values_past_what_the_fit_leaves_out():
    data = spoilt()
    data[:, 0], data[:, 2], data[3] = np.nan, 7.0, np.nan
    data = data[::-1]
    weights = data.time.dt.day > 1
    result = estimate_covariance(
        data, trusted={"time": data.time[39], "x": "4"}, sample_weight=weights
    )
    changed = result.clean(data) != data
    assert changed[119, 1]
    assert not changed[39, 4]


@pytest.mark.filterwarnings("ignore:.*samples that they share")
def test_a_gap_vouches_for_nothing():
    data = spoilt()
    data[:50, 0] = np.nan
    assert aside(estimate_covariance(data, trusted={"x": "0"})) == [20]


def test_a_trusted_value_stays_where_another_sample_is_the_same():
    data = spoilt()
    data[10] = data[40].values
    result = estimate_covariance(data, trusted=data.time[40])
    xr.testing.assert_equal(result.clean(data)[40], data[40])


def test_samples_beyond_the_subsample():
    data = spoilt(n=10_500, d=6)
    result = estimate_covariance(data, trusted={"time": data.time[[20, 40]], "x": ["0", "1"]})
    changed = result.clean(data) != data
    assert changed[120, 4]
    assert not changed[[20, 40], :2].any()
    assert (result.trust[[20, 40]] == 1).all()


@pytest.mark.filterwarnings("ignore:.*had not seen")
def test_a_trusted_fill_code_stays_with_a_warning():
    data = spoilt()
    data.values[np.arange(0, 160, 4), np.arange(40) % 8] = -9999
    with pytest.warns(CovrobustWarning, match="treated as missing where it is not trusted"):
        result = estimate_covariance(data, trusted=data.time[4])
    assert np.argwhere(result.clean(data).values == -9999).tolist() == [[4, 1]]
    with pytest.warns(CovrobustWarning, match=r"-9999 stands far .*2020-01-01\. If it is"):
        result = estimate_covariance(data, trusted=True)
    xr.testing.assert_equal(result.clean(data), data)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_a_trusted_lone_sample_is_kept():
    data = np.zeros((60, 3))
    data[[7, 30]] = -999
    data[30, 0] = 0
    assert aside(estimate_covariance(data)) == [7, 30]
    for trusted in (7, [7, 30]):
        result = estimate_covariance(data, trusted=trusted)
        assert result.trust[7] == 1
        assert (result.variance > 0).all()
        np.testing.assert_array_equal(result.clean(data)[trusted], data[trusted])
    assert not any("No feature varies" in warning for warning in result.diagnostics.warnings)


@pytest.mark.parametrize("chunked", [False, True])
def test_each_member_and_window_has_its_own_marks(chunked):
    data = spoilt().expand_dims(run=["a", "b"])
    trusted = {"run": "b", "time": data.time[90]}
    data = data.chunk(run=1) if chunked else data
    result = estimate_covariance(data, batch_dims="run", trusted=trusted)
    assert [aside(result.sel(run=run)) for run in "ab"] == [BAD_ROWS, [20]]
    result = rolling_covariance(data, window=100, step=60, batch_dims="run", trusted=trusted)
    assert result.is_outlier.isel(time=1, window=30).values.tolist() == [True, False]


def test_eofs_keep_a_trusted_sample():
    data = spoilt()
    eofs = robust_eofs(data, n_modes=2, trusted="2020-01-21")
    assert np.flatnonzero(eofs.pcs.set_aside).tolist() == [90]
