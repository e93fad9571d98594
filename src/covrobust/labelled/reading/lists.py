"""Lists as arrays, without losing track of the labels that their entries have."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

LABELLED = (xr.DataArray, xr.Dataset, pd.Series, pd.DataFrame)


def as_array(data: Any) -> np.ndarray:
    """Nested lists as an array, unless that would take labelled arrays by position."""
    entries = data if isinstance(data, list | tuple) else ()
    labelled = [e for e in entries if isinstance(e, LABELLED) and getattr(e, "ndim", None) != 0]
    if labelled and not all(_are_alike(labelled[0], entry) for entry in entries):
        raise ValueError(
            f"The {type(labelled[0]).__name__} objects in a {type(data).__name__} are not matched "
            "by label. Join them first: with xarray.concat or pandas.concat, or as the variables "
            "of one Dataset."
        )
    try:
        return np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"The entries of the {type(data).__name__} differ in length. Give each the same "
            "length, with NaN for what is missing."
        ) from error


def _are_alike(one: Any, other: Any) -> bool:
    """Whether two labelled arrays have the same labels in the same order."""
    if type(one) is not type(other) or isinstance(one, xr.Dataset) or one.shape != other.shape:
        return False
    if not isinstance(one, xr.DataArray):
        return all(a.equals(b) for a, b in zip(one.axes, other.axes, strict=True))
    shared = [name for name in one.coords if one[name].ndim and name in other.coords]
    return one.dims == other.dims and all(one[n].variable.equals(other[n].variable) for n in shared)
