"""New data whose attribute `units` is not the fit's."""

import itertools
from functools import partial

import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import (
    CovrobustWarning,
    estimate_covariance,
    forecast_covariance,
    load,
    robust_climatology,
    robust_eofs,
    rolling_covariance,
)
from covrobust.labelled.reading.unit_names import same_units

ALIKE = [
    ["K", "kelvin", "degK", "degrees K", "Kelvin"],
    ["degC", "°C", "degree_Celsius", "degrees_C", "deg C", "Celsius", "C"],
    ["m s-1", "m/s", "m s**-1", "meter / second", "s^-1 m", "metres per second", "m.s-1"],
    ["kg m-2 s-1", "kg/m2/s", "kilogram / meter ** 2 / second"],
    ["mm/day", "mm d-1"],
    ["1", "dimensionless", "kg kg-1"],
    ["%", "percent", "per cent"],
    ["1/s", "s-1"],
    ["hPa", "mbar", "millibars"],
    *([text] for text in ("Pa", "mm", "Mm", "m", "m2", "m s", "1e-3", "1e-6", "0.1 mm", "degF")),
]


def test_spellings_of_one_unit_are_the_same_and_no_others():
    texts = [(k, text) for k, group in enumerate(ALIKE) for text in group]
    for (i, first), (j, second) in itertools.product(texts, texts):
        assert same_units(first, second) == (i == j), (first, second)


def test_every_method_warns_once_at_the_callers_line(field):
    eofs = robust_eofs(field, n_modes=2)
    fit, celsius = eofs.estimate, (field[:3] - 273.15).assign_attrs(units="degC")
    methods = [fit.clean, fit.conditional, fit.transform, fit.mahalanobis, fit.log_likelihood]
    for method in (*methods, lambda x: eofs.project(x, repair=False)):
        for x in (celsius, celsius.chunk(), celsius.to_dataset()):
            with pytest.warns(CovrobustWarning, match="'sst'.*'degC'.*'K'.*Convert") as caught:
                method(x)
            assert [warning.filename for warning in caught] == [__file__]
        method(field[:3].assign_attrs(units="kelvin"))
        method(field[:3].drop_attrs())
    assert celsius.units == "degC"


def test_an_update_in_per_cent_warns(rng):
    returns = xr.DataArray(
        0.01 * rng.normal(size=(61, 3)), dims=("time", "asset"), attrs={"units": "1"}
    )
    with pytest.warns(CovrobustWarning, match="units '%'.*'1'") as caught:
        forecast_covariance(returns[:60]).update(returns[60:].assign_attrs(units="%"))
    assert len(caught) == 1


@pytest.mark.parametrize("other_grid", [False, True])
def test_each_variable_of_a_dataset_has_its_own_units(field, tmp_path, other_grid):
    wind = (field.roll(time=1) - 270).assign_attrs(units="m/s")
    data = xr.Dataset({"sst": field, "wind": wind.isel(lon=1, drop=True) if other_grid else wind})
    estimate_covariance(data).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    expected = fit.mahalanobis(data)
    with pytest.warns(CovrobustWarning, match="'wind' has the units 'knots'.*'m/s'"):
        fit.conditional(data.assign(wind=data.wind.assign_attrs(units="knots")))
    quantity = data.wind.copy(data=pint.Quantity(3.6 * data.wind.values, "km/h"))
    assert_allclose(fit.mahalanobis(data.assign(wind=quantity)), expected)


@pytest.mark.parametrize(
    "fit",
    [estimate_covariance, robust_eofs, robust_climatology, partial(rolling_covariance, window=48)],
)
def test_compass_directions_are_not_taken_as_linear_in_silence(field, fit):
    wind = field.assign_attrs(standard_name="wind_from_direction")
    current = field.assign_attrs(standard_name="direction_of_sea_water_velocity")
    for data in (wind, xr.Dataset({"tas": field.roll(time=1) + 1, "sst": current})):
        with pytest.warns(CovrobustWarning, match="'sst' is a .*direction.*components"):
            fit(data)
    for name in ("wind_from_direction standard_error", "sea_surface_wave_directional_spread"):
        fit(field.assign_attrs(standard_name=name))
