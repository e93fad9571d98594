"""Turning whatever the user passes into one numeric DataArray with known sample dims."""

import datetime
import numbers
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Dims = str | Iterable[str] | None

_HELPER_ATTRIBUTES = (
    "bounds",
    "climatology",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
)
_REAL_KINDS = "biuf"


def as_names(dims: Dims) -> tuple[str, ...]:
    if dims is None:
        return ()
    return tuple(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else (dims,)


def read_input(
    data: Any, dim: Dims, batch_dims: tuple[str, ...]
) -> tuple[xr.DataArray, tuple[str, ...], tuple[str, ...]]:
    """The data, its sample dims, and the names of a Dataset's variables that were skipped."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        data = (
            from_frame(pd.DataFrame(data))
            if isinstance(data, pd.DataFrame | pd.Series)
            else _from_array(data)
        )
        dim = str(data.dims[0]) if dim is None else dim
    sample_dims = _find_sample_dims(data, dim, batch_dims)
    skipped: tuple[str, ...] = ()
    if isinstance(data, xr.Dataset):
        data, skipped = stack_variables(data, sample_dims, batch_dims)
    return numeric(data), sample_dims, skipped


def _from_array(data: Any) -> xr.DataArray:
    array = data if hasattr(data, "__array_function__") else np.asarray(data)
    if array.ndim not in (1, 2):
        raise ValueError(
            "data must be a DataArray, Dataset, DataFrame or 2-D array whose rows are samples, not "
            f"a {type(data).__name__} with {array.ndim} dimensions. To name more dims, wrap it in "
            "xarray.DataArray(data, dims=...)."
        )
    return xr.DataArray(array, dims=("sample", "feature")[: array.ndim])


def from_frame(frame: pd.DataFrame, column_dim: str | None = None) -> xr.DataArray:
    """Rows and columns become dims, named after their indexes where those have names."""
    for label, dtype in frame.dtypes.items():
        if dtype.kind not in _REAL_KINDS:
            _check_numbers(frame[[label]].to_numpy(object), f"Column {label!r} ({dtype})")
    row_dim = _index_name(frame.index, "time" if _is_date_like(frame.index) else "sample")
    column_dim = column_dim or _index_name(frame.columns, "feature")
    if row_dim == column_dim:
        raise ValueError(f"The index and the columns are both named {row_dim!r}. Rename one.")
    if any(dtype.kind == "O" for dtype in frame.dtypes):
        frame = frame.astype(object).where(frame.notna(), np.nan)
    array = xr.DataArray(frame.to_numpy(dtype=float, na_value=np.nan), dims=(row_dim, column_dim))
    for name, index in ((row_dim, frame.index), (column_dim, frame.columns)):
        array = array.assign_coords(index_coordinates(index, name))
    return array


def index_coordinates(index: pd.Index, dim: str) -> xr.Coordinates:
    if not isinstance(index, pd.MultiIndex):
        return xr.Coordinates({dim: index.rename(dim)})
    names = [
        f"{dim}_level_{k}" if name in (None, dim) else str(name)
        for k, name in enumerate(index.names)
    ]
    return xr.Coordinates.from_pandas_multiindex(index.set_names(names), dim)


def _index_name(index: pd.Index, default: str) -> str:
    return default if index.name is None else str(index.name)


def _is_date_like(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex):
        return True
    return len(index) > 0 and isinstance(index[0], datetime.date)


def _check_numbers(values: np.ndarray, subject: str) -> None:
    for value in values.flat:
        real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
        if not (real or value is None or value is pd.NA):
            raise TypeError(
                f"{subject} must hold real numbers, but holds {value!r}. Drop it, convert it, or "
                "split complex values into real and imaginary parts. Dates belong in the index."
            )


def numeric(array: xr.DataArray) -> xr.DataArray:
    """The array with a real NumPy dtype. It is converted to float64 later, block by block."""
    if isinstance(array.dtype, np.dtype) and array.dtype.kind in _REAL_KINDS:
        return array
    subject = "The data" if array.name is None else f"The variable {array.name!r}"
    if array.dtype.kind not in _REAL_KINDS + "O":
        raise TypeError(
            f"{subject} must hold real numbers, but its dtype is {array.dtype}. Convert text with "
            "astype(float), and split complex values into real and imaginary parts."
        )
    values = np.asarray(array.values, dtype=object)
    _check_numbers(values, subject)
    return array.copy(data=np.where(pd.isna(values), np.nan, values).astype(float))


def _find_sample_dims(
    data: xr.DataArray | xr.Dataset, dim: Dims, batch_dims: tuple[str, ...]
) -> tuple[str, ...]:
    known = list(data.dims)
    if not all(isinstance(name, str) for name in known) or len(set(known)) < len(known):
        raise ValueError(f"The data's dims must be distinct strings, not {known}. Rename them.")
    if dim is None:
        free = [str(name) for name in known if name not in batch_dims]
        dated = [
            name for name in free if name in data.indexes and _is_date_like(data.indexes[name])
        ]
        if "time" not in free and len(dated) != 1:
            cause = f"{dated} all hold dates" if dated else "none is named 'time' or holds dates"
            raise ValueError(
                f"Cannot tell which of the dims {free} runs over samples: {cause}. Pass dim=."
            )
        dim = "time" if "time" in free else dated[0]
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


def stack_variables(
    dataset: xr.Dataset, sample_dims: tuple[str, ...], batch_dims: tuple[str, ...]
) -> tuple[xr.DataArray, tuple[str, ...]]:
    """One array of the variables that hold data, and the names of the others.

    Variables on one grid get a dim "variable". Otherwise all are flattened into a dim "feature".
    """
    helpers, shared = _helper_names(dataset), (*batch_dims, *sample_dims)
    used = [
        name
        for name, variable in dataset.data_vars.items()
        if name not in helpers
        and set(sample_dims) <= set(variable.dims)
        and _holds_numbers(variable)
    ]
    skipped = tuple(str(name) for name in dataset.data_vars if name not in used)
    if not used:
        raise ValueError(
            f"The Dataset has no numeric variable along {sample_dims}; it holds {skipped}. "
            "Pass the variable to use, or another dim."
        )
    arrays = {name: numeric(dataset[name]) for name in used}
    if len(used) == 1:
        return arrays[used[0]], skipped
    for name, array in arrays.items():
        if absent := [dim for dim in batch_dims if dim not in array.dims]:
            raise ValueError(
                f"The variable {name!r} lacks the batch dim {absent[0]!r}. Drop it or broadcast it."
            )
    chosen = dataset[used].assign(arrays)
    same_grid = len({frozenset(array.dims) for array in arrays.values()}) == 1
    if taken := [
        n
        for n in ("variable", "feature")[: 2 - same_grid]
        if n in chosen.coords or n in chosen.dims
    ]:
        raise ValueError(f"Stacking the variables needs the name {taken[0]!r}. Rename yours.")
    if same_grid:
        stacked = chosen.to_dataarray()
    else:
        stacked = chosen.to_stacked_array("feature", shared)
        levels = stacked.indexes["feature"].to_frame(index=False).infer_objects()
        stacked = stacked.drop_vars(["feature", *levels.columns])
        stacked = stacked.assign_coords(
            index_coordinates(pd.MultiIndex.from_frame(levels), "feature")
        )
    units = {str(array.attrs.get("units", "")) for array in arrays.values()}
    stacked.name = None
    stacked.attrs = {"units": units.pop()} if len(units) == 1 and "" not in units else {}
    return stacked, skipped


def _holds_numbers(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable[(0,) * variable.ndim].values.item(), numbers.Number | None)
    return variable.dtype.kind in _REAL_KINDS + "c"
