"""Replacing some values of the user's data, and leaving its type and all else as they are."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._memory import check_new_values
from .._support import Array
from ..labelled.layout import Layout
from ..labelled.matching.alignment import with_labels
from ..labelled.matching.variables import VARIABLE, fitted_names
from ..labelled.reading.frames import as_pandas, batch_as_table
from ..labelled.reading.inputs import numeric, unstacked_array
from ..labelled.reading.lists import as_array
from ..labelled.reading.quantities import dequantified, is_quantity, variable_units
from ..running.chunked import is_chunked

# From a numeric array to one like it, which holds the replacements and is NaN elsewhere.
FindPatch = Callable[[xr.DataArray], xr.DataArray]

# In a patch, this makes a value NaN.
BLANK = -np.inf
# The patch, the result, and the masks and temporaries beside them.
_COPIES = 3
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_ROUNDING = ("least_significant_digit", "significant_digits", "quantize_mode")
# The keys of an encoding that say how NetCDF or Zarr turns a value into bytes.
_VALUE_CODING = (
    *_PACKING, *_ROUNDING, "dtype", "_FillValue", "missing_value", "fill_value", "filters",
    "serializer",
)  # fmt: skip
# CF gives these in packed numbers, and readers mask the values beyond them.
_PACKED_LIMITS = ("valid_range", "valid_min", "valid_max")


def patched(x: Any, layout: Layout, find: FindPatch) -> Any:
    """A copy of `x`, of any type that a fit takes, with the replacements that `find` gives."""
    if isinstance(x, xr.Dataset):
        return _dataset(x, layout, find)
    if isinstance(x, xr.DataArray):
        if x.ndim == 1 and x.dims[0] not in layout.sizes and unstacked_array(x) is not x:
            series = numeric(dequantified(x, layout.units)).to_series()
            return _holding(x, _merged(x.data, _table_patch(series, layout, find), layout.units))
        return _holding(x, _merged(x.data, _array_patch(x, layout, find), layout.units))
    if isinstance(x, pd.DataFrame | pd.Series):
        return _pandas(x, _table_patch(x, layout, find))
    if isinstance(x, Mapping):
        series = pd.Series(x)
        return _pandas(series, _table_patch(series, layout, find)).to_dict()
    if (table := as_pandas(x, layout.rolled or layout.sample[0])) is not x:
        return _other_table(x, table, layout, find)
    array = x if is_chunked(x) or is_quantity(x) else as_array(x)
    if is_chunked(array):  # only its shape is needed to tell its dims
        shell = with_labels(np.broadcast_to(0.0, array.shape), layout)
        labelled = shell.copy(data=array.reshape(shell.shape))
    else:
        labelled = with_labels(x, layout, dequantified)
    return _merged(array, _array_patch(labelled, layout, find).reshape(array.shape), layout.units)


def _holding(original: xr.DataArray | xr.Variable, values: Any) -> Any:
    """A copy with these values, which a file's packing for the old ones would round or wrap."""
    copy, stored = original.copy(data=values), original.encoding
    is_float = np.dtype(stored.get("dtype", float)).kind == "f"
    if not is_float or stored.get("filters") or stored.keys() & {*_PACKING, *_ROUNDING}:
        copy.encoding = {key: value for key, value in stored.items() if key not in _VALUE_CODING}
    if stored.keys() & _PACKING:
        copy.attrs = {key: value for key, value in copy.attrs.items() if key not in _PACKED_LIMITS}
    return copy


def _array_patch(array: xr.DataArray, layout: Layout, find: FindPatch) -> Any:
    check_new_values(_COPIES * array.size * (array.chunks is None))
    return find(numeric(dequantified(array, layout.units))).data


def _merged(values: Any, patch: Any, units: str | None) -> Any:
    """The values with the patch, which is in `units`. Integers that change become floats."""
    if is_quantity(values):
        if units is not None:
            patch = type(values)(patch, units).to(values.units).magnitude
        return type(values)(_merged(values.magnitude, patch, None), values.units)
    if isinstance(values.dtype, pd.api.extensions.ExtensionDtype):
        column = pd.Series(getattr(values, "array", values))  # older xarray wraps it
        return _pandas_column(column, np.asarray(patch)).values
    dtype = values.dtype if values.dtype.kind in "fO" else np.dtype(float)
    if is_chunked(values):
        patch = patch.rechunk(values.chunks) if is_chunked(patch) else patch
        return np.where(np.isnan(patch), values.astype(dtype), _put(patch).astype(dtype))
    changed = ~np.isnan(patch := np.asarray(patch))
    if not changed.any():
        return values.copy()
    merged = values.astype(dtype)
    merged[changed] = _put(patch[changed])
    return merged


def _put(patch: Any) -> Any:
    return np.where(patch == BLANK, np.nan, patch)


def _dataset(x: xr.Dataset, layout: Layout, find: FindPatch) -> xr.Dataset:
    stacked, names = with_labels(x, layout, dequantified), fitted_names(x, layout)
    check_new_values(_COPIES * stacked.size * (stacked.chunks is None))
    patch = find(stacked)
    result, units = x.copy(), variable_units(layout.labels)
    for name in names:
        variable = x.variables[name]
        if VARIABLE in patch.dims:
            own = patch.sel(variable=name).variable
        elif patch.dims == variable.dims:
            own = patch.variable
        else:
            own = _on_its_grid(patch, x[name])
        own_units = units.get(str(name), layout.units)
        values = _merged(variable.data, own.transpose(*variable.dims).data, own_units)
        result[name] = _holding(variable, values)
    return result


def _on_its_grid(patch: xr.DataArray, array: xr.DataArray) -> xr.Variable:
    """One variable's part of a patch in which the grids are flattened.

    Each is in the order of the index's levels, which need not be that of the variable's dims.
    """
    (flat,) = patch[VARIABLE].dims
    shared = [dim for dim in patch.dims if dim != flat]
    dims = [*shared, *(dim for dim in patch.indexes[flat].names if dim in array.dims)]
    own = patch.variable.isel({flat: np.flatnonzero(patch[VARIABLE].values == array.name)})
    return xr.Variable(
        dims, own.transpose(*shared, flat).data.reshape([array.sizes[d] for d in dims])
    )


def _table_patch(table: Any, layout: Layout, find: FindPatch) -> Array:
    """The patch in the table's shape. A table of positions shows where each value went."""
    check_new_values((_COPIES + 2) * math.prod(table.shape))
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
    changed = ~np.isnan(patch)
    if not changed.any():
        return column.copy()
    # Not every kind of column can be assigned to, so the values are replaced in a plain array.
    values = column.to_numpy(object, copy=True)
    values[changed] = _put(patch[changed])
    merged = pd.Series(values, column.index, object, column.name).astype(_for_floats(column.dtype))
    merged.attrs = column.attrs
    return merged


def _for_floats(dtype: Any) -> Any:
    """The dtype, or the nearest one that can hold any float."""
    if isinstance(dtype, pd.CategoricalDtype):
        return np.dtype(float)
    if isinstance(dtype, pd.SparseDtype):
        return dtype if dtype.kind == "f" else pd.SparseDtype(float, float(dtype.fill_value))
    if dtype.kind == "f" or dtype == np.dtype(object):
        return dtype
    if isinstance(dtype, np.dtype):
        return np.dtype(float)
    return "float64[pyarrow]" if isinstance(dtype, pd.ArrowDtype) else "Float64"


def _other_table(x: Any, table: Any, layout: Layout, find: FindPatch) -> Any:
    """A table or column of polars, pyarrow or the like. `table` is the same in pandas."""
    import narwhals as nw

    def merged(column: Any, patch: Array) -> Any:
        if not (changed := np.flatnonzero(~np.isnan(patch))).size:
            return column
        column = column if column.dtype.is_float() else column.cast(nw.Float64)
        values = nw.new_series(column.name, _put(patch[changed]), backend=column.implementation)
        return column.scatter(changed.tolist(), values.cast(column.dtype))

    given = nw.from_native(native := batch_as_table(x), allow_series=True)
    if isinstance(given, nw.Series):
        patch = _array_patch(with_labels(x, layout), layout, find)
        return merged(given, patch.ravel()).to_native()
    frame = given.collect() if isinstance(given, nw.LazyFrame) else given
    patch = _table_patch(table, layout, find)
    frame = frame.with_columns(
        merged(frame.get_column(name), patch[:, k]) for k, name in enumerate(table.columns)
    )
    result = (frame.lazy() if isinstance(given, nw.LazyFrame) else frame).to_native()
    if native is x:
        return result
    return x.from_arrays(
        [column.combine_chunks() for column in result.columns], schema=result.schema
    )
