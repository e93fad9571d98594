"""Replacing some values of the user's data, and leaving its type and all else as they are."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array
from ..labelled.layout import Layout
from ..labelled.matching.alignment import plain_variables, shared_dims, with_labels
from ..labelled.reading.frames import as_pandas
from ..labelled.reading.inputs import numeric, stack_variables, unstacked_array
from ..labelled.reading.quantities import dequantified, is_quantity, variable_units
from ..running.chunked import is_chunked

# From a numeric array to one like it, which holds the replacements and is NaN elsewhere.
FindPatch = Callable[[xr.DataArray], xr.DataArray]


def patched(x: Any, layout: Layout, find: FindPatch) -> Any:
    """A copy of `x`, of any type that a fit takes, with the replacements that `find` gives."""
    if isinstance(x, xr.Dataset):
        return _dataset(x, layout, find)
    if isinstance(x, xr.DataArray):
        if x.ndim == 1 and x.dims[0] not in layout.sizes and unstacked_array(x) is not x:
            series = numeric(dequantified(x, layout.units)).to_series()
            return x.copy(data=_merged(x.data, _table_patch(series, layout, find), layout.units))
        return x.copy(data=_merged(x.data, _array_patch(x, layout, find), layout.units))
    if isinstance(x, pd.DataFrame | pd.Series):
        return _pandas(x, _table_patch(x, layout, find))
    if isinstance(x, Mapping):
        series = pd.Series(x)
        return _pandas(series, _table_patch(series, layout, find)).to_dict()
    if (table := as_pandas(x, layout.rolled or layout.sample[0])) is not x:
        return _other_table(x, table, layout, find)
    array = x if is_chunked(x) or is_quantity(x) else np.asanyarray(x)
    if is_chunked(array):  # only its shape is needed to tell its dims
        shell = with_labels(np.broadcast_to(0.0, array.shape), layout)
        labelled = shell.copy(data=array.reshape(shell.shape))
    else:
        labelled = with_labels(array, layout)
    return _merged(array, _array_patch(labelled, layout, find).reshape(array.shape), layout.units)


def _array_patch(array: xr.DataArray, layout: Layout, find: FindPatch) -> Any:
    return find(numeric(dequantified(array, layout.units))).data


def _merged(values: Any, patch: Any, units: str | None) -> Any:
    """The values with the patch, which is in `units`. Integers that change become floats."""
    if is_quantity(values):
        if units is not None:
            patch = type(values)(patch, units).to(values.units).magnitude
        return type(values)(_merged(values.magnitude, patch, None), values.units)
    dtype = values.dtype if values.dtype.kind in "fO" else np.dtype(float)
    if is_chunked(values):
        patch = patch.rechunk(values.chunks) if is_chunked(patch) else patch
        return np.where(np.isnan(patch), values.astype(dtype), patch.astype(dtype))
    changed = ~np.isnan(patch := np.asarray(patch))
    if not changed.any():
        return values.copy()
    merged = values.astype(dtype)
    merged[changed] = patch[changed]
    return merged


def _dataset(x: xr.Dataset, layout: Layout, find: FindPatch) -> xr.Dataset:
    plain = plain_variables(x, layout)
    shared = shared_dims(plain, layout)
    stacked, skipped = stack_variables(plain, shared, ())
    patch, names = find(stacked), [name for name in plain.data_vars if name not in skipped]
    result, units = x.copy(), variable_units(layout.labels)
    for name in names:
        variable = x.variables[name]
        if len(names) == 1:
            own = patch.variable
        elif "variable" in patch.dims:
            own = patch.sel(variable=name).variable
        else:
            own = _on_its_grid(patch, x[name], shared)
        own_units = units.get(str(name), layout.units)
        values = _merged(variable.data, own.transpose(*variable.dims).data, own_units)
        result[name] = variable.copy(data=values)
    return result


def _on_its_grid(patch: xr.DataArray, array: xr.DataArray, shared: tuple[str, ...]) -> xr.Variable:
    """One variable's part of a patch in which several grids are flattened."""
    dims = [dim for dim in array.dims if dim not in shared]
    own = np.flatnonzero(patch["variable"].values == array.name)
    places = [array.get_index(dim).get_indexer(patch[dim].values[own]) for dim in dims]
    own = own[np.lexsort(places[::-1])] if dims else own
    values = patch.variable.isel(feature=own).transpose(*shared, "feature").data
    return xr.Variable((*shared, *dims), values.reshape([array.sizes[d] for d in (*shared, *dims)]))


def _table_patch(table: Any, layout: Layout, find: FindPatch) -> Array:
    """The patch in the table's shape. A table of positions shows where each value went."""
    positions = np.arange(math.prod(table.shape), dtype=float).reshape(table.shape)
    twin = (
        pd.Series(positions, table.index, name=table.name)
        if table.ndim == 1
        else pd.DataFrame(positions, table.index, table.columns)
    )
    places = with_labels(twin, layout).values
    found = _array_patch(with_labels(table, layout), layout, find)
    patch, present = np.full(positions.size, np.nan), ~np.isnan(places)
    patch[places[present].astype(int)] = found[present]
    return patch.reshape(table.shape)


def _pandas(table: Any, patch: Array) -> Any:
    if table.ndim == 1:
        return _pandas_column(table, patch)
    result = table.copy()
    for k in np.flatnonzero(~np.isnan(patch).all(axis=0)):
        result.isetitem(k, _pandas_column(table.iloc[:, k], patch[:, k]).array)
    return result


def _pandas_column(column: pd.Series, patch: Array) -> pd.Series:
    changed, dtype = ~np.isnan(patch), column.dtype
    if not changed.any():
        return column.copy()
    if dtype.kind not in "fO":
        nullable = "float64[pyarrow]" if isinstance(dtype, pd.ArrowDtype) else "Float64"
        dtype = np.dtype(float) if isinstance(dtype, np.dtype) else nullable
    column = column.astype(dtype).copy()
    column.iloc[changed] = pd.array(patch[changed]).astype(dtype)
    return column


def _other_table(x: Any, table: Any, layout: Layout, find: FindPatch) -> Any:
    """A table or column of polars, pyarrow or the like. `table` is the same in pandas."""
    import narwhals as nw

    def merged(column: Any, patch: Array) -> Any:
        if not (changed := np.flatnonzero(~np.isnan(patch))).size:
            return column
        column = column if column.dtype.is_float() else column.cast(nw.Float64)
        values = nw.new_series(column.name, patch[changed], backend=column.implementation)
        return column.scatter(changed.tolist(), values.cast(column.dtype))

    given = nw.from_native(x, allow_series=True)
    if isinstance(given, nw.Series):
        patch = _array_patch(with_labels(x, layout), layout, find)
        return merged(given, patch.ravel()).to_native()
    frame = given.collect() if isinstance(given, nw.LazyFrame) else given
    patch = _table_patch(table, layout, find)
    frame = frame.with_columns(
        merged(frame.get_column(name), patch[:, k]) for k, name in enumerate(table.columns)
    )
    return (frame.lazy() if isinstance(given, nw.LazyFrame) else frame).to_native()
