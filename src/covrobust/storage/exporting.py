"""Datasets that xarray can write, though their labels are of a kind that NetCDF lacks."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .label_codec import zone_name


class _Exportable(xr.Dataset):
    """Has the user's own labels, and writes their nearest plain ones."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return _with_plain_labels(self).to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return _with_plain_labels(self).to_zarr(*args, **kwargs)


def exportable(dataset: xr.Dataset) -> xr.Dataset:
    """The same Dataset, with a `to_netcdf` and a `to_zarr` that take any of its labels."""
    if all(_plain(dataset, name) is None for name in dataset.coords):
        return dataset
    return _Exportable(dataset.data_vars.variables, dataset.coords, dataset.attrs)


def _with_plain_labels(dataset: xr.Dataset) -> xr.Dataset:
    """A MultiIndex leaves its levels as coordinates."""
    labels = {}
    for name, coordinate in dataset.coords.items():
        if not (name in dataset.dims and isinstance(dataset.indexes.get(name), pd.MultiIndex)):
            plain = _plain(dataset, name)
            labels[name] = coordinate.variable.to_base_variable() if plain is None else plain
    return xr.Dataset(dataset.data_vars.variables, labels, dataset.attrs)


def _plain(dataset: xr.Dataset, name: Any) -> xr.Variable | None:
    """None if xarray can write the coordinate as it is."""
    variable, index = dataset.variables[name], dataset.indexes.get(name)
    needs_copy, attrs = isinstance(index, pd.MultiIndex), dict(variable.attrs)
    if needs_copy and name not in dataset.dims:
        labels = index.get_level_values(name)  # type: ignore[union-attr]
    elif index is not None:
        labels = index
    else:
        labels = variable.to_index() if variable.ndim == 1 else pd.Index(variable.values.ravel())
    if isinstance(labels, pd.CategoricalIndex):
        labels, needs_copy = pd.Index(np.asarray(labels)), True
    if isinstance(labels.dtype, pd.ArrowDtype):
        labels, needs_copy = pd.Index(labels.array.__arrow_array__().to_pandas()), True

    if isinstance(labels, pd.PeriodIndex):
        values, attrs["period"] = labels.to_timestamp().to_numpy(), labels.freqstr
    elif isinstance(labels.dtype, pd.DatetimeTZDtype):
        values, attrs["time_zone"] = labels.tz_convert(None).to_numpy(), str(labels.dtype.tz)
        with contextlib.suppress(ValueError):  # some zones print as code, or as a file's path
            attrs["time_zone"] = zone_name(pd.DatetimeIndex(labels))
    elif labels.inferred_type == "date":
        values = pd.DatetimeIndex(labels).to_numpy()
    elif labels.dtype.kind in "biufmM" or _is_text_or_cftime(labels):
        if not needs_copy and (labels.dtype.kind == "O" or isinstance(labels.dtype, np.dtype)):
            return None
        values = np.asarray(labels)
    else:
        values = np.array(["" if pd.isna(label) is True else str(label) for label in labels])
    return xr.Variable(variable.dims, values.reshape(variable.shape), attrs)


def _is_text_or_cftime(labels: pd.Index) -> bool:
    return all(isinstance(x, str | bytes) or hasattr(x, "calendar") for x in labels)
