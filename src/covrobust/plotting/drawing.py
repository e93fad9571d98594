"""What the plots share: axes and their labels, and one pattern drawn as a map or as bars."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, require
from ..labelled.geography import (
    FULL_CIRCLE,
    grows_downwards,
    in_radians,
    is_longitude,
    place_coordinates,
    wraps,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Users' labels stay text, whatever dollar signs they hold.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_TICKS = 40
# Shows through where features are masked.
_BACKGROUND = "0.6"
# A grid that leaves this many degrees of longitude empty is regional, and is cut in that gap.
_REGIONAL_GAP = 20.0
# In square points: what the dots of scattered places cover together, and the most for one.
_ALL_DOTS, _LARGEST_DOT = 20_000.0, 60.0


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def axes(given: "Axes | None") -> "Axes":
    return pyplot().subplots(layout="constrained")[1] if given is None else given


def titled(ax: "Axes", title: str, x: str | None = None, y: str | None = None) -> "Axes":
    ax.set_title(title, **AS_TEXT)
    if x and y:
        ax.set_xlabel(x, **AS_TEXT)
        ax.set_ylabel(y, **AS_TEXT)
    return ax


def with_units(name: str, units: str | None) -> str:
    return f"{name} [{units}]" if units not in (None, "", "1") else name


def name_ticks(axis: Any, names: list[str], **style: Any) -> None:
    stride = -(-len(names) // _MOST_TICKS)
    size = "medium" if len(names) <= 12 else "x-small"
    axis.set_ticks(range(0, len(names), stride), names[::stride], fontsize=size, **style, **AS_TEXT)


def sample_positions(ax: "Axes", index: pd.Index | None, count: int) -> Array:
    """Where the samples go along x. The axis gets ticks that suit them."""
    if isinstance(index, xr.CFTimeIndex):
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        ax.ticklabel_format(axis="x", useOffset=False)
        return np.array([date.year + (date.dayofyr - 1) / 366 for date in index])
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        dates = require("matplotlib.dates", "plot", "Plotting")
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index is not None and index.dtype.kind in "iuf" else np.arange(count)


def drawable(pattern: xr.DataArray, method: str) -> xr.DataArray:
    """The pattern without its dims of length 1. `method` is the one to name in the remedy."""
    pattern = pattern.squeeze() if pattern.size > 1 else pattern
    if pattern.ndim > 2:
        raise ValueError(
            f"A map shows two dims, and the pattern has {pattern.dims}. Pick a label for "
            f"the others, as in {method}({pattern.dims[0]}=...)."
        )
    return pattern


def draw_pattern(ax: "Axes", pattern: xr.DataArray, label: str, limit: float | None = None) -> None:
    """A map over two dims; along one, bars, or dots where there are many places or a projection."""
    pattern = _in_one_piece(pattern)
    place, projected = _degrees(pattern), hasattr(ax, "projection")
    if pattern.ndim < 2 and not (place and (projected or pattern.size > _MOST_TICKS)):
        _draw_bars(ax, pattern, label)
        return
    limit = limit or float(np.abs(np.nan_to_num(pattern.values)).max()) or 1.0
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if place and projected:
        import cartopy.crs

        style["transform"] = cartopy.crs.PlateCarree()
    if place and pattern.ndim == 1:
        drawn = _draw_dots(ax, pattern, *place, style)
    elif place and (projected or max(place[0].ndim, place[1].ndim) == 2):
        drawn = _draw_cells(ax, pattern, *place, style)
    else:
        drawn = _draw_grid(ax, pattern, style)
    ax.set_facecolor(_BACKGROUND)
    # A projection fixes the map's shape, and a bar that is inset keeps to its height.
    bar = ax.inset_axes((1.03, 0.0, 0.025, 1.0)) if projected else None
    ax.figure.colorbar(drawn, cax=bar, ax=ax).set_label(label, **AS_TEXT)


def _in_one_piece(pattern: xr.DataArray) -> xr.DataArray:
    """Join a region whose sorted longitudes put its two halves at the ends of their range."""
    for dim, index in pattern.indexes.items():
        attrs = pattern[dim].attrs
        if dim in pattern.dims and index.dtype.kind in "iuf" and wraps(dim, attrs):
            lons = index.to_numpy(float)
            if np.isfinite(lons).all() and np.diff(np.sort(lons)).max(initial=0) > _REGIONAL_GAP:
                east = _east_of(lons, _western_edge(lons))
                if np.ptp(east) < np.ptp(lons) and np.unique(east).size == east.size:
                    pattern = pattern.assign_coords({dim: (dim, east, attrs)}).sortby(dim)
    return pattern


def _degrees(pattern: xr.DataArray) -> tuple[xr.Variable, xr.Variable] | None:
    """The longitudes and latitudes, if they tell all the pattern's features apart."""
    names = place_coordinates(pattern.coords)
    if names is None or ("variable" in pattern.coords and pattern["variable"].ndim):
        return None
    lon, lat = (pattern[name].variable.to_base_variable().astype(float) for name in names)
    if {*lon.dims, *lat.dims} != set(pattern.dims):
        return None
    lon, lat = (c * (180 / np.pi) if in_radians(c.attrs) else c for c in (lon, lat))
    return lon, lat


def _place(axis: Any, values: xr.DataArray, dim: Any, **style: Any) -> Array:
    """Label the axis for this dim, and return where its entries go."""
    index, attrs = values.indexes.get(dim), values[dim].attrs
    axis.set_label_text(with_units(str(dim), attrs.get("units")), **AS_TEXT)
    if index is None:
        return np.arange(values.sizes[dim])
    if index.dtype.kind in "iuf":
        readings = [index]
        if is_longitude(dim, attrs):  # a region may run across the meridian where they start anew
            readings.append(pd.Index(np.unwrap(index.to_numpy(float), period=FULL_CIRCLE)))
        for reading in readings:
            if reading.is_monotonic_increasing or reading.is_monotonic_decreasing:
                return reading.to_numpy()
    name_ticks(axis, [str(label) for label in index], **style)
    return np.arange(values.sizes[dim])


def _draw_bars(ax: "Axes", pattern: xr.DataArray, label: str) -> None:
    pattern = pattern if pattern.ndim else pattern.expand_dims("feature")
    positions = _place(ax.xaxis, pattern, pattern.dims[0], rotation=90).astype(float)
    width = np.abs(np.diff(positions)).min() if positions.size > 1 else 1.0
    ax.bar(positions, pattern.values, width * (0.8 if positions.size <= 100 else 1.0))
    ax.axhline(0.0, color="0.2", linewidth=0.8)
    ax.set_ylabel(label, **AS_TEXT)


def _draw_grid(ax: "Axes", pattern: xr.DataArray, style: dict[str, Any]) -> Any:
    first, last = pattern.dims
    is_across = is_longitude(first, pattern[first].attrs) or str(first).lower() in ("x", "i")
    if is_across or grows_downwards(last, pattern[last].attrs):
        pattern = pattern.T
    y, x = _place(ax.yaxis, pattern, pattern.dims[0]), _place(ax.xaxis, pattern, pattern.dims[1])
    mesh = ax.pcolormesh(x, y, pattern.values, shading="nearest", **style)
    if grows_downwards(vertical := pattern.dims[0], pattern[vertical].attrs):
        ax.yaxis.set_inverted(True)
    return mesh


def _draw_dots(
    ax: "Axes", pattern: xr.DataArray, lon: xr.Variable, lat: xr.Variable, style: dict[str, Any]
) -> Any:
    _label_degrees(ax)
    size = min(_ALL_DOTS / pattern.size, _LARGEST_DOT)
    x = _east_of(lon.values, _western_edge(lon.values))
    return ax.scatter(x, lat.values, size, pattern.values, linewidths=0, **style)


def _draw_cells(
    ax: "Axes", pattern: xr.DataArray, lon: xr.Variable, lat: xr.Variable, style: dict[str, Any]
) -> Any:
    """Each cell as the quadrilateral between its neighbours, however the grid is bent."""
    _label_degrees(ax)
    lons, lats = (c.set_dims(dict(pattern.sizes)).values for c in (lon, lat))
    placed = np.isfinite(lons) & (np.abs(lats) <= 90)  # ocean models leave some land without
    x, y = _corners(np.where(placed, lons, np.nan), lats)
    x, y = (np.where(np.isnan(c), np.nanmedian(c), c) for c in (x, y))

    def draw(cells: Array, edge: float) -> tuple[Any, Array]:
        """The mesh, and the cells left out because the cut at `edge` would smear them across."""
        east = _east_of(x, edge)
        around = np.stack([east[:-1, :-1], east[:-1, 1:], east[1:, :-1], east[1:, 1:]])
        cut = np.ptp(around, axis=0) >= FULL_CIRCLE / 2
        values = np.where(cells & ~cut, pattern.values, np.nan)
        return ax.pcolormesh(east, y, values, shading="flat", **style), cells & cut

    edge = _western_edge(lons[placed])
    mesh, left_out = draw(placed, edge)
    if "transform" in style and left_out.any():  # a projection may have the cut in plain view
        draw(left_out, edge - FULL_CIRCLE / 2)
    return mesh


def _corners(lons: Array, lats: Array) -> tuple[Array, Array]:
    """Means of four centres each, taken in space so that the poles and the date line do no harm."""
    lon, lat = np.deg2rad(lons), np.deg2rad(lats)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon])
    points = np.nan_to_num(np.pad(points, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd"))
    x, y, z = points[:, :-1, :-1] + points[:, :-1, 1:] + points[:, 1:, :-1] + points[:, 1:, 1:]
    x = np.where((x == 0) & (y == 0) & (z == 0), np.nan, x)
    return np.rad2deg(np.arctan2(y, x)), np.rad2deg(np.arctan2(z, np.hypot(x, y)))


def _western_edge(lons: Array) -> float:
    """The longitude at which to cut the globe open, in the data's own convention if it can be."""
    lons = np.unique(lons[np.isfinite(lons)])
    gaps = np.diff(lons, prepend=lons[-1] - FULL_CIRCLE)
    first = int(gaps.argmax()) if gaps.max() > _REGIONAL_GAP else 0
    edge = float(lons[first] - gaps[first] / 2)
    return edge - FULL_CIRCLE if first and edge > FULL_CIRCLE / 2 else edge


def _east_of(lons: Array, edge: float) -> Array:
    return (lons - edge) % FULL_CIRCLE + edge


def _label_degrees(ax: "Axes") -> None:
    ax.set(xlabel="longitude [degrees_east]", ylabel="latitude [degrees_north]")
