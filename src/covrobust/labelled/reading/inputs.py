"""Turning whatever the user passes into one numeric DataArray with known sample dims."""

import numbers
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..time.dates import holds_dates, is_dated
from .frames import (
    REAL_KINDS,
    as_pandas,
    check_numbers,
    from_frame,
    index_coordinates,
    unstacked,
)
from .lists import as_array
from .misread import check_samples
from .quantities import dequantified, describe_units, units_of

Dims = str | Iterable[str] | None

_HELPER_ATTRIBUTES = (
    "bounds",
    "climatology",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
)


def as_names(dims: Dims) -> tuple[str, ...]:
    if dims is None:
        return ()
    return tuple(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else (dims,)


def read_input(
    data: Any, dim: Dims, batch_dims: tuple[str, ...]
) -> tuple[xr.DataArray, tuple[str, ...], tuple[str, ...]]:
    """The data, its sample dims, and the names of a Dataset's variables that were skipped."""
    named = dim if isinstance(dim, str) else None
    data = as_pandas(data, named)
    if isinstance(data, xr.DataArray) and data.ndim == 1 and dim is None:
        data = unstacked_array(data)
    if isinstance(data, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(unstacked(data, named))
        data = from_frame(frame)
        check_samples(frame, data.values)
        dim = str(data.dims[0]) if dim is None else dim
    elif not isinstance(data, xr.DataArray | xr.Dataset):
        data = _from_array(data)
        dim = str(data.dims[0]) if dim is None else dim
    sample_dims = find_sample_dims(data, dim, batch_dims)
    skipped: tuple[str, ...] = ()
    if isinstance(data, xr.Dataset):
        data, skipped = _stack_variables(data, sample_dims, batch_dims)
    return numeric(data), sample_dims, skipped


def unstacked_array(array: xr.DataArray) -> xr.DataArray:
    """A DataArray whose one dim stacks time with the features, with those as dims again."""
    index = array.indexes.get(array.dims[0])
    stacks_time = isinstance(index, pd.MultiIndex) and ("time" in index.names or is_dated(index))
    return array.unstack() if stacks_time and array.dims != ("time",) else array


def _from_array(data: Any) -> xr.DataArray:
    array = data if hasattr(data, "__array_function__") else as_array(data)
    if array.ndim not in (1, 2):
        raise ValueError(
            "data must be a DataArray, Dataset, DataFrame or 2-D array whose rows are samples, not "
            f"a {type(data).__name__} with {array.ndim} dimensions. To name more dims, wrap it in "
            "xarray.DataArray(data, dims=...). Several variables go into one Dataset."
        )
    return xr.DataArray(array, dims=("sample", "feature")[: array.ndim])


def numeric(array: xr.DataArray) -> xr.DataArray:
    """The array with a real NumPy dtype. It is converted to float64 later, block by block."""
    array = dequantified(array)
    if isinstance(array.dtype, np.dtype) and array.dtype.kind in REAL_KINDS:
        return _with_plain_gaps(array) if array.dtype.kind == "f" else array
    subject = "The data" if array.name is None else f"The variable {array.name!r}"
    if array.dtype.kind not in REAL_KINDS + "O":
        raise TypeError(
            f"{subject} must hold real numbers, but its dtype is {array.dtype}. Convert text with "
            "astype(float), and split complex values into real and imaginary parts."
        )
    values = np.asarray(array.values, dtype=object)
    check_numbers(values, subject)
    return array.copy(data=np.where(pd.isna(values), np.nan, values).astype(float))


def _with_plain_gaps(array: xr.DataArray) -> xr.DataArray:
    """R's NA is a signalling NaN, on which arithmetic warns and np.fmin forgets its minimum."""
    if array.chunks is not None:
        return array.copy(data=array.data.map_blocks(_quieted, meta=array.data._meta))
    values = array.values
    return array if (quiet := _quieted(values)) is values else array.copy(deep=False, data=quiet)


def _quieted(values: Any) -> Any:
    try:
        with np.errstate(invalid="raise", over="ignore"):
            np.add.reduce(values, axis=None)  # the quickest way to meet every value
    except FloatingPointError:
        values = values.copy()
        values[np.isnan(values)] = np.nan
    return values


def without_kept_dims(array: xr.DataArray) -> xr.DataArray:
    """Drop the unlabelled dims of length 1, as ``keepdims=True`` leaves them, so they broadcast."""
    kept = [dim for dim, size in array.sizes.items() if size == 1 and dim not in array.indexes]
    return array.squeeze(kept, drop=True)


def find_sample_dims(
    data: xr.DataArray | xr.Dataset, dim: Dims, batch_dims: tuple[str, ...]
) -> tuple[str, ...]:
    known = list(data.dims)
    if not all(isinstance(name, str) for name in known) or len(set(known)) < len(known):
        raise ValueError(f"The data's dims must be distinct strings, not {known}. Rename them.")
    free = [str(name) for name in known if name not in batch_dims]
    if dim is None and "time" in free:
        dim = "time"
    elif dim is None or (isinstance(dim, str) and dim == "time" and "time" not in known):
        indexes = {name: data.indexes[name] for name in free if name in data.indexes}
        dated = [name for name, index in indexes.items() if holds_dates(index)] or [
            name for name, index in indexes.items() if is_dated(index)
        ]
        if len(dated) == 1:
            dim = dated[0]
        elif dim is None:
            cause = f"{dated} all hold dates" if dated else "none is named 'time' or holds dates"
            raise ValueError(
                f"Cannot tell which of the dims {free} runs over samples: {cause}. Pass dim=."
            )
    sample_dims = as_names(dim)
    for argument, names in (("dim", sample_dims), ("batch_dims", batch_dims)):
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"{argument}={unknown[0]!r} is not a dim of the data. Choose from {known}."
            )
    if not sample_dims or len({*sample_dims, *batch_dims}) < len(sample_dims + batch_dims):
        raise ValueError(
            f"dim must name at least one dim, and no dim may be named twice in dim={sample_dims} "
            f"and batch_dims={batch_dims}."
        )
    return sample_dims


def _helper_names(dataset: xr.Dataset) -> set[Hashable]:
    names: set[Hashable] = {name for name in dataset if re.search("_(bnds|bounds)$", str(name))}
    for variable in dataset.variables.values():
        for key in _HELPER_ATTRIBUTES:
            names.update(str(variable.attrs.get(key, variable.encoding.get(key, ""))).split())
    return names


def data_variables(dataset: xr.Dataset, dims: Iterable[Hashable]) -> list[Hashable]:
    """The numeric variables that have all of `dims`, other than bounds and such helpers."""
    helpers = _helper_names(dataset)
    return [
        name
        for name, variable in dataset.data_vars.items()
        if name not in helpers and set(dims) <= set(variable.dims) and _holds_numbers(variable)
    ]


def used_variables(
    dataset: xr.Dataset, sample_dims: tuple[str, ...]
) -> tuple[list[Hashable], tuple[str, ...]]:
    """The `data_variables`, of which there must be one, and the names of the others."""
    used = data_variables(dataset, sample_dims)
    skipped = tuple(str(name) for name in dataset.data_vars if name not in used)
    if not used:
        raise ValueError(
            f"The Dataset has no numeric variable along {sample_dims}; it holds "
            f"{', '.join(skipped) or 'none'}. Pass the variable to use, or another dim."
        )
    return used, skipped


def skipped_note(opening: str, skipped: Iterable[str]) -> str:
    return (
        f"{opening} {', '.join(skipped)}, which are bounds or other helpers, are not numeric, or "
        "lack the sample dims. Select the variables to use to silence this."
    )


def _stack_variables(
    dataset: xr.Dataset, sample_dims: tuple[str, ...], batch_dims: tuple[str, ...]
) -> tuple[xr.DataArray, tuple[str, ...]]:
    """One array of the variables that hold data, and the names of the others.

    Variables on one grid get a dim "variable". Otherwise all are flattened into a dim "feature".
    """
    (used, skipped), shared = used_variables(dataset, sample_dims), (*batch_dims, *sample_dims)
    arrays = {name: numeric(dataset[name]) for name in used}
    if len(used) == 1:
        return arrays[used[0]], skipped
    for name, array in arrays.items():
        if absent := [dim for dim in batch_dims if dim not in array.dims]:
            raise ValueError(
                f"The variable {name!r} lacks the batch dim {absent[0]!r}. Drop it or broadcast it."
            )
    chosen = dataset[used].assign({name: array.variable for name, array in arrays.items()})
    same_grid = len({frozenset(array.dims) for array in arrays.values()}) == 1
    needed = ("variable",) if same_grid else ("variable", "feature")
    if taken := [name for name in needed if name in chosen.coords or name in chosen.dims]:
        raise ValueError(f"Stacking the variables needs the name {taken[0]!r}. Rename yours.")
    stacked = chosen.to_dataarray() if same_grid else flattened(chosen, shared)
    stacked["variable"].attrs.update(describe_units(dataset[used]))
    first, *others = (units_of(array) for array in arrays.values())
    stacked.name = None
    stacked.attrs = first if all(units == first for units in others) else {}
    return stacked, skipped


def flattened(
    dataset: xr.Dataset, shared: tuple[str, ...], dims: tuple[str, ...] = ()
) -> xr.DataArray:
    """Variables on different grids along one dim. A grid's coordinates are NaN off that grid.

    The dim's index has a level for each of `dims` too, even if no variable here has that dim.
    """
    partial = {
        name: coordinate.variable
        for name, coordinate in dataset.coords.items()
        if name not in dataset.xindexes
        and any(name not in array.coords for array in dataset.data_vars.values())
    }
    stacked = dataset.drop_vars(partial).to_stacked_array("feature", shared)
    levels = stacked.indexes["feature"].to_frame(index=False).infer_objects()
    stacked = stacked.drop_vars(["feature", *levels.columns])
    levels = levels.assign(**{dim: np.nan for dim in dims if dim not in levels})
    stacked = stacked.assign_coords(index_coordinates(pd.MultiIndex.from_frame(levels), "feature"))
    for level in set(levels.columns) & set(dataset.coords):
        stacked[level].attrs.update(dataset[level].attrs)
    for name, variable in partial.items():
        if set(variable.dims) <= set(levels.columns):
            at = np.array([dataset.get_index(d).get_indexer(levels[d]) for d in variable.dims])
            values = xr.Variable("feature", variable.values[tuple(at)], variable.attrs)
            stacked = stacked.assign_coords({name: values.where((at >= 0).all(axis=0))})
    return stacked


def _holds_numbers(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable[(0,) * variable.ndim].values.item(), numbers.Number | None)
    return variable.dtype.kind in REAL_KINDS + "c"
