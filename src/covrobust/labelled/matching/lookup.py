"""Finding the one feature that some labels pick."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array, check_choice
from ..geography import FULL_CIRCLE, in_radians, is_geographic, is_latitude, is_longitude, wraps
from ..layout import Layout


def merged_indexers(indexers: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The labels from a mapping or a Series, such as a row of a table of places, and keywords."""
    if indexers is None:
        return dict(keywords)
    if not (hasattr(indexers, "keys") and all(isinstance(name, str) for name in dict(indexers))):
        raise TypeError(
            "The first argument must map the names of dims or coordinates to labels, as "
            f'{{"asset": "XOM"}} does, and this {type(indexers).__name__} does not. Or give the '
            'labels as keywords, as in asset="XOM".'
        )
    return {**indexers, **keywords}


def locate_feature(layout: Layout, labels: Mapping[str, Any], method: str | None) -> int:
    """The flat index of the one feature that `labels` pick."""
    if method is not None:
        check_choice("method", method, ("nearest",))
    known = layout.names_along(layout.feature)
    if unknown := [name for name in labels if name not in known]:
        raise ValueError(
            f"{unknown[0]!r} is not a feature dim or coordinate. Choose from {known}, with one "
            "feature's label for each. For a weighted sum of features, see variance_of."
        )
    count = layout.count(layout.feature)
    left = layout.label(np.arange(count).reshape(layout.shape(layout.feature)), layout.feature)
    spatial = {}
    for name, label in labels.items():
        if not isinstance(label, tuple) and np.size(label) != 1:
            raise ValueError(
                f"{name} must be the label of one feature, not {np.size(label):,} values. Ask for "
                "one at a time, or select several from the matrix."
            )
        label = label.item() if isinstance(label, pd.Series) else label
        if name in left.coords and _picks_nearest(left[name], method):
            spatial[name] = float(label)
            continue
        try:
            if name in left.xindexes or name in left.dims:
                left = left.sel({name: label})
            else:
                left = left.where(left[name] == label)
        except (KeyError, IndexError):
            raise KeyError(f"No feature has {name}={label!r}.") from None
    candidates = left.values.ravel()
    distances = np.where(np.isnan(candidates), np.inf, 0.0)
    if spatial:
        distances += _distances(left, spatial, within_grid=method is None)
    matches = np.flatnonzero(np.isfinite(distances) & (distances == distances.min(initial=np.inf)))
    if matches.size == 0:
        raise KeyError(f"No feature has {dict(labels)}.")
    covered = {dim for name in spatial for dim in left[name].dims}
    if matches.size > 1 and not covered >= {dim for dim in left.dims if left.sizes[dim] > 1}:
        raise ValueError(
            f"{dict(labels)} matches {matches.size:,} features. Give one label for each of "
            f"{layout.feature}."
        )
    return int(candidates[matches[0]])


def _picks_nearest(coordinate: xr.DataArray, method: str | None) -> bool:
    # Other integers, such as station numbers, are names: the next one is no substitute.
    is_measured = method or is_geographic(coordinate.name, coordinate.attrs)
    return coordinate.dtype.kind in ("fiu" if is_measured else "f")


def _distances(cells: xr.DataArray, point: dict[str, float], within_grid: bool) -> Array:
    """Squared distances to the point; along the sphere where it has a latitude and a longitude."""
    offsets, shrink = {}, 1.0
    for name, value in point.items():
        coordinate = cells[name].broadcast_like(cells).transpose(*cells.dims).values.ravel()
        coordinate = coordinate.astype(float)
        offsets[name] = coordinate - value
        attrs = cells[name].attrs
        if wraps(name, attrs):
            offsets[name] = (offsets[name] + FULL_CIRCLE / 2) % FULL_CIRCLE - FULL_CIRCLE / 2
        elif is_latitude(name, attrs):
            shrink = max(np.cos(value if in_radians(attrs) else np.deg2rad(value)), 1e-6)
        spacing = np.diff(np.unique(coordinate[~np.isnan(coordinate)])).max(initial=0.0)
        if within_grid and np.nanmin(np.abs(offsets[name])) > spacing / 2 + 1e-6 * abs(value):
            raise KeyError(
                f"{name}={value} is outside the data's {np.nanmin(coordinate):g} to "
                f'{np.nanmax(coordinate):g}. Pass method="nearest" to take the edge.'
            )
    total = sum(
        (offset * (shrink if is_longitude(name, cells[name].attrs) else 1)) ** 2
        for name, offset in offsets.items()
    )
    return np.nan_to_num(total, nan=np.inf, posinf=np.inf)
