"""Taking new data in the shape of a fit's features, and mapping a function over its vectors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..layout import Layout
from ..reading.frames import as_pandas, from_frame, from_series, unstacked
from ..reading.inputs import numeric, stack_variables
from ..reading.quantities import dequantified, is_quantity, variable_units
from ..time.dates import holds_dates
from .labels import align_labels


def as_samples(x: Any, layout: Layout) -> xr.DataArray:
    """As `as_vectors`, for data like the fitted data. A quantity is converted to its units."""
    if isinstance(x, xr.Dataset):
        return as_vectors(plain_variables(x, layout), layout)
    return as_vectors(dequantified(with_labels(x, layout), layout.units), layout)


def plain_variables(x: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The variables that were fitted, with quantities as magnitudes in the fit's units."""
    units, x = variable_units(layout.labels), _fitted_variables(x, layout)
    dims = {*layout.names_along(layout.feature), *layout.sample, layout.rolled}
    return x.assign(
        {
            name: dequantified(array, units.get(str(name), layout.units)).variable
            for name, array in x.data_vars.items()
            if set(array.dims) & dims
        }
    )


def as_vectors(x: Any, layout: Layout, fill: float | None = None) -> xr.DataArray:
    """`x` as a DataArray with every feature dim, in the fit's order. See `align_labels`."""
    x = with_labels(x, layout)
    if layout.count(layout.feature) == 1:
        x = x.expand_dims([dim for dim in layout.feature if dim not in x.dims])
    if absent := [dim for dim in layout.feature if dim not in x.dims]:
        raise ValueError(
            f"The new data has dims {x.dims} and lacks the fit's feature dims {absent}."
        )
    return align_labels(numeric(x), layout, fill)


def _fitted_variables(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    if "variable" not in layout.labels.coords:
        return dataset
    wanted = dict.fromkeys(layout.labels["variable"].values.ravel().tolist())
    return dataset[[name for name in wanted if name in dataset.data_vars]]


def shared_dims(dataset: xr.Dataset, layout: Layout) -> tuple[str, ...]:
    """The dims that run over samples or members, also after one window has been picked."""
    dims = dict.fromkeys((*layout.sample, *layout.batch, layout.rolled))
    return tuple(dim for dim in dims if dim is not None and dim in dataset.dims)


def with_labels(x: Any, layout: Layout, absent: float = np.nan) -> xr.DataArray:
    """Any kind of new data as a DataArray. Rows that a long table lacks take the value `absent`."""
    if isinstance(x, xr.Dataset):
        return stack_variables(_fitted_variables(x, layout), shared_dims(x, layout), ())[0]
    return x if isinstance(x, xr.DataArray) else label_plain(x, layout, absent=absent)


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
    array = table if is_quantity(table) else np.asanyarray(table)
    shape = layout.shape(layout.feature)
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

    def on_block(values: Array, member_of: Array) -> Array:
        leading = np.broadcast_shapes(values.shape[: -len(layout.feature)], member_of.shape)
        rows = np.broadcast_to(values, leading + layout.shape(layout.feature))
        member_of = np.broadcast_to(member_of, leading).ravel()
        result = np.empty((member_of.size, *output.values()))
        order = np.argsort(member_of, kind="stable")
        present, starts = np.unique(member_of[order], return_index=True)
        for member, chosen in zip(present, np.split(order, starts[1:]), strict=False):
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
