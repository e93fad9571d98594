import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import CovrobustWarning, estimate_covariance, load, rolling_covariance


@pytest.fixture
def data(rng):
    values = rng.normal(size=(90, 1)) + rng.normal(size=(90, 3))
    values[30:57] = np.nan
    return xr.DataArray(values, {"time": pd.date_range("2020", periods=90), "asset": list("abc")})


@pytest.mark.parametrize("chunks", [None, {"time": 40}])
def test_a_window_with_too_little_data_is_nan_and_the_run_goes_on(data, chunks):
    given = data.chunk(chunks) if chunks else data
    with pytest.warns(CovrobustWarning, match="time=2020-02-29: There is too little data"):
        result = rolling_covariance(given, "time", 30, 30, min_periods=10)
    assert result.covariance[1].isnull().all()
    assert_allclose(result.covariance[2], estimate_covariance(data[60:]).covariance, rtol=1e-6)
    with pytest.raises(ValueError, match=r"window ending at time=2020-02-19.*min_periods="):
        rolling_covariance(given, "time", 20, 30)


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_everything_copes_with_a_blank_member(data, tmp_path):
    runs = xr.concat([data * np.nan, data], "run")
    batch = estimate_covariance(runs, batch_dims="run", min_periods=5, lambda1="cv")
    assert "1 of 2 fits have too little data" in repr(batch) and "nan" not in repr(batch)
    for result in (batch, batch.isel(run=0), batch.isel(run=[0])):
        first = {"run": 0} if "run" in result.location.dims else {}
        names = "covariance low_rank correlation precision variance std eigenvalues components"
        found = [getattr(result, name) for name in names.split()]
        found += [result.transform(data), result.mahalanobis(data), result.solve(np.ones(3))]
        found += [result.variance_of({"a": 1}), result.risk_contributions({"a": 1})]
        found += [result.covariance_with(asset="a"), result.correlation_with(asset="a")]
        assert all(array.isel(first).isnull().all() for array in found)
        assert "too little data" in result.diagnostics.warnings[0]
        assert "too little data" in result._repr_html_()
        assert result.outlier_cells.sizes["cell"] == 0
        for name in ("saved.nc", "saved.zarr"):
            result.save(tmp_path / name)
            xr.testing.assert_identical(load(tmp_path / name).to_dataset(), result.to_dataset())
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    xr.testing.assert_identical(batch.clean(runs)[0], runs[0])
    for name in ("spectrum", "outliers", "cells", "matrix", "convergence"):
        getattr(batch.isel(run=0).plot, name)().figure.canvas.draw()
    plt.close("all")
    exact = estimate_covariance(runs[:, :6], batch_dims="run", min_periods=2, solver="cvxpy")
    assert_array_equal(
        exact.diagnostics.pair_corrections.isnull().all(
            exact.diagnostics.pair_corrections.dims[1:]
        ),
        [True, False],
    )


@pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
def test_expanding_windows_start_with_min_periods(data):
    result = rolling_covariance(data, "time", "expanding", 30, min_periods=20)
    assert_array_equal(result.rank.time, data.time[19::30])
    monthly = rolling_covariance(data[57:], "time", "expanding", "ME", min_periods=20)
    assert_array_equal(monthly.rank.time, data.time[-1:])
    for window in (15, "15D"):
        with pytest.raises(ValueError, match="min_periods=20 is more than the 15"):
            rolling_covariance(data, "time", window, min_periods=20)
    with pytest.raises(ValueError, match="No feature has the 70"):
        estimate_covariance(data, min_periods=70)
