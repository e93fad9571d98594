"""Telling which coordinates are latitudes, longitudes, a plane's axes or vertical ones."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._support import Array
from .reading.unit_names import is_length, same_units

FULL_CIRCLE = 360

# For each: the short name, and CF's direction.
_AXES = {"latitude": ("lat", "n(orth)?"), "longitude": ("lon", "e(ast)?")}
# The kinds of evidence, from the strongest. A rotated grid's own axes come first, since its cells
# are regular in those.
_ROTATED, _BY_CF, _USUAL_NAME, _LIKELY_NAME = range(4)
_PRESSURE_UNITS = r"[hk]?pa|(hecto|kilo)?pascals?|[dm]b|(d|m|deci|milli)?bars?"
_DOWNWARD_NAMES = r"plev\d*|pres|(\w+_)?pressure(_level)?|isobaric\w*|depth\w?"
_VERTICAL_NAMES = r"height|altitude|lev(el)?|model_level_number|(atmosphere|ocean)_\w+_coordinate"
# For each axis of a plane: its other name, and the angle whose name it may have been given.
_PLANE_AXES = {"X": ("easting", "longitude"), "Y": ("northing", "latitude")}


def _evidence(axis: str, name: Hashable, attrs: Mapping[Any, Any]) -> int | None:
    """A distance is no angle, whatever it is called."""
    if (claim := _claim(axis, name, attrs)) is None:
        return None
    is_projected = str(attrs.get("standard_name")).startswith("projection_")
    return None if is_projected or is_length(str(attrs.get("units"))) else claim


def _claim(axis: str, name: Hashable, attrs: Mapping[Any, Any]) -> int | None:
    short, direction = _AXES[axis]
    text, standard_name = str(name).lower(), str(attrs.get("standard_name"))
    if standard_name == f"grid_{axis}" or text in (f"r{short}", f"grid_{axis}"):
        return _ROTATED
    units = str(attrs.get("units")).lower()
    if standard_name == axis or re.fullmatch(f"degrees?[_ ]?{direction}", units):
        return _BY_CF
    if re.fullmatch(f"{axis}|{short}s?|(nav_|x|t){short}g?", text):
        return _USUAL_NAME
    return _LIKELY_NAME if re.search(rf"(^|_)({axis}|{short}|x{short}g?)\d*($|_)", text) else None


def is_latitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return _evidence("latitude", name, attrs) is not None


def is_longitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return _evidence("longitude", name, attrs) is not None


def is_geographic(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return is_latitude(name, attrs) or is_longitude(name, attrs)


def in_radians(attrs: Mapping[Any, Any]) -> bool:
    return same_units(str(attrs.get("units")).partition("_")[0], "rad")


def in_degrees(angles: Array, attrs: Mapping[Any, Any]) -> Array:
    return np.rad2deg(angles) if in_radians(attrs) else angles


def is_declared(attrs: Mapping[Any, Any]) -> bool:
    """Whether a latitude's attributes say that it is an angle, and not only its name."""
    return bool(attrs.get("units")) or "latitude" in str(attrs.get("standard_name"))


def is_beyond_poles(degrees: Array) -> bool:
    return bool((np.abs(degrees) > 90.001).any())


def plane_axis(name: Hashable, attrs: Mapping[Any, Any]) -> tuple[int, str] | None:
    """The kind of evidence that a coordinate is an axis of a plane, and "X" or "Y"."""
    text, claims = str(name).lower(), []
    for axis, (other_name, angle) in _PLANE_AXES.items():
        is_projected = str(attrs.get("standard_name")).startswith(f"projection_{axis.lower()}_")
        if is_projected or str(attrs.get("axis")).upper() == axis:
            claims.append((_BY_CF, axis))
        elif text in (axis.lower(), other_name):
            claims.append((_USUAL_NAME, axis))
        # A staggered grid's axes are called like x_u or xc.
        elif re.fullmatch(f"{axis.lower()}_?([cgtuv]|rho|stag)", text) or _claim(
            angle, name, attrs
        ):
            claims.append((_LIKELY_NAME, axis))
    return min(claims, default=None)


def is_vertical(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    if str(attrs.get("axis")).upper() == "Z" or "positive" in attrs or grows_downwards(name, attrs):
        return True
    texts = (name, attrs.get("standard_name"))
    return any(re.fullmatch(_VERTICAL_NAMES, str(text).lower()) for text in texts)


def wraps(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether values that differ by `FULL_CIRCLE` are the same place."""
    return is_longitude(name, attrs) and not in_radians(attrs)


def grows_downwards(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether a coordinate is a pressure or a depth: by CF's attributes, or else by its name."""
    if "positive" in attrs:
        return str(attrs["positive"]).lower() == "down"
    if re.fullmatch(_PRESSURE_UNITS, str(attrs.get("units")).lower()):
        return True
    texts = (name, attrs.get("standard_name"))
    return any(re.fullmatch(_DOWNWARD_NAMES, str(text).lower()) for text in texts)


def likeliest_latitudes(coordinates: Mapping[Hashable, Any]) -> list[Hashable]:
    """The coordinates that have the best claim to be the grid's latitude."""
    claims = {
        name: (coordinate.ndim == 0, evidence)
        for name, coordinate in coordinates.items()
        if (evidence := _evidence("latitude", name, coordinate.attrs)) is not None
    }
    return [name for name, claim in claims.items() if claim == min(claims.values())]


def place_coordinates(coordinates: Mapping[Hashable, Any]) -> tuple[Hashable, Hashable] | None:
    """The longitude and latitude on the globe, rather than on a rotated grid, if both vary."""

    def likeliest(axis: str) -> Hashable | None:
        claims = {
            name: evidence
            for name, coordinate in coordinates.items()
            if coordinate.ndim and coordinate.dtype.kind in "iuf"
            if (evidence := _evidence(axis, name, coordinate.attrs)) not in (None, _ROTATED)
        }
        return min(claims, key=lambda name: claims[name] or 0, default=None)

    lon, lat = likeliest("longitude"), likeliest("latitude")
    return None if lon is None or lat is None else (lon, lat)
