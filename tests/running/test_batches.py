import numpy as np
import pytest
import xarray as xr

from covrobust import CovrobustWarning, estimate_covariance, rolling_covariance


@pytest.mark.parametrize("chunks", [None, {"lon": 2}])
def test_each_member_is_an_independent_estimate(field, chunks):
    data = xr.concat([field, field[::-1].drop_vars("time") * field.lon / 10], "member")
    data = data.assign_coords(member=["a", "b"]).isel(lon=slice(1, None))
    result = estimate_covariance(
        data.chunk(chunks) if chunks else data, batch_dims=["lon", "member"]
    )
    assert result.covariance.dims == ("lon", "member", "lat", "lat_2")
    for labels in ({"lon": 10, "member": "b"}, {"lon": 40, "member": "a"}):
        single = estimate_covariance(data.sel(labels))
        xr.testing.assert_allclose(result.sel(labels).to_dataset(), single.to_dataset())
        xr.testing.assert_allclose(result.precision.sel(labels), single.precision)
        assert result.rank.sel(labels) == single.rank
        scores = result.transform(data).sel(labels).dropna("mode")
        xr.testing.assert_allclose(scores, single.transform(data.sel(labels)))


@pytest.mark.parametrize("chunks", [None, {"time": 7}])
@pytest.mark.parametrize("window", [12, 30])
def test_windows_end_on_their_label_and_never_look_ahead(field, chunks, window):
    options = {"lambda2": 1.0, "refit": False}
    result = rolling_covariance(field.chunk(chunks) if chunks else field, "time", window, **options)
    assert result.rank.time.identical(field.time[window - 1 :])
    assert result.is_outlier.dims == ("time", "window")
    for end in (window, 35, 48):
        single = estimate_covariance(field[end - window : end], **options).covariance
        found = result.covariance.sel(time=field.time[end - 1], drop=True)
        xr.testing.assert_allclose(found, single, atol=1e-6)


def test_warm_starts_save_steps(field):
    options = {"lambda1": 0.1, "lambda2": 0.05, "refit": False}
    warm = rolling_covariance(field[8:], "time", 36, **options).diagnostics.n_iter
    cold = [
        estimate_covariance(field[8 + k : 44 + k], **options).diagnostics.n_iter for k in range(5)
    ]
    assert warm.sum() < sum(cold)


def test_problems_name_their_member(field):
    with pytest.warns(CovrobustWarning, match=r"For lon=.*rank 0"):
        estimate_covariance(field, batch_dims="lon", lambda1=1e6)
    field[:, :, 2] = np.nan
    with pytest.raises(ValueError, match=r"For lon=20\.0: Too few samples"):
        estimate_covariance(field, batch_dims="lon")


def test_bad_windows_are_refused(field):
    with pytest.raises(ValueError, match="longer than the 48"):
        rolling_covariance(field, "time", 49)
    with pytest.raises(ValueError, match="look ahead"):
        rolling_covariance(field[::-1], "time", 12)
