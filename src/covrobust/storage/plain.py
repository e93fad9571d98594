"""A result's Dataset with only the names, numbers and strings that any store holds, and back."""

import json
import re
import unicodedata
import urllib.parse
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from ..results.schema import stored_fields
from .label_codec import decode, encode, in_own_units

# Only the stored descriptions decide how values are read, never attributes that look like CF.
AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}
FORECAST_ATTRIBUTE = "covrobust_forecast"
EOFS_ATTRIBUTE = "covrobust_eofs"
_COORDINATES_ATTRIBUTE = "covrobust_coordinates"
_NAMES_ATTRIBUTE = "covrobust_names"


def free_prefix(dataset: xr.Dataset, word: str) -> str:
    """For names that are added to a record: `word`, repeated until no name starts with it."""
    prefix = word
    while any(str(name).startswith(prefix) for name in [*dataset.dims, *dataset.variables]):
        prefix += word
    return prefix


def to_plain(dataset: xr.Dataset) -> xr.Dataset:
    for text in map(str, [*dataset.dims, *dataset.coords]):
        if not re.fullmatch(r"\w([^/]*[^/\s])?", text):
            raise ValueError(
                f"The name {text!r} cannot be saved: a dim or coordinate must start with a letter, "
                "digit or underscore, and hold no slash. Rename it, or pickle the result."
            )
    variables, descriptions = {}, {}
    for name, coordinate in dataset.coords.items():
        index = dataset.indexes.get(name)
        if isinstance(index, pd.MultiIndex):
            if name in dataset.dims:
                descriptions[name] = {"kind": "multiindex", "levels": list(index.names)}
                continue
            index = index.get_level_values(name)
        try:
            variables[name], descriptions[name] = encode(coordinate.variable, index)
            decode(variables[name], descriptions[name])
        except (TypeError, ValueError, KeyError) as error:
            raise TypeError(
                f"The coordinate {name!r} cannot be saved: {error}. Convert its labels to text or "
                "numbers before the fit, or pickle the result."
            ) from error
    attrs = dataset.attrs | {_COORDINATES_ATTRIBUTE: json.dumps(descriptions)}
    plain = xr.Dataset({name: dataset.variables[name] for name in dataset}, variables, attrs)
    # CF cannot list a name with a space as a coordinate. Its description restores it as one.
    plain = plain.reset_coords([n for n in variables if " " in str(n) and n not in plain.dims])
    names = {stored_name(name): name for name in map(str, [*plain.dims, *variables])}
    escaped = {stored: name for stored, name in names.items() if stored != name}
    plain.attrs[_NAMES_ATTRIBUTE] = json.dumps(escaped)
    return plain.rename({name: stored for stored, name in escaped.items()})


def from_plain(plain: xr.Dataset) -> xr.Dataset:
    present = {*plain.dims, *plain.variables}
    plain = plain.rename({k: v for k, v in _original_names(plain.attrs).items() if k in present})
    descriptions: dict[str, Any] = json.loads(plain.attrs[_COORDINATES_ATTRIBUTE])
    stacked = {name: d["levels"] for name, d in descriptions.items() if d["kind"] == "multiindex"}
    decoded = {
        name: decode(plain.variables[name], description)
        for name, description in descriptions.items()
        if name not in stacked
    }
    dataset = plain.drop_vars(decoded)
    for dim, levels in stacked.items():
        index = pd.MultiIndex.from_arrays([decoded[level][0] for level in levels], names=levels)
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    for name, (labels, attrs) in decoded.items():
        if name not in dataset.coords:
            dataset = dataset.assign_coords({name: (plain.variables[name].dims, labels)})
        dataset.variables[name].attrs = attrs
    return dataset


def undo_resaving(plain: xr.Dataset) -> xr.Dataset:
    """The coordinates as they were written, if xarray has since changed their units or order."""
    stored = {name: key for key, name in _original_names(plain.attrs).items()}
    restored = {}
    for name, description in json.loads(plain.attrs[_COORDINATES_ATTRIBUTE]).items():
        if description["kind"] != "multiindex":
            key = stored.get(name, name)
            order = [stored.get(dim, dim) for dim in description.get("dims", ())]
            variable = plain.variables[key].transpose(*order, ..., missing_dims="ignore")
            restored[key] = in_own_units(variable, description)
    return plain.assign_coords(restored)


def own_variables(attrs: Mapping[str, Any]) -> set[str]:
    """The names in a file with these attributes that can belong to what was saved."""
    stored = {name: key for key, name in _original_names(attrs).items()}
    coordinates = json.loads(attrs[_COORDINATES_ATTRIBUTE])
    beside = attrs.get(FORECAST_ATTRIBUTE) or attrs.get(EOFS_ATTRIBUTE, "{}")
    added = json.loads(beside).get("variables", ())
    fields = stored_fields(attrs).values()
    return {*fields, *added, *(stored.get(name, name) for name in coordinates)}


def stored_name(name: str) -> str:
    """Zarr takes a backslash for a separator. NetCDF refuses control codes and merges accents."""
    is_safe = "\\" not in name and name.isprintable() and unicodedata.is_normalized("NFC", name)
    return name if is_safe else "_" + urllib.parse.quote(name)


def _original_names(attrs: Mapping[Any, Any]) -> dict[str, str]:
    return json.loads(attrs.get(_NAMES_ATTRIBUTE, "{}"))
