"""The units of arrays: an attribute, or a pint quantity's own. pint itself is never imported."""

import json
import re
from typing import Any

import xarray as xr

from ..._support import warn_caller
from .unit_names import same_units

# On the coordinate "variable": the units of each of a Dataset's variables, as JSON.
VARIABLE_UNITS = "variable_units"
# Beside "units", if a difference has other units than a value, as a difference of two °C has.
DIFFERENCE_UNITS = "difference_units"
# CF's standard names for bearings. A modifier after a space, such as standard_error, makes none.
_BEARING = re.compile(
    r"\w+_(from|to)_direction(_at_\w+)?|direction_of_\w+|\w+_azimuth_angle"
    r"|platform_(course|orientation)"
)


def is_quantity(array: Any) -> bool:
    return hasattr(type(array), "magnitude") and hasattr(type(array), "units")


def dequantified(array: xr.DataArray, units: str | None = None) -> xr.DataArray:
    """The magnitudes, with the units as an attribute.

    Given a fit's `units`, a quantity is converted, and an attribute that differs gets a warning.
    """
    for name, coordinate in array.coords.items():
        if name not in array.xindexes and _holds_quantity(coordinate):
            plain = dequantified(xr.DataArray(coordinate.variable))
            plain.attrs.pop(DIFFERENCE_UNITS, None)
            array = array.assign_coords({name: plain.variable})
    if not _holds_quantity(array):
        return _taken_as(array, units) if units else array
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


def _taken_as(array: xr.DataArray, units: str) -> xr.DataArray:
    if same_units(given := units_of(array).get("units", units), units):
        return array
    subject = "The new data" if array.name is None else f"The new data's {array.name!r}"
    warn_caller(
        f"{subject} has the units {given!r}, but its numbers are read as the fit's {units!r}. "
        f"Convert them, or if they need no conversion, use assign_attrs(units={units!r})."
    )
    return array.assign_attrs(units=units)  # so that a second reading does not warn again


def doubts_about_bearings(data: Any, skipped: tuple[str, ...] = ()) -> list[str]:
    arrays = [data] if isinstance(data, xr.DataArray) else []
    if isinstance(data, xr.Dataset):
        arrays = [array for name, array in data.items() if str(name) not in skipped]
    return [
        f"{'The data' if array.name is None else repr(array.name)} is a {name}, but is taken as "
        "linear, so 359° and 1° count as far apart. Fit the eastward and northward components, or "
        "the sine and cosine, without that standard_name."
        for array in arrays
        if _BEARING.fullmatch(name := str(array.attrs.get("standard_name")))
    ]


def units_of(array: xr.DataArray) -> dict[str, str]:
    """Those attributes of a dequantified array that give its units."""
    keys = ("units", DIFFERENCE_UNITS)
    return {key: str(array.attrs[key]) for key in keys if array.attrs.get(key) not in (None, "")}


def _holds_quantity(array: xr.DataArray) -> bool:
    # `data` would read a variable that is still on disk.
    return is_quantity(array.variable._data)


def describe_units(dataset: xr.Dataset) -> dict[str, str]:
    """The attributes from which `variable_units` reads a Dataset's units back."""
    units = {str(name): units_of(dequantified(x)).get("units") for name, x in dataset.items()}
    if len(set(units.values())) == 1 and not any(map(_holds_quantity, dataset.values())):
        return {}  # the layout has the units that all share
    return {VARIABLE_UNITS: json.dumps({name: text for name, text in units.items() if text})}


def variable_units(labels: xr.Dataset) -> dict[str, str]:
    attrs = labels["variable"].attrs if "variable" in labels.coords else {}
    return json.loads(attrs.get(VARIABLE_UNITS, "{}"))
