"""The weight of each feature."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..geography import in_degrees, is_beyond_poles, is_longitude, likeliest_latitudes
from ..layout import Layout
from ..matching.alignment import label_plain, with_labels
from ..matching.labels import align_labels, onto_stacked_dims
from ..time.dates import is_dated, time_coordinate
from .inputs import numeric, without_kept_dims


def feature_weights(weights: Any, layout: Layout) -> tuple[Array, list[str]]:
    """Weights of shape (batches, features), and any doubts about them."""
    try:
        return _feature_weights(weights, layout)
    except ValueError as error:
        if not _runs_along_samples(weights, layout):
            raise
        raise ValueError(
            f"weights multiply the features, but these run along the samples, {layout.sample}. To "
            "make some samples count for more, pass them as sample_weight=."
        ) from error


def _runs_along_samples(weights: Any, layout: Layout) -> bool:
    if isinstance(weights, xr.DataArray):
        return bool(set(weights.dims) & set(layout.names_along(layout.sample)))
    if isinstance(weights, pd.Series | pd.DataFrame) and is_dated(weights.index):
        return time_coordinate(layout) is not None
    shape = (len(weights),) if isinstance(weights, list | tuple) else getattr(weights, "shape", ())
    lengths = tuple(length for length in shape if length > 1)
    samples = layout.shape(layout.sample)
    return lengths != layout.shape(layout.feature) and lengths in (samples, *zip(samples))


def _feature_weights(weights: Any, layout: Layout) -> tuple[Array, list[str]]:
    dims = layout.batch + layout.feature
    shape = (layout.count(layout.batch), layout.count(layout.feature))
    notes: list[str] = []
    if weights is None:
        return np.broadcast_to(1.0, shape), notes
    if isinstance(weights, str):
        if weights != "coslat":
            raise ValueError(f'weights must be a DataArray or "coslat", not {weights!r}.')
        weights, notes = _coslat(layout)
    elif isinstance(weights, xr.Dataset):
        weights = with_labels(weights, layout)
    elif not isinstance(weights, xr.DataArray):
        weights = label_plain(weights, layout, broadcast=True)
    weights = without_kept_dims(numeric(weights))
    # A variable that never had one of the weights' dims is left as it is.
    weights = onto_stacked_dims(weights, layout, elsewhere=1.0)
    if foreign := [dim for dim in weights.dims if dim not in dims]:
        raise ValueError(f"weights may vary only along {dims}, but also have the dims {foreign}.")
    flat = layout.flat(align_labels(weights, layout).variable, layout.batch, layout.feature)
    return np.array(flat, dtype=float), notes


def _coslat(layout: Layout) -> tuple[xr.DataArray, list[str]]:
    """√cos(latitude), so that each cell's variance counts in proportion to its area."""
    labels = layout.labels
    index = labels.indexes.get("feature")
    if not (isinstance(index, pd.MultiIndex) and "variable" in index.names):
        return _coslat_of_grid(labels)
    weights, found = np.ones(len(index)), False
    notes: list[str] = []
    variables = index.get_level_values("variable")
    for variable in variables.unique():
        own = labels.isel(feature=variables == variable)
        absent = [name for name, c in own.coords.items() if c.isnull().all() or not c.ndim]
        if likeliest_latitudes({n: c for n, c in own.coords.items() if n not in absent}):
            weights[variables == variable], doubts = _coslat_of_grid(own, absent)
            notes, found = notes + doubts, True
        elif len(set(index.names) - {"variable", *absent}) > 1:
            notes.append(
                f'weights="coslat" finds no latitude for {variable!r}, and leaves it as is.'
            )
    return (xr.DataArray(weights, dims="feature"), notes) if found else _coslat_of_grid(labels)


def _coslat_of_grid(
    labels: xr.Dataset, absent: Collection[Hashable] = ()
) -> tuple[xr.DataArray, list[str]]:
    found = likeliest_latitudes({n: c for n, c in labels.coords.items() if n not in absent})
    if len(found) != 1:
        raise ValueError(
            f'weights="coslat" needs exactly one latitude coordinate, and found {found} among '
            f"{list(labels.coords)}. Name one in degrees 'lat', or pass the weights as a DataArray."
        )
    latitude = labels[found[0]]
    degrees = in_degrees(latitude.values.astype(float), latitude.attrs)
    if is_beyond_poles(degrees):
        raise ValueError(
            f"The latitude {found[0]!r} reaches {np.nanmax(np.abs(degrees)):g}, beyond 90 degrees. "
            "Correct it, or pass the weights as a DataArray."
        )
    cosine = np.where(np.abs(degrees) >= 90, 0.0, np.cos(np.deg2rad(degrees)))
    note = (
        f"The grid is curvilinear, so its cells' areas do not follow cos({found[0]}), and "
        'weights="coslat" may be far off. Pass weights=np.sqrt(area), with an area such as '
        "CMIP's areacello."
    )
    doubt = (
        f'The latitude {found[0]!r} has no units, and weights="coslat" reads it as degrees, though '
        "it may be in radians. Give it the attribute units, 'degrees_north' or 'radians'."
    )
    notes = [note] * _is_curvilinear(latitude) + [doubt] * _may_be_radians(latitude, labels)
    return xr.DataArray(np.sqrt(cosine), dims=latitude.dims), notes


def _may_be_radians(latitude: xr.DataArray, labels: xr.Dataset) -> bool:
    if latitude.attrs.get("units") or (abs(latitude) > np.pi / 2 + 1e-6).any():
        return False
    longitudes = [
        c for n, c in labels.coords.items() if is_longitude(n, c.attrs) and c.dtype.kind in "iuf"
    ]
    return bool((latitude % 1 > 0).any()) and not any(
        (abs(c) > 2 * np.pi).any() for c in longitudes
    )


def _is_curvilinear(latitude: xr.DataArray) -> bool:
    """Whether the latitude varies along more than one of the grid's axes, stacked or not."""
    index = latitude.indexes.get(latitude.dims[0]) if latitude.ndim == 1 else None
    if isinstance(index, pd.MultiIndex):
        axes = list(index.codes)
    elif latitude.ndim > 1:
        axes = list(np.indices(latitude.shape).reshape(latitude.ndim, -1))
    else:
        return False
    values = pd.Series(latitude.values.ravel())
    return all((values.groupby(axis).nunique() > 1).any() for axis in axes)
