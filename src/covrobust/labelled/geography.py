"""Telling which coordinates are latitudes, longitudes and vertical axes."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

FULL_CIRCLE = 360

# For each: the short name, and CF's direction.
_AXES = {"latitude": ("lat", "n(orth)?"), "longitude": ("lon", "e(ast)?")}
# The kinds of evidence, from the strongest. A rotated grid's own axes come first, since its cells
# are regular in those.
_ROTATED, _BY_CF, _USUAL_NAME, _LIKELY_NAME = range(4)
_PRESSURE_UNITS = r"[hk]?pa|(hecto|kilo)?pascals?|[dm]b|(d|m|deci|milli)?bars?"
_DOWNWARD_NAMES = r"plev\d*|pres|(\w+_)?pressure(_level)?|isobaric\w*|depth\w?"


def _evidence(axis: str, name: Hashable, attrs: Mapping[Any, Any]) -> int | None:
    short, direction = _AXES[axis]
    text, standard_name = str(name).lower(), str(attrs.get("standard_name"))
    if standard_name == f"grid_{axis}" or text in (f"r{short}", f"grid_{axis}"):
        return _ROTATED
    units = str(attrs.get("units")).lower()
    if standard_name == axis or re.fullmatch(f"degrees?_?{direction}", units):
        return _BY_CF
    if re.fullmatch(f"{axis}|{short}s?|(nav_|x|t){short}g?", text):
        return _USUAL_NAME
    return _LIKELY_NAME if re.search(rf"(^|_)({axis}|{short})\d*($|_)", text) else None


def is_latitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return _evidence("latitude", name, attrs) is not None


def is_longitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return _evidence("longitude", name, attrs) is not None


def is_geographic(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return is_latitude(name, attrs) or is_longitude(name, attrs)


def in_radians(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("units")).startswith("rad")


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
