"""Taking new data in the shape of a fit's features, and mapping a function over its vectors."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._memory import check_new_values
from ..._support import Array
from ..layout import Layout
from ..reading.frames import as_pandas, from_frame, from_series, unstacked
from ..reading.inputs import numeric
from ..reading.lists import LABELLED, as_array
from ..reading.quantities import dequantified, is_quantity, variable_units
from ..time.dates import holds_dates, is_dated
from .labels import align_labels, onto_stacked_dims
from .variables import check_unfitted, fitted_names, stacked_like_fit, variable_on_grid

# From an array and the units in which its variable was fitted, to plain numbers.
Convert = Callable[[xr.DataArray, str | None], xr.DataArray]

# Vectors are mapped in blocks of this many values, or of enough vectors to repay a block's set-up.
_VALUES_AT_A_TIME, _FEWEST_AT_A_TIME = 2**22, 64
# The methods were measured to hold 3 to 10 copies of a block, and a vector's place takes 4 numbers.
_COPIES_OF_BLOCK, _INDEXES_PER_VECTOR = 8, 4


def as_samples(x: Any, layout: Layout) -> xr.DataArray:
    """As `as_vectors`, for data like the fitted data. A quantity is converted to its units."""
    return _aligned(with_labels(x, layout, dequantified), layout, None)


def as_vectors(x: Any, layout: Layout) -> xr.DataArray:
    """`x` as a DataArray with just the fitted features, in the fit's order. It must have all."""
    return _aligned(with_labels(x, layout), layout, None)


def as_weights(w: Any, layout: Layout) -> xr.DataArray:
    """As `as_vectors`, but features that `w` lacks get 0, and it must be 0 at any others."""
    if isinstance(w, xr.DataArray) and (name := variable_on_grid(w, layout)) is not None:
        w = w.to_dataset(name=name)
    array = with_labels(w, layout, _fractions, fill=0.0)
    array = onto_stacked_dims(array, layout, elsewhere=0.0, fill=0.0)
    # A table's rows are the windows' dates, whatever its index is called.
    ours, theirs = _dated(layout.labels, layout.batch), _dated(array, array.dims[:-1])
    if not isinstance(w, xr.DataArray | xr.Dataset) and len(ours) == len(theirs) == 1:
        array = array if ours == theirs else array.rename({theirs[0]: ours[0]})
    return _aligned(array, layout, 0.0)


def _magnitudes(array: xr.DataArray, _units: str | None) -> xr.DataArray:
    return dequantified(array)


def _fractions(array: xr.DataArray, _units: str | None) -> xr.DataArray:
    is_ratio = is_quantity(array.data) and array.data.dimensionless  # such as per cent
    return dequantified(array, "dimensionless" if is_ratio else None)


def _dated(source: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]) -> list[Hashable]:
    return [dim for dim in dims if dim in source.indexes and is_dated(source.indexes[dim])]


def _aligned(x: xr.DataArray, layout: Layout, fill: float | None) -> xr.DataArray:
    if layout.count(layout.feature) == 1:
        x = x.expand_dims([dim for dim in layout.feature if dim not in x.dims])
    if absent := [dim for dim in layout.feature if dim not in x.dims]:
        raise ValueError(
            f"The new data has dims {x.dims} and lacks the fit's feature dims {absent}."
        )
    return align_labels(numeric(x), layout, fill)


def with_labels(
    x: Any, layout: Layout, convert: Convert = _magnitudes, fill: float | None = None
) -> xr.DataArray:
    """Any kind of new data as a DataArray with the fit's dims, but its own labels and order.

    A Dataset gives only its fitted variables. With `fill`, it may lack some and must have that
    value in any others, and the rows that a long table lacks take that value.
    """
    if not isinstance(x, xr.Dataset):
        if not isinstance(x, xr.DataArray):
            x = label_plain(x, layout, absent=np.nan if fill is None else fill)
        return convert(x, layout.units)
    names, units = fitted_names(x, layout), variable_units(layout.labels)
    if fill is not None:
        check_unfitted(x, names, fill)
    check_new_values(sum(x[n].size for n in names if x[n].chunks is None and len(names) > 1))
    plain = {n: numeric(convert(x[n], units.get(str(n), layout.units))).variable for n in names}
    return stacked_like_fit(x[names].assign(plain), layout, may_lack=fill is not None)


def label_plain(
    x: Any, layout: Layout, *, broadcast: bool = False, absent: float = np.nan
) -> xr.DataArray:
    """A table, a mapping, or a plain array whose last axes run over the features.

    With `broadcast`, an array's axes of length 1 stand for whole dims.
    """
    table = as_pandas(x, layout.rolled or layout.sample[0])
    if isinstance(table, pd.Series) and table is not x:
        table = table.to_numpy()  # other libraries' columns have no labels
    if isinstance(table, Mapping):
        table = pd.Series(table)
    if isinstance(table, pd.DataFrame | pd.Series):
        labelled = _from_pandas(table, layout, absent)
        if labelled is not None:
            return labelled
    array = table if is_quantity(table) else as_array(table)
    shape = layout.shape(layout.feature)
    if isinstance(table, list | tuple) and array.ndim > 1 and isinstance(table[0], LABELLED):
        # `as_array` has seen to it that all have the labels of the first.
        first = with_labels(table[0], layout)
        if first.shape == array.shape[1:]:
            first = first.drop_vars([name for name, c in first.coords.items() if not c.ndim])
            return first.expand_dims(sample=len(array)).copy(data=array)
    if broadcast and 1 in array.shape and array.ndim > 1:
        trailing = array.shape[-len(shape) :]
        fits = all(a in (1, b) for a, b in zip(trailing[::-1], shape[::-1], strict=False))
        if fits and array.size == np.prod(trailing):
            return xr.DataArray(array.reshape(trailing), dims=layout.feature[-len(trailing) :])
    if shape == (1,) and array.ndim == 1 and array.size > 1:
        array = array[:, None]
    leading = array.ndim - len(shape)
    if leading not in (0, 1) or array.shape[leading:] != shape:
        raise ValueError(
            f"An unlabelled array must have the features' shape {shape}, after at most one axis of "
            f"samples, not {array.shape}. Pass a DataArray to match by label."
        )
    return xr.DataArray(array, dims=("sample",) * leading + layout.feature)


def _from_pandas(table: Any, layout: Layout, absent: float) -> xr.DataArray | None:
    """None if the table's axes do not say which of several feature dims they are."""
    if table.shape == (0,) and not np.isnan(absent):  # it names no feature, so it lacks them all
        return layout.label(np.full(layout.shape(layout.feature), absent), layout.feature)
    if len(layout.feature) > 1:
        names = [*table.index.names, *(table.columns.names if table.ndim == 2 else ())]
        if not set(layout.feature) <= set(names):
            return None
        long = table.stack(table.columns.names, future_stack=True) if table.ndim == 2 else table
        return xr.DataArray.from_series(long).fillna(absent)
    dim = layout.feature[0]
    features = layout.labels.indexes.get(dim)
    if table.ndim == 1:
        is_long = table.index.nlevels > (1 if features is None else features.nlevels)
    else:
        is_long = table.shape[1] == 1 < layout.sizes[dim]
    if is_long:
        table = unstacked(table, absent=absent)
    if table.ndim == 2:
        return from_frame(table, dim)
    if layout.sizes[dim] == 1 and _runs_over_samples(table, features):
        return from_frame(table.to_frame(), dim).drop_vars(dim).squeeze(dim)
    return from_series(table, dim)


def _runs_over_samples(series: pd.Series, features: pd.Index | None) -> bool:
    """Whether a Series holds samples of a fit's one feature, rather than one value for each."""
    if features is None:
        return len(series) > 1
    if holds_dates(series.index) or series.name == features[0]:
        return True
    # An unnamed Series is fitted as the feature 0, which is also the label of its first sample.
    return len(series) > 1 and (series.index.dtype.kind in "iu" or features[0] not in series.index)


def apply_to_rows(
    array: xr.DataArray,
    layout: Layout,
    function: Callable[[int, Array], Array],
    output: dict[str, int],
    name: str,
    power: int,
    members: xr.DataArray | None = None,
) -> xr.DataArray:
    """Map each vector from `as_vectors` to the `output` dims, by ``function(member, rows)``.

    `members` may say which member serves each vector. Otherwise the batch dims do.
    """
    if array.chunks is not None:
        array = array.chunk({dim: -1 if dim in layout.feature else "auto" for dim in array.dims})
    size = layout.count(layout.feature)
    if members is None:
        numbers = np.arange(layout.count(layout.batch)).reshape(layout.shape(layout.batch))
        members = layout.label(numbers, layout.batch)
    # The fit's scalar coordinates, such as its level or its window's end, do not describe new data.
    members = members.drop_vars([name for name, c in members.coords.items() if c.ndim == 0])
    step = max(_VALUES_AT_A_TIME // size, _FEWEST_AT_A_TIME)
    if array.chunks is None:
        sizes = {**array.sizes, **members.sizes}
        count = math.prod(length for dim, length in sizes.items() if dim not in layout.feature)
        block = min(count // max(np.unique(members).size, 1), step) * size
        each = math.prod(output.values()) + _INDEXES_PER_VECTOR
        check_new_values(count * each + _COPIES_OF_BLOCK * block)

    def on_block(values: Array, member_of: Array) -> Array:
        leading = np.broadcast_shapes(values.shape[: -len(layout.feature)], member_of.shape)
        rows = np.broadcast_to(values, leading + layout.shape(layout.feature))
        member_of = np.broadcast_to(member_of, leading).ravel()
        result = np.empty((member_of.size, *output.values()))
        order = np.argsort(member_of, kind="stable")
        starts = np.unique(member_of[order], return_index=True)[1]
        for chosen in np.split(order, np.union1d(starts, np.arange(0, order.size, step)))[1:]:
            member = member_of[chosen[0]]
            own = rows[np.unravel_index(chosen, leading)] if leading else rows
            own = own.reshape(-1, size).astype(float, copy=False)
            if np.isinf(own).any():
                place = layout.describe(layout.feature, int(np.isinf(own).any(axis=0).argmax()))
                raise ValueError(f"The new data is infinite at {place}. Replace that by NaN.")
            result[chosen] = function(member, own).reshape(len(own), *output.values())
        return result.reshape(leading + tuple(output.values()))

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
