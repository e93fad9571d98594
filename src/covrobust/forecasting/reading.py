"""Returns as rows in order of time, and the labels that later rows add."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array
from ..labelled.layout import Layout
from ..labelled.matching.alignment import as_samples, with_labels
from ..labelled.reading.frames import index_coordinates
from ..labelled.reading.quantities import dequantified
from ..labelled.reading.trusted import is_for_all_samples, vouched_values
from ..labelled.time.dates import holds_dates, is_dated, sample_times, time_coordinate
from ..labelled.time.windows import find_windows

# Text dates such as 01/02/2020 are read beside this many earlier ones, which settle their format.
_EARLIER_DATES = 30


def as_rows(array: xr.DataArray, layout: Layout) -> Array:
    """The last rows of `layout`, which `array` holds."""
    values = np.asarray(array.transpose(*layout.sample, *layout.feature, missing_dims="ignore"))
    rows = values.reshape(len(values), layout.count(layout.feature)).astype(float)
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0]
        date = layout.describe(layout.sample, layout.count(layout.sample) - len(rows) + row)
        raise ValueError(
            f"The return at {date}, {layout.describe(layout.feature, column)} is infinite, as "
            "after a price of 0. Replace it by NaN, as with returns.where(np.isfinite(returns))."
        )
    return rows


def part_of(layout: Layout, rows: slice) -> Layout:
    (dim,) = layout.sample
    sizes = layout.sizes | {dim: len(range(layout.sizes[dim])[rows])}
    return replace(
        layout, sizes=sizes, labels=layout.labels.isel({dim: rows}, missing_dims="ignore")
    )


def read_trusted(trusted: Any, layout: Layout) -> tuple[Array, bool | list[int]]:
    """A mask that broadcasts to the rows, and `Options.trusted_assets`."""
    (mask,) = vouched_values(trusted, layout)
    if mask is None or not is_for_all_samples(trusted, layout):
        return np.array(False if mask is None else mask), []
    named = np.flatnonzero(mask[0]).tolist()
    return mask, bool(named) if isinstance(trusted, bool | np.bool_) else named


def check_order(layout: Layout) -> None:
    (dim,) = layout.sample
    if layout.sizes[dim] < 2:
        return
    find_windows(layout, layout.sizes[dim], 1, "start", None)  # refuses rows that do not ascend
    times = sample_times(layout)
    repeated = pd.Index(layout.labels.indexes.get(dim, []) if times is None else times).duplicated()
    if repeated.any():
        raise ValueError(
            f"There are several rows for {layout.describe((dim,), int(repeated.argmax()))}, and a "
            "forecast takes one for each period. Drop or combine them."
        )


def read_later(new: Any, layout: Layout) -> tuple[Array, Layout]:
    """The rows of `new`, and the layout with them and with any assets that they add."""
    (dim,), count = layout.sample, layout.count(layout.sample)
    array = _along(dim, new, layout)
    layout = _with_new_assets(layout, array)
    array = as_samples(array, layout)
    if not array.sizes[dim]:
        return as_rows(array, layout), layout
    sizes = layout.sizes | {dim: count + array.sizes[dim]}
    layout = replace(layout, sizes=sizes, labels=_with_new_dates(layout, array))
    start = max(count - _EARLIER_DATES, 0)
    try:
        check_order(part_of(layout, slice(start, count + 1)))
    except (TypeError, ValueError) as error:
        last, first = (layout.label_at(dim, row) for row in (count - 1, count))
        raise ValueError(
            f"The new returns start at {dim}={first}, and the forecast has seen all up to {last}. "
            "Pass only later rows. To correct earlier ones, call forecast_covariance again."
        ) from error
    check_order(part_of(layout, slice(start, None)))
    return as_rows(array, layout), layout


def _along(dim: str, new: Any, layout: Layout) -> xr.DataArray:
    """The returns with the forecast's dim of time, even if they are a single row."""
    array = with_labels(new, layout, dequantified)
    others = [name for name in array.dims if name not in layout.feature]
    if len(others) > 1:
        raise ValueError(f"The new returns have the dims {others} beside the assets. Keep {dim!r}.")
    if others:
        return array if others == [dim] else array.rename({others[0]: dim})
    if isinstance(new, pd.Series) and new.name is not None:  # a table's row is named by its date
        label = _label_like(new.name, layout.labels.indexes.get(dim))
        return array.expand_dims(dim).assign_coords(index_coordinates(label, dim))
    dated = [name for name in layout.names_along((dim,)) if name in array.coords and name != dim]
    array = array.expand_dims(dim)
    return array.assign_coords({name: array[name].variable.set_dims(dim) for name in dated})


def _label_like(label: Hashable, earlier: pd.Index | None) -> pd.Index:
    """One row's label as an index, with the levels' names or the Arrow type that it has lost."""
    index = pd.Index([label])
    if earlier is None or index.nlevels != earlier.nlevels:
        return index
    is_arrow = isinstance(earlier.dtype, pd.ArrowDtype) and type(label) is type(earlier[-1])
    is_alike = getattr(label, "tzinfo", None) == getattr(earlier[-1], "tzinfo", None)
    return (index.astype(earlier.dtype) if is_arrow and is_alike else index).set_names(
        earlier.names
    )


def _with_new_assets(layout: Layout, array: xr.DataArray) -> Layout:
    for dim in layout.feature:
        known, given = layout.labels.indexes.get(dim), array.indexes.get(dim)
        if known is None or given is None or not (added := ~given.isin(known)).any():
            continue
        if len(layout.feature) > 1:
            raise ValueError(
                f"The new returns add {given[added].tolist()[:3]} to {dim!r}. Assets can be added "
                "only where they lie along one dim. Drop those, or call forecast_covariance again."
            )
        index = known.append(given[added].unique())
        labels = layout.labels.drop_vars(layout.names_along((dim,)))
        labels = labels.assign_coords(index_coordinates(index, dim))
        for name in set(layout.names_along((dim,))) - set(labels.variables):
            if name in array.coords:
                parts = [layout.labels[name].variable.drop_encoding(), array[name].variable[added]]
                labels = labels.assign_coords({name: xr.Variable.concat(parts, dim)})
        layout = replace(layout, sizes=layout.sizes | {dim: len(index)}, labels=labels)
    return layout


def _with_new_dates(layout: Layout, array: xr.DataArray) -> xr.Dataset:
    """A coordinate that the new rows lack is dropped, unless it dates or labels them."""
    (dim,), old = layout.sample, layout.labels
    labels = old.drop_vars(layout.names_along((dim,)), errors="ignore")
    if dim in old.indexes:
        index = _continued(old.indexes[dim], array.indexes.get(dim), array.sizes[dim])
        labels = labels.assign_coords(index_coordinates(index, dim))
        labels[dim].attrs.update(old[dim].attrs)
    for name in layout.names_along((dim,)):
        if name in old.variables and name not in labels.variables:
            if name in array.coords:
                parts = [old[name].variable.drop_encoding(), array[name].variable]
                labels = labels.assign_coords({name: xr.Variable.concat(parts, dim)})
            elif name == time_coordinate(layout):
                raise _unlabelled(name, old[name].values[-1])
    return labels


def _continued(index: pd.Index, later: pd.Index | None, count: int) -> pd.Index:
    if later is None:
        if index.dtype.kind not in "iu" or index[-1] - index[0] != len(index) - 1:
            raise _unlabelled(index.name, index[-1])
        later = pd.RangeIndex(index[-1] + 1, index[-1] + 1 + count)
    if getattr(index, "tz", None) and getattr(later, "tz", None):
        later = later.tz_convert(index.tz)
    joined = index.append(later)
    kinds = [(is_dated(side[:1]), holds_dates(side)) for side in (index, later)]
    if kinds[0] != kinds[1] or (joined.dtype == object and index.dtype.kind in "iufM"):
        raise ValueError(
            f"The new rows are labelled like {later[0]!r}, and the earlier ones like "
            f"{index[-1]!r}. Convert them to the same kind, with or without a time zone."
        )
    return joined


def _unlabelled(name: Hashable, last: Any) -> ValueError:
    return ValueError(
        f"The new returns lack {name!r}, which the earlier ones have up to {last}. Pass a "
        "DataFrame or DataArray with their dates."
    )
