"""Arrays that carry their units, as pint's do. pint itself is never imported."""

import json
from typing import Any

import xarray as xr

# On the coordinate "variable": the units of each of a Dataset's quantified variables, as JSON.
VARIABLE_UNITS = "variable_units"
# Beside "units", if a difference has other units than a value, as a difference of two °C has.
DIFFERENCE_UNITS = "difference_units"


def is_quantity(array: Any) -> bool:
    return hasattr(type(array), "magnitude") and hasattr(type(array), "units")


def dequantified(array: xr.DataArray, units: str | None = None) -> xr.DataArray:
    """The magnitudes, in `units` if those are given, with the units as an attribute."""
    for name, coordinate in array.coords.items():
        if name not in array.xindexes and _holds_quantity(coordinate):
            plain = dequantified(xr.DataArray(coordinate.variable))
            plain.attrs.pop(DIFFERENCE_UNITS, None)
            array = array.assign_coords({name: plain.variable})
    if not _holds_quantity(array):
        return array
    quantity = array.data
    if units is not None:
        try:
            quantity = quantity.to(units)
        except (TypeError, AttributeError, ValueError) as error:  # the bases of pint's errors
            raise ValueError(
                f"The new data is in {quantity.units}, which cannot be converted to the fitted "
                f"data's {units}. Convert it, or pass its magnitudes."
            ) from error
    attrs, one = {"units": f"{quantity.units:D}"}, type(quantity)(1.0, quantity.units)
    difference = f"{(one - one).units:D}"
    if difference == f"delta_{attrs['units']}":
        attrs[DIFFERENCE_UNITS] = difference
    return array.copy(deep=False, data=quantity.magnitude).assign_attrs(attrs)


def units_of(array: xr.DataArray) -> dict[str, str]:
    """Those attributes of a dequantified array that give its units."""
    keys = ("units", DIFFERENCE_UNITS)
    return {key: str(array.attrs[key]) for key in keys if array.attrs.get(key) not in (None, "")}


def _holds_quantity(array: xr.DataArray) -> bool:
    # `data` would read a variable that is still on disk.
    return is_quantity(array.variable._data)


def describe_units(dataset: xr.Dataset) -> dict[str, str]:
    """The attributes from which `variable_units` reads a Dataset's units back."""
    units = {
        str(name): f"{array.data.units:D}"
        for name, array in dataset.data_vars.items()
        if _holds_quantity(array)
    }
    return {VARIABLE_UNITS: json.dumps(units)} if units else {}


def variable_units(labels: xr.Dataset) -> dict[str, str]:
    attrs = labels["variable"].attrs if "variable" in labels.coords else {}
    return json.loads(attrs.get(VARIABLE_UNITS, "{}"))
