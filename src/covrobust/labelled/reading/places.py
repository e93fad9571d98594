"""Reading the features' places from their coordinates."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._support import Array
from ...estimation.places import Places
from ...linalg.places import MOST_AXES
from ..geography import FULL_CIRCLE, in_radians, is_latitude, is_longitude, place_coordinates
from ..layout import Layout

# Whole numbers along one dim are names, as station numbers are, unless they are called like this.
_AXIS_NAME = re.compile(r"[xyz]|easting|northing|position|distance|depth|height|p?lev(el)?", re.I)


def feature_places(layout: Layout) -> Places | None:
    """Points on the sphere from latitude and longitude, else from numeric coordinates, or None."""
    dims = {dim: layout.sizes[dim] for dim in layout.feature}
    labels = {
        name: variable
        for name, variable in layout.labels.variables.items()
        if variable.size > 1 and set(variable.dims) <= set(dims)
    }
    is_grid = sum(size > 1 for size in dims.values()) > 1
    for dim, size in dims.items():
        if is_grid and size > 1 and dim not in labels:
            labels[dim] = xr.Variable(dim, np.arange(size))
    numeric = {name: v for name, v in labels.items() if v.dtype.kind in "iuf"}
    axes = _geographic(numeric)
    on_sphere, axes = bool(axes), axes or _measured(numeric, is_grid)
    if not axes:
        return None

    def flat(name: Hashable) -> Array:
        return labels[name].set_dims(dims).values.ravel()

    # A variable that lacks one of the axes is NaN there, and is a layer of its own.
    values = {name: np.nan_to_num(flat(name).astype(float)) for name in axes}
    points = _on_sphere(values, labels) if on_sphere else _in_common_units(values, labels)
    # A stacked dim's labels are tuples of its levels, which are coordinates too.
    indexes = {dim: layout.labels.indexes.get(dim) for dim in dims}
    names = [n for dim, index in indexes.items() for n in ([dim] if index is None else index.names)]
    others = {name: flat(name) for name in names if name in labels and name not in axes}
    return Places(points, _layers(points, others))


def _geographic(numeric: dict[Hashable, xr.Variable]) -> list[Hashable]:
    if (both := place_coordinates(numeric)) is not None:
        return list(both)
    # A rotated grid's own axes serve as well, and so does one of the two, as of a zonal mean.
    found = (
        next((name for name, v in numeric.items() if is_kind(name, v.attrs)), None)
        for is_kind in (is_longitude, is_latitude)
    )
    return [name for name in found if name is not None]


def _measured(numeric: dict[Hashable, xr.Variable], is_grid: bool) -> list[Hashable]:
    """The coordinates that measure a position: those called like axes, if they span the grid."""
    named = [n for n, v in numeric.items() if _AXIS_NAME.fullmatch(str(n)) or "axis" in v.attrs]
    covered = {dim for name in named for dim in numeric[name].dims}
    others = [
        name
        for name, v in numeric.items()
        if not covered & set(v.dims) and (is_grid or v.dtype.kind == "f" or "units" in v.attrs)
    ]
    # The axes with the most values come first, and any beyond the limit make layers.
    return sorted(named + others, key=lambda name: (-numeric[name].size, str(name)))[:MOST_AXES]


def _on_sphere(values: dict[Hashable, Array], labels: dict[Hashable, xr.Variable]) -> Array:
    lon = lat = np.zeros_like(next(iter(values.values())))
    for name, angles in values.items():
        attrs = labels[name].attrs
        angles = angles if in_radians(attrs) else np.deg2rad(angles % FULL_CIRCLE)
        lon, lat = (angles, lat) if is_longitude(name, attrs) else (lon, angles)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _in_common_units(values: dict[Hashable, Array], labels: dict[Hashable, xr.Variable]) -> Array:
    """A grid's axes count in steps. Scattered points' do in their spread, if their units differ."""
    points = np.column_stack(list(values.values()))
    if len({labels[name].dims for name in values}) > 1:
        steps = [np.diff(np.unique(axis)) for axis in points.T]
        return points / [np.median(step) if step.size else 1.0 for step in steps]
    if len({str(labels[name].attrs.get("units")) for name in values}) > 1:
        return points / np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    return points


def _layers(points: Array, others: dict[Hashable, Array]) -> Array:
    """A label makes layers if it tells most places' features apart, as a level does."""
    layers = np.zeros(len(points), dtype=int)
    if not others:
        return layers
    order = np.lexsort(points.T)
    starts = np.flatnonzero(np.diff(points[order], axis=0, prepend=np.nan).any(axis=1))
    for name in sorted(others, key=lambda name: (name != "variable", str(name))):
        values = others[name]
        values = values.astype(str) if values.dtype == object else values
        codes = np.unique(values, return_inverse=True)[1]
        lowest, highest = (f.reduceat(codes[order], starts) for f in (np.minimum, np.maximum))
        if name == "variable" or np.mean(lowest < highest) > 0.5:
            layers = np.unique(layers * (codes.max() + 1) + codes, return_inverse=True)[1]
    return layers
