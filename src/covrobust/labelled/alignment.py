"""Matching new data to the features of a fit, by label."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array
from .inputs import from_frame, index_coordinates, numeric, stack_variables
from .layout import Layout


def _as_feature_array(x: Any, layout: Layout) -> xr.DataArray:
    """`x` as a DataArray with every feature dim, in the fit's order of labels."""
    if isinstance(x, xr.Dataset):
        shared = tuple(dim for dim in layout.sample + layout.batch if dim in x.dims)
        if "variable" in layout.labels.coords:
            wanted = list(dict.fromkeys(layout.labels["variable"].values.ravel().tolist()))
            x = x[[name for name in wanted if name in x.data_vars]]
        x = stack_variables(x, shared, ())[0]
    elif not isinstance(x, xr.DataArray):
        x = label_plain(x, layout)
    if layout.count(layout.feature) == 1:
        x = x.expand_dims([dim for dim in layout.feature if dim not in x.dims])
    if absent := [dim for dim in layout.feature if dim not in x.dims]:
        raise ValueError(
            f"The new data has dims {x.dims} and lacks the fit's feature dims {absent}."
        )
    return align_labels(numeric(x), layout)


def label_plain(x: Any, layout: Layout) -> xr.DataArray:
    """A DataFrame, Series or plain array whose last axes run over the features."""
    if isinstance(x, pd.DataFrame | pd.Series) and len(layout.feature) == 1:
        dim = layout.feature[0]
        if isinstance(x, pd.DataFrame):
            return from_frame(x, dim)
        return xr.DataArray(
            x.to_numpy(float, na_value=np.nan), index_coordinates(x.index, dim), (dim,)
        )
    array, shape = np.asanyarray(x), layout.shape(layout.feature)
    leading = array.ndim - len(shape)
    if leading not in (0, 1) or array.shape[leading:] != shape:
        raise ValueError(
            f"An unlabelled array must have the features' shape {shape}, after at most one axis of "
            f"samples, not {array.shape}. Pass a DataArray to match by label."
        )
    return xr.DataArray(array, dims=("sample",) * leading + layout.feature)


def align_labels(x: xr.DataArray, layout: Layout) -> xr.DataArray:
    """Select the fit's labels along the feature and batch dims that `x` has."""
    for dim in (dim for dim in layout.feature + layout.batch if dim in x.dims):
        wanted, given = layout.labels.indexes.get(dim), x.indexes.get(dim)
        if wanted is None or given is None:
            if x.sizes[dim] != layout.sizes[dim]:
                raise ValueError(
                    f"Dim {dim!r} has length {x.sizes[dim]} here and {layout.sizes[dim]} in the "
                    "data, and there are no labels on both to match by."
                )
        elif not wanted.equals(given):
            if not given.is_unique:
                raise ValueError(f"Dim {dim!r} has duplicate labels. Use drop_duplicates({dim!r}).")
            positions = given.get_indexer(wanted)
            if (positions < 0).any():
                absent = wanted[positions < 0].tolist()
                raise ValueError(
                    f"{len(absent)} of the fitted labels along {dim!r} are absent here, such as "
                    f"{absent[:3]}. Add them, with reindex if they are to count as missing."
                )
            x = x.isel({dim: positions})
    return x


def apply_to_rows(
    x: Any,
    layout: Layout,
    function: Callable[[int, Array], Array],
    output: dict[str, int],
    name: str,
    power: int,
) -> xr.DataArray:
    """Map each feature vector of `x` to the `output` dims, by ``function(batch member, rows)``."""
    array = _as_feature_array(x, layout)
    if array.chunks is not None:
        array = array.chunk({dim: -1 if dim in layout.feature else "auto" for dim in array.dims})
    size = layout.count(layout.feature)
    members = layout.label(
        np.arange(layout.count(layout.batch)).reshape(layout.shape(layout.batch)), layout.batch
    )
    # The fit's scalar coordinates, such as its level or its window's end, do not describe x.
    members = members.drop_vars([name for name, c in members.coords.items() if c.ndim == 0])

    def on_block(values: Array, member_of: Array) -> Array:
        leading = np.broadcast_shapes(values.shape[: -len(layout.feature)], member_of.shape)
        rows = np.broadcast_to(values, leading + layout.shape(layout.feature))
        member_of = np.broadcast_to(member_of, leading)
        result = np.empty(leading + tuple(output.values()))
        for member in np.unique(member_of):
            own = rows[member_of == member].reshape(-1, size).astype(float, copy=False)
            if np.isinf(own).any():
                place = layout.describe(layout.feature, int(np.isinf(own).any(axis=0).argmax()))
                raise ValueError(f"The new data is infinite at {place}. Replace that by NaN.")
            result[member_of == member] = function(member, own).reshape(len(own), *output.values())
        return result

    result = xr.apply_ufunc(
        on_block,
        array,
        members,
        input_core_dims=[layout.feature, ()],
        output_core_dims=[tuple(output)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": output},
        keep_attrs="override",
    ).rename(name)
    result.attrs = layout.units_attribute(power)
    labels = layout.labels
    unlabelled = [dim for dim in output if dim in labels.indexes and dim not in result.indexes]
    return result.assign_coords(labels[unlabelled].coords) if unlabelled else result
