"""Reading the features' places from their coordinates."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._support import Array
from ...estimation.places import Places
from ...linalg.places import MOST_AXES
from ..geography import (
    FULL_CIRCLE,
    in_degrees,
    is_beyond_poles,
    is_declared,
    is_latitude,
    is_longitude,
    is_vertical,
    place_coordinates,
    plane_axis,
)
from ..layout import Layout
from .unit_names import same_units

Labels = dict[Hashable, xr.Variable]

# Whole numbers along one dim are names, as station numbers are, unless they are called like this.
_AXIS_NAME = re.compile(r"z|position|distance", re.I)
_ANGLES = ("longitude", "latitude")
# So few features of one variable, such as indices, are all each other's neighbours anyway.
_MOST_WITHOUT_PLACES = 10


@dataclass(frozen=True, eq=False)
class _Grid:
    """The flat `features` that share their coordinates, and the names of those that are `levels`
    of their index."""

    features: Array
    dims: dict[str, int]
    labels: Labels
    levels: list[Hashable]

    def flat(self, name: Hashable) -> Array:
        return self.labels[name].set_dims(self.dims).values.ravel()

    @property
    def numeric(self) -> Labels:
        return {name: v for name, v in self.labels.items() if v.dtype.kind in "iuf"}


def feature_places(layout: Layout) -> Places | None:
    """Points on the sphere from latitude and longitude, else from numeric coordinates, or None."""
    grids, axes = _read(layout)
    if not any(axes):
        return None
    size = layout.count(layout.feature)
    # A variable that lacks one of the axes is at 0 there, and is a layer of its own.
    values = {role: np.zeros(size) for own in axes for role in own}
    labels = {}
    for grid, own in zip(grids, axes, strict=True):
        for role, name in own.items():
            labels[role], found = grid.labels[name], grid.flat(name).astype(float)
            found = in_degrees(found, labels[role].attrs) if role in _ANGLES else found
            values[role][grid.features] = np.nan_to_num(found)
    points = _on_sphere(values) if values.keys() & _ANGLES else _in_common_units(values, labels)
    layers, count = np.zeros(size, dtype=int), 0
    for grid, own in zip(grids, axes, strict=True):
        others = {name: grid.flat(name) for name in grid.levels if name not in own.values()}
        layers[grid.features] = count + _layers(points[grid.features], others)
        count = layers.max() + 1
    return Places(points, layers)


def doubts_about_places(layout: Layout, used: Array) -> list[str]:
    """Only the `used` flat features count, since masked cells often have no valid coordinates."""
    grids, axes = _read(layout)
    notes, unplaced = [], np.zeros(used.size, dtype=bool)
    for grid, own in zip(grids, axes, strict=True):
        for name in own.values():
            unplaced[grid.features] |= ~np.isfinite(grid.flat(name))
            if is_latitude(name, attrs := grid.labels[name].attrs):
                degrees = in_degrees(grid.flat(name), attrs)[used[grid.features]]
                notes += [_beyond_poles(name, own)] * is_beyond_poles(degrees)
        if any(axes) and not own and grid.features.size > _MOST_WITHOUT_PLACES:
            labels = grid.labels.items()
            unplaced[grid.features] = not any(is_vertical(name, v.attrs) for name, v in labels)
    if (unplaced := unplaced & used).any():
        names = dict.fromkeys(str(name) for own in axes for name in own.values())
        notes.append(
            f"The places are read from {', '.join(names)}, which {unplaced.sum():,} features lack, "
            f"first {layout.describe(layout.feature, int(unplaced.argmax()))}. Those are put at 0, "
            "among the wrong neighbours. Give them such coordinates, or fit them separately."
        )
    return list(dict.fromkeys(notes))


def _beyond_poles(name: Hashable, axes: dict[Hashable, Hashable]) -> str:
    reading = "wrapped round the globe" if "latitude" in axes else "taken to lie on a plane"
    return (
        f"The latitude {name!r} goes beyond 90 degrees, so the places are {reading}. If it is a "
        "distance, give it units such as 'm'. Otherwise correct it: it may be swapped with the "
        "longitude, or hold a fill value."
    )


def _read(layout: Layout) -> tuple[list[_Grid], list[dict[Hashable, Hashable]]]:
    """The grids, and for each the coordinate that serves as each axis."""
    grids = list(_grids(layout))
    axes = [_geographic(grid) for grid in grids]
    return grids, axes if any(axes) else [_measured(grid) for grid in grids]


def _grids(layout: Layout) -> Iterator[_Grid]:
    """One for all features, or one for each of the variables that were flattened into one dim."""
    dims = {dim: layout.sizes[dim] for dim in layout.feature}
    labels = {
        name: variable.to_base_variable()
        for name, variable in layout.labels.variables.items()
        if variable.size > 1 and set(variable.dims) <= set(dims)
    }
    for dim, size in dims.items():
        if _is_grid(dims) and size > 1 and dim not in labels:
            # Steps count as a length, so that those along a dim called "lat" are not degrees.
            labels[dim] = xr.Variable(dim, np.arange(size), {"units": "m"})
    # A stacked dim's labels are tuples of its levels, which are coordinates too.
    indexes = {dim: layout.labels.indexes.get(dim) for dim in dims}
    levels = [
        n for dim, index in indexes.items() for n in ([dim] if index is None else index.names)
    ]
    if "variable" in dims or "variable" not in levels or len(dims) > 1 or not labels:
        features = np.arange(layout.count(layout.feature))
        yield _Grid(features, dims, labels, [name for name in levels if name in labels])
        return
    (dim,), variables = dims, labels.pop("variable").values.astype(str)
    for variable in np.unique(variables):
        features = np.flatnonzero(variables == variable)
        own = {name: v[features] for name, v in labels.items() if name != dim}
        own = {name: v for name, v in own.items() if v.notnull().any()}
        yield _Grid(features, {dim: features.size}, own, [name for name in levels if name in own])


def _is_grid(dims: dict[str, int]) -> bool:
    return sum(size > 1 for size in dims.values()) > 1


def _geographic(grid: _Grid) -> dict[Hashable, Hashable]:
    numeric = grid.numeric
    # A rotated grid's own axes serve as well, and so does one of the two, as of a zonal mean.
    lon, lat = place_coordinates(numeric) or (
        next((name for name, v in numeric.items() if is_kind(name, v.attrs)), None)
        for is_kind in (is_longitude, is_latitude)
    )
    if lat and not is_declared(numeric[lat].attrs) and is_beyond_poles(numeric[lat].values):
        return {}
    found = {role: name for role, name in zip(_ANGLES, (lon, lat), strict=True) if name is not None}
    return {} if len(found) == 1 and len(_plane(numeric)) == 2 else dict(found.items())


def _plane(numeric: Labels) -> dict[Hashable, Hashable]:
    """For "X" and "Y", the coordinate with the best claim."""
    claims = [(claim, name) for name, v in numeric.items() if (claim := plane_axis(name, v.attrs))]
    claims.sort(key=lambda item: (item[0], str(item[1])), reverse=True)
    return {axis: name for (_, axis), name in claims}


def _measured(grid: _Grid) -> dict[Hashable, Hashable]:
    """The coordinates that measure a position: those known as axes, if they span the grid."""
    numeric = grid.numeric
    roles = {name: axis for axis, name in _plane(numeric).items()}
    vertical = [name for name, v in numeric.items() if is_vertical(name, v.attrs)]
    named = [
        name
        for name, v in numeric.items()
        if name in (*roles, *vertical) or _AXIS_NAME.fullmatch(str(name)) or "axis" in v.attrs
    ]
    covered = {dim for name in named for dim in numeric[name].dims}
    names = named + [
        name
        for name, v in numeric.items()
        if not covered & set(v.dims)
        and (_is_grid(grid.dims) or v.dtype.kind == "f" or "units" in v.attrs)
    ]
    if len(level := [name for name in names if name not in vertical]) > 1:
        # Levels make layers over a plane. Heights count only for points in one unit of space.
        first = numeric[level[0]]
        names = level + [
            name
            for name in vertical
            if name not in grid.levels and numeric[name].dims == first.dims
            if same_units(*(str(v.attrs.get("units")) for v in (numeric[name], first)))
        ]
    # The axes with the most values come first, and any beyond the limit make layers.
    names.sort(key=lambda name: (-numeric[name].size, str(name)))
    return {roles.get(name, (name,)): name for name in names[:MOST_AXES]}


def _on_sphere(degrees: dict[Hashable, Array]) -> Array:
    lon, lat = np.broadcast_arrays(*(np.deg2rad(degrees.get(a, 0) % FULL_CIRCLE) for a in _ANGLES))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _in_common_units(values: dict[Hashable, Array], labels: Labels) -> Array:
    """A grid's axes count in steps. Scattered points' do in their spread, if their units differ."""
    points = np.column_stack(list(values.values()))[:, :MOST_AXES]
    if len({label.dims for label in labels.values()}) > 1:
        steps = [np.diff(np.unique(axis)) for axis in points.T]
        return points / [np.median(step) if step.size else 1.0 for step in steps]
    first, *others = (str(label.attrs.get("units")) for label in labels.values())
    if not all(same_units(first, units) for units in others):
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
