"""Which values the user vouches for, from the labels or the mask given as `trusted`."""

import functools
import operator
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..layout import Layout
from ..matching.alignment import with_labels
from ..matching.labels import UnknownLabels, align_labels, onto_stacked_dims
from ..matching.picking import picked
from ..matching.variables import VARIABLE, fitted_names
from ..time.dates import is_dated, time_coordinate
from .frames import as_pandas, unstacked
from .inputs import unstacked_array, without_kept_dims

_NOT_BOOLEAN = (
    "As a mask, trusted must hold only True and False. Make one by a comparison, such as "
    "flags == 0, or by astype(bool)."
)


def vouched_values(trusted: Any, layout: Layout) -> list[Array | None]:
    """For each member of the batch: a mask of shape (samples, 1) or (samples, features)."""
    if trusted is None:
        return [None] * layout.count(layout.batch)
    mask = _mask(trusted, layout)
    features = layout.feature if set(mask.dims) & set(layout.feature) else ()
    dims = layout.batch + layout.sample + features
    spread = mask.set_dims({dim: layout.sizes[dim] for dim in dims}).values
    shape = layout.count(layout.sample), layout.count(features)
    return [spread[member].reshape(shape) for member in np.ndindex(layout.shape(layout.batch))]


def is_for_all_samples(trusted: Any, layout: Layout) -> bool:
    """Whether `trusted` names whole features, or all values, without a word of the samples."""
    return not set(_mask(trusted, layout).dims) & set(layout.sample)


def _mask(trusted: Any, layout: Layout) -> xr.Variable:
    """Over some of the data's dims, in the order of the data's labels."""
    if isinstance(trusted, xr.Dataset):
        return _of_variables(trusted, layout)
    if isinstance(trusted, Mapping):
        masks = (_of_labels(labels, [name], layout) for name, labels in trusted.items())
        return functools.reduce(operator.and_, masks, xr.Variable((), bool(trusted)))
    given = _native(trusted)
    if isinstance(given, pd.DataFrame) or _is_boolean(given):
        return _matched(_labelled(given, layout), layout)
    if not isinstance(given, list | tuple) and np.ndim(given) > 1:
        raise TypeError(_NOT_BOOLEAN)
    name = getattr(given, "name", None)
    names = [name] if name in layout.names_along(tuple(layout.sizes)) else _sample_names(layout)
    return _of_labels(given, names, layout)


def _native(trusted: Any) -> Any:
    """Another library's table or column as that of pandas, with no labels unless it has dates."""
    if (table := as_pandas(trusted)) is trusted:
        return trusted
    values = table.to_numpy()
    if values.dtype.kind == "f" and np.isin(values[~np.isnan(values)], (0, 1)).all():
        table = table == 1  # Booleans arrive as floats
    return table if table.ndim == 2 or is_dated(table.index) else table.to_numpy()


def _is_boolean(given: Any) -> bool:
    """Gaps may stand among the Booleans, as a shift or a join leaves them."""
    if (dtype := getattr(given, "dtype", None)) is not None and dtype.kind != "O":
        return bool(dtype.kind == "b")
    values = np.asarray(given, dtype=object).ravel()
    return pd.api.types.infer_dtype(values[~pd.isna(values)]) == "boolean"


def _sample_names(layout: Layout) -> list[Hashable]:
    """What bare labels may belong to: the one sample dim, or the samples' dates."""
    names = [layout.sample[0] if len(layout.sample) == 1 else None, time_coordinate(layout)]
    if found := [name for name in dict.fromkeys(names) if name is not None]:
        return found
    raise ValueError(
        f"Cannot tell along which of {layout.sample} trusted runs. Name the dim, as in "
        f"trusted={{{layout.sample[0]!r}: labels}}, or pass a DataArray."
    )


def _of_labels(labels: Any, names: list[Hashable], layout: Layout) -> xr.Variable:
    """By the first of these dims or coordinates that has all the labels."""
    if names[0] not in (known := layout.names_along(tuple(layout.sizes))):
        raise ValueError(
            f"trusted names {names[0]!r}, which is not a dim or coordinate. Choose from {known}."
        )
    if _is_boolean(labels):
        raise TypeError(f"trusted needs labels for {names[0]!r}. Pass a mask by itself instead.")
    if isinstance(labels, slice | str) or not np.iterable(labels):
        labels = [labels.values[()] if isinstance(labels, xr.DataArray) else labels]
    elif isinstance(labels, xr.DataArray):
        labels = labels.variable.to_index() if labels.ndim == 1 else labels.values.ravel()
    elif (
        isinstance(labels, tuple) and getattr(layout.labels.indexes.get(names[0]), "nlevels", 1) > 1
    ):
        labels = [labels]
    labels = list(labels)
    if len(labels) > 2 and all(
        isinstance(x, int | float | np.number) and x in (0, 1) for x in labels
    ):
        raise TypeError(_NOT_BOOLEAN)
    for name in names:
        mask, absent = picked(layout, name, labels)
        if not absent:
            return mask
    raise ValueError(
        f"{len(absent):,} of the labels in trusted match nothing along {name!r}, first "
        f"{absent[0]!r}. Correct or drop them. For another dim's labels, name it, as in "
        f"trusted={{{layout.feature[0]!r}: labels}}."
    )


def _of_variables(masks: xr.Dataset, layout: Layout) -> xr.Variable:
    """Each variable is the mask for the data's variable of that name."""
    names, own = fitted_names(masks, layout), layout.labels.variables.get(VARIABLE)
    others = [name for name in masks.data_vars if name not in names]
    if others and own is not None and len(names) < len(set(own.values.flat)):
        raise ValueError(
            f"trusted has the variable {others[0]!r}, which is not fitted. Correct or drop it."
        )
    found = xr.Variable((), False)
    for name in names:
        if not _is_boolean(masks[name]):
            raise TypeError(_NOT_BOOLEAN)
        mask = _matched(masks[name], layout)
        found = found | (mask if own is None else mask & (own.to_base_variable() == name))
    return found


def _labelled(mask: Any, layout: Layout) -> xr.DataArray:
    if isinstance(mask, xr.DataArray):
        is_long = mask.ndim == 1 and mask.dims[0] not in layout.sizes
        return unstacked_array(mask) if is_long else mask
    if not isinstance(mask, pd.Series | pd.DataFrame):
        return _from_plain(np.ma.filled(np.asanyarray(mask), False), layout)
    if mask.ndim == 2 and not all(_is_boolean(c) or c.isna().all() for _, c in mask.items()):
        raise TypeError(_NOT_BOOLEAN)
    mask = mask.astype(object).where(mask.notna(), False) if mask.isna().any(axis=None) else mask
    mask, index = mask.astype(bool), mask.index
    if mask.ndim == 1 and index.nlevels == 1:
        dim = _dim_of(index, layout)
        return xr.DataArray(mask.to_numpy(), {dim: index.rename(dim)}, (dim,))
    if mask.ndim == 1 and set(index.names) <= set(layout.names_along(tuple(layout.sizes))):
        return xr.DataArray.from_series(mask)
    if mask.ndim == 1 and index.equals(layout.labels.indexes.get(layout.sample[0])):
        return xr.DataArray(mask.to_numpy(), dims=layout.sample[:1])
    if mask.ndim == 1 and is_dated(index):  # a long table, in which no date need repeat
        names = [_sample_names(layout)[-1] if is_dated(x) else x.name for x in index.levels]
        mask = unstacked(mask.rename_axis(names), str(_sample_names(layout)[-1]), absent=False)
    array = with_labels(mask.astype(float), layout, fill=0.0)
    if (rows := array.dims[0]) in layout.names_along(tuple(layout.sizes)) or array.ndim == 1:
        dim = rows
    else:
        dim = _sample_names(layout)[-1 if is_dated(array.get_index(rows)) else 0]
    array = array.rename({rows: dim}) if dim != rows else array
    # A table that merely counts its rows says nothing of dates.
    counts = isinstance(index, pd.RangeIndex) and dim == time_coordinate(layout)
    return array.drop_vars([dim]) if counts else array


def _dim_of(index: pd.Index, layout: Layout) -> Hashable:
    """The dim or coordinate of the data that a Series' index stands for."""
    if index.name in layout.names_along(tuple(layout.sizes)):
        return index.name
    if is_dated(index):
        return _sample_names(layout)[-1]
    own = {dim: layout.labels.indexes.get(dim, pd.RangeIndex(n)) for dim, n in layout.sizes.items()}
    dims = [dim for dim in own if own[dim].equals(index)]
    dims = dims or [dim for dim in own if index.isin(own[dim]).any()]
    if len(dims) != 1:
        raise ValueError(
            f"Cannot tell along which of {tuple(own)} trusted runs. Give it the data's labels, and "
            "name its index after that dim."
        )
    return dims[0]


def _from_plain(array: Array, layout: Layout) -> xr.DataArray:
    """An array's axes are told by their lengths, where that leaves no doubt."""
    dims = tuple(layout.sizes)
    if array.ndim == len(dims):
        pairs = zip(array.shape, layout.shape(dims), strict=True)
        fitting = {dims} if all(size in (1, whole) for size, whole in pairs) else set()
    else:
        parts = [(), layout.sample, layout.feature, layout.batch + layout.sample]
        parts += [layout.sample + layout.feature]
        groups = (tuple(dim for dim in dims if dim in part) for part in parts)
        fitting = {group for group in groups if layout.shape(group) == array.shape}
    if len(fitting) != 1:
        cause = f"could run along any of {sorted(fitting)}" if fitting else "does not fit"
        raise ValueError(
            f"trusted is a mask of the shape {array.shape}, which {cause} in data of the sizes "
            f"{layout.sizes}. Give it the data's shape, or pass a DataArray to match by label."
        )
    return xr.DataArray(array, dims=fitting.pop())


def _matched(mask: xr.DataArray, layout: Layout) -> xr.Variable:
    """Along each dim, a mask may hold more labels than the data or fewer, which are not trusted.

    If it does both, its labels are probably wrong, so it must mark none of the extra ones.
    """
    mask = without_kept_dims(mask).compute()
    mask = mask if mask.dtype == bool else mask.fillna(False).astype(bool)
    labels = layout.labels
    for dim in mask.dims:
        if dim in layout.sizes:
            continue
        if dim not in labels.coords or labels[dim].ndim != 1:
            raise ValueError(
                f"trusted may run only along the data's dims {tuple(layout.sizes)}, but has the "
                f"dim {dim!r}. Rename it, or reduce over it."
            )
        labels = labels if dim in labels.xindexes else labels.set_xindex([dim])
        mask = mask.assign_coords({dim: mask[dim]})  # positions, if it has no labels
    try:
        stacked = replace(layout, labels=labels)
        if (spread := onto_stacked_dims(mask, stacked, elsewhere=0.0)).isnull().any():
            spread = onto_stacked_dims(mask, stacked, elsewhere=0.0, fill=0.0)
        for group in (layout.feature, *((dim,) for dim in layout.sample + layout.batch)):
            along = replace(layout, feature=group, batch=())
            try:
                spread = align_labels(spread, along)
            except ValueError:
                spread = align_labels(spread, along, fill=False)
    except UnknownLabels as error:
        raise ValueError(
            f"trusted marks labels that the data lacks, first {error.first}. Correct or drop them."
        ) from error
    except ValueError as error:
        raise ValueError(f"trusted does not match the data. {error}") from error
    return spread.variable.astype(bool, copy=False)
