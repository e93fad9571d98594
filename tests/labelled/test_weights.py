import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance


def test_weights_multiply_the_data_by_label(field):
    weights = xr.DataArray([1.0, 2.0, 0.5, 3.0], {"lat": field.lat})
    result = estimate_covariance(field, weights=weights[::-1])
    expected = estimate_covariance(field * weights)
    xr.testing.assert_allclose(result.covariance, expected.covariance)
    xr.testing.assert_allclose(result.location, expected.location)
    xr.testing.assert_allclose(result.transform(field), expected.transform(field * weights))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("latitude", {}), ("y", {"standard_name": "latitude"}), ("y", {"units": "degrees_north"})],
)
def test_coslat_finds_the_latitude_and_survives_the_pole(field, name, attrs):
    degrees = np.array([0, 30, 60, 90], dtype="float32")
    data = field.rename(lat=name).assign_coords({name: (name, degrees, attrs)})
    expected = estimate_covariance(
        field * xr.DataArray(np.sqrt([1, 0.75**0.5, 0.5, 0]), dims="lat")
    )
    assert_allclose(estimate_covariance(data, weights="coslat").covariance, expected.covariance)


def test_bad_weights_are_named(field):
    with pytest.raises(ValueError, match="exactly one latitude"):
        estimate_covariance(field.drop_vars("lat"), weights="coslat")
    with pytest.raises(ValueError, match=r"-30\.0 at lat=-30\.0, lon=10\.0"):
        estimate_covariance(field, weights=field.lat)
    with pytest.raises(ValueError, match=r"\['time'\]"):
        estimate_covariance(field, weights=field)
