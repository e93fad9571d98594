"""The weight of each feature."""

from typing import Any

import numpy as np
import xarray as xr

from .._support import Array
from .alignment import align_labels, label_plain
from .inputs import numeric
from .layout import Layout

_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat")
_LATITUDE_UNITS = ("degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn")


def feature_weights(weights: Any, layout: Layout) -> Array:
    """Weights of shape (batches, features)."""
    dims = layout.batch + layout.feature
    shape = (layout.count(layout.batch), layout.count(layout.feature))
    if weights is None:
        return np.broadcast_to(1.0, shape)
    if isinstance(weights, str):
        if weights != "coslat":
            raise ValueError(f'weights must be a DataArray or "coslat", not {weights!r}.')
        weights = _coslat(layout)
    elif not isinstance(weights, xr.DataArray):
        weights = label_plain(weights, layout)
    weights = _onto_stacked_dims(numeric(weights), layout)
    if foreign := [dim for dim in weights.dims if dim not in dims]:
        raise ValueError(
            f"weights may vary only along {dims}, but also have the dims {foreign}. To weight "
            "samples, multiply the data yourself."
        )
    variable = align_labels(weights, layout).variable.set_dims(
        {dim: layout.sizes[dim] for dim in dims}
    )
    return np.array(variable.values, dtype=float).reshape(shape)


def _onto_stacked_dims(weights: xr.DataArray, layout: Layout) -> xr.DataArray:
    """Spread weights over a dim into which their own dims were stacked."""
    levels = {
        dim: layout.labels[dim].variable
        for dim in weights.dims
        if dim in weights.indexes and dim in layout.labels.xindexes and dim not in layout.sizes
    }
    if not levels:
        return weights
    positions = {
        dim: xr.Variable(level.dims, weights.indexes[dim].get_indexer(level.values))
        for dim, level in levels.items()
    }
    spread = xr.DataArray(weights.variable.isel(positions))
    for dim, level in levels.items():
        # A variable that never had this dim is left as it is; a label without a weight is an error.
        spread = spread.where(positions[dim] >= 0).where(level.notnull(), 1.0)
    return spread


def _coslat(layout: Layout) -> xr.DataArray:
    """√cos(latitude), so that each cell's variance counts in proportion to its area."""
    coordinates = layout.labels.coords
    found = [
        name
        for name, coordinate in coordinates.items()
        if coordinate.attrs.get("standard_name") == "latitude"
        or str(coordinate.attrs.get("units")).lower() in _LATITUDE_UNITS
    ] or [name for name in coordinates if str(name).lower() in _LATITUDE_NAMES]
    found = [name for name in found if coordinates[name].ndim] or found
    if len(found) != 1:
        raise ValueError(
            f'weights="coslat" needs exactly one latitude coordinate, and found {found} among '
            f"{list(coordinates)}. Name it 'lat', or pass the weights as a DataArray."
        )
    latitude = coordinates[found[0]]
    degrees = latitude.values.astype(float)
    if str(latitude.attrs.get("units")).startswith("rad"):
        degrees = np.rad2deg(degrees)
    if (np.abs(degrees) > 90.001).any():
        raise ValueError(
            f"The latitude {found[0]!r} reaches {np.nanmax(np.abs(degrees)):g}, beyond 90 degrees. "
            "Correct it, or pass the weights as a DataArray."
        )
    if found[0] in layout.labels.xindexes:
        degrees = np.nan_to_num(degrees)  # in a stacked Dataset, a variable without latitudes
    cosine = np.where(np.abs(degrees) >= 90, 0.0, np.cos(np.deg2rad(degrees)))
    return xr.DataArray(np.sqrt(cosine), dims=latitude.dims)
