import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import load, robust_eofs

CELSIUS, DIFFERENCE = "degree_Celsius", "delta_degree_Celsius"


@pytest.fixture
def celsius(field):
    return field.copy(data=pint.Quantity(field.values - 273.15, "degC")).drop_attrs(deep=False)


def test_spreads_of_celsius_are_differences_and_means_are_temperatures(celsius, field, tmp_path):
    eofs = robust_eofs(celsius, n_modes=2)
    eofs.estimate.save(tmp_path / "fit.nc")
    kelvin = robust_eofs(field, n_modes=2).estimate
    for result in (eofs.estimate, load(tmp_path / "fit.nc")):
        for name, units in (("std", "K"), ("location", "K"), ("variance", "K^2")):
            found = getattr(result, name)
            converted = pint.Quantity(found.values, found.units).to(units).magnitude
            assert_allclose(converted, getattr(kelvin, name), 1e-6, err_msg=name)
        assert result.outlier_cells.value.units == CELSIUS
        assert result.transform(celsius).units == DIFFERENCE
    assert eofs.pcs.units == eofs.regression_maps.units == DIFFERENCE
    assert eofs.reconstruct().units == CELSIUS


def test_the_same_holds_for_a_datasets_variables(celsius):
    eofs = robust_eofs(xr.Dataset({"sst": celsius, "tas": celsius.roll(lon=1)}), n_modes=2)
    assert eofs.estimate.std.units == eofs.regression_maps.tas.units == DIFFERENCE
    assert eofs.estimate.location.units == eofs.reconstruct().tas.units == CELSIUS


def test_units_that_are_only_text_stay_as_written(field):
    assert robust_eofs(field.assign_attrs(units=CELSIUS)).estimate.std.units == CELSIUS
