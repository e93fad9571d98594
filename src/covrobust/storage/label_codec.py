"""Coordinates as plain numbers and strings that any NetCDF or Zarr store can hold, and back.

Each is paired with a description that says how to restore it. Nothing is pickled or evaluated.
"""

import contextlib
import datetime
import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import require

_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH = " since 1970-01-01"
_CFTIME_UNITS = "microseconds" + _EPOCH
_READABLE_ATTRIBUTES = ("long_name", "standard_name", "units", "axis")


def to_json(value: Any) -> Any:
    """A label or attribute as JSON data, with a tag on what JSON has no type for."""
    if isinstance(value, np.ndarray | np.number | np.bool_) and value.dtype.kind in "biufU":
        return {"numpy": [value.tolist(), value.dtype.str]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": str(value)}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [to_json(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [to_json(value.left), to_json(value.right), value.closed]}
    raise TypeError(f"a value of type {type(value).__name__} cannot be stored")


_READERS = {
    "numpy": lambda body: np.array(body[0], dtype=body[1])[()],
    "missing": lambda body: pd.NaT if body == "NaT" else pd.NA,
    "tuple": lambda body: tuple(map(from_json, body)),
    "list": lambda body: list(map(from_json, body)),
    "dict": lambda body: {from_json(key): from_json(item) for key, item in body},
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "period": lambda body: pd.Period(ordinal=body[0], freq=body[1]),
    "interval": lambda body: pd.Interval(from_json(body[0]), from_json(body[1]), body[2]),
}


def from_json(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    ((tag, body),) = data.items()
    return _READERS[tag](body)


def _attribute_to_json(value: Any) -> Any:
    try:
        return to_json(value)
    except TypeError:
        return str(value)


def _is_storable(text: str) -> bool:
    """NetCDF and NumPy cut text at a NUL, and UTF-8 has no surrogates."""
    return not re.search("[\0\ud800-\udfff]", text)


def _time_units(dtype: np.dtype) -> str:
    return _CF_UNITS[np.datetime_data(dtype)[0]] + _EPOCH * (dtype.kind == "M")


def zone_name(dates: pd.DatetimeIndex) -> str:
    """A name under which pandas gives these dates the same local times."""
    zone: Any = dates.tz
    # dateutil's zones print as the path of their file, which ends in the name.
    parts = str(zone).removesuffix("')").split("'")[-1].split("/")
    names = [str(zone), *("/".join(parts[-count:]) for count in (3, 2, 1))]
    if (offset := zone.utcoffset(None)) is not None:
        names.append(str(datetime.timezone(offset)))
    for name in names:
        # pandas would take "tzlocal()" for the zone of whichever machine loads the file.
        with contextlib.suppress(KeyError, ValueError, OSError):
            if "(" not in name and dates.tz_convert(name).tz_localize(None).equals(
                dates.tz_localize(None)
            ):
                return name
    raise ValueError(f"its time zone {zone!r} has no name, which tz_convert can give it")


def encode(variable: xr.Variable, index: pd.Index | None) -> tuple[xr.Variable, dict[str, Any]]:
    """A plain variable and its description. `index` holds its labels, if it is indexed."""
    attrs = {
        k: v for k, v in variable.attrs.items() if k in _READABLE_ATTRIBUTES and isinstance(v, str)
    }
    dtype = variable.dtype if index is None or isinstance(index.dtype, np.dtype) else index.dtype
    if variable.dtype.kind == "U":
        dtype = variable.dtype
    elif isinstance(dtype, np.dtype) and dtype.kind == "T":  # as of one label picked from text
        variable = variable.astype(dtype := np.dtype(object))
    description: dict[str, Any] = {
        "dims": list(variable.dims),
        "dtype": str(dtype),
        "attrs": {str(key): _attribute_to_json(value) for key, value in variable.attrs.items()},
    }
    if isinstance(dtype, pd.ArrowDtype) and str(dtype) == "string[pyarrow]":
        description["dtype"] = "utf8[pyarrow]"  # pandas reads the other name as its own StringDtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        dates = pd.DatetimeIndex(variable.data if index is None else index)
        values = dates.tz_convert(None).to_numpy()
        description |= {"dtype": str(values.dtype), "zone": zone_name(dates)}
    elif isinstance(dtype, np.dtype):
        values = variable.values
    else:
        values = np.asarray(variable.data if index is None else index, dtype=object)

    if values.dtype.kind in "mM":
        kind, attrs["units"] = "time", _time_units(values.dtype)
        values = values.astype(np.int64)
    elif values.dtype.kind in "biufU":
        kind = "plain"
    elif values.dtype.kind == "S":
        kind, values = "bytes", np.char.decode(values, "latin-1")
    elif values.size and all(hasattr(value, "calendar") for value in values.flat):
        cftime, first = require("cftime", "netcdf", "Saving these dates"), values.flat[0]
        kind = "cftime"
        zero = first.has_year_zero
        description |= {"calendar": first.calendar, "has_year_zero": zero, "counts_year_zero": zero}
        attrs |= {"units": _CFTIME_UNITS, "calendar": first.calendar}
        ticks = cftime.date2num(values, _CFTIME_UNITS, first.calendar, has_year_zero=zero)
        values = np.asarray(ticks, np.int64)
    elif all(isinstance(value, str) and _is_storable(value) for value in values.flat):
        # str() of a subclass, such as an Enum, need not be the text that it equals.
        text = np.array([str.__str__(value) for value in values.flat], dtype=str)
        kind, values = "text", text.reshape(values.shape)
    else:
        kind = "json"
        values = np.array([json.dumps(to_json(v)) for v in values.flat]).reshape(values.shape)
    if isinstance(dtype, pd.CategoricalDtype):
        description["categories"] = [to_json(dtype.categories.tolist()), bool(dtype.ordered)]
    return xr.Variable(variable.dims, values, attrs), description | {"kind": kind}


def in_own_units(stored: xr.Variable, description: dict[str, Any]) -> xr.Variable:
    """Times in the units that `encode` chose. xarray may choose others when it saves them again."""
    kind, units = description["kind"], stored.attrs.get("units")
    if kind == "cftime" and units != _CFTIME_UNITS:
        cftime = require("cftime", "netcdf", "Loading these dates")
        calendar = description["calendar"]
        dates = cftime.num2date(stored.values, units, calendar)
        values = np.asarray(cftime.date2num(dates, _CFTIME_UNITS, calendar), np.int64)
        return xr.Variable(stored.dims, values)
    if kind == "time" and units != _time_units(dtype := np.dtype(description["dtype"])):
        # xarray moves to a finer unit than seconds where the values need one.
        decoded = xr.decode_cf(
            xr.Dataset({"times ": stored}),
            decode_times=xr.coders.CFDatetimeCoder(time_unit="s"),
            decode_timedelta=xr.coders.CFTimedeltaCoder(time_unit="s"),
        )
        return xr.Variable(stored.dims, decoded["times "].values.astype(dtype).astype(np.int64))
    return stored


def decode(stored: xr.Variable, description: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The labels, as a NumPy array or a pandas index, and their attributes."""
    kind, dtype, values = description["kind"], description["dtype"], stored.values
    attrs = {key: from_json(value) for key, value in description["attrs"].items()}
    if kind == "bytes":
        values = np.char.encode(values.astype(str), "latin-1")
    elif kind == "cftime":
        values = _cftime_dates(values, description)
    elif kind == "json":
        labels = (from_json(json.loads(str(text))) for text in values.flat)
        values = np.fromiter(labels, dtype=object, count=values.size).reshape(values.shape)

    if not values.ndim and (index := _as_index(values[None], description)) is not None:
        return np.array(index[0], dtype=object), attrs  # one member was picked from the file
    index = _as_index(values, description)
    return values.astype(dtype) if index is None else index, attrs


def _cftime_dates(ticks: np.ndarray, description: dict[str, Any]) -> np.ndarray:
    """Up to version 3, years were counted as is usual in the calendar, whatever the dates said."""
    cftime = require("cftime", "netcdf", "Loading these dates")
    zero, counted = description["has_year_zero"], description.get("counts_year_zero")
    dates = cftime.num2date(ticks, _CFTIME_UNITS, description["calendar"], has_year_zero=counted)
    own = [d if d.has_year_zero == zero else d.replace(has_year_zero=zero) for d in np.ravel(dates)]
    return np.array(own, dtype=object).reshape(ticks.shape)


def _as_index(values: np.ndarray, description: dict[str, Any]) -> pd.Index | None:
    """None if NumPy has the labels' dtype."""
    if "categories" in description:
        categories, ordered = description["categories"]
        return pd.CategoricalIndex(values, from_json(categories), ordered)
    dtype = pd.api.types.pandas_dtype(description["dtype"])
    if not isinstance(dtype, np.dtype):
        return pd.Index(values, dtype=dtype)
    if "zone" in description:
        return pd.DatetimeIndex(values.astype(dtype), tz="UTC").tz_convert(description["zone"])
    return None
