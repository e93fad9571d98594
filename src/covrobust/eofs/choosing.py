"""The arguments that choose modes, and PCs that the user gives."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, is_number
from ..labelled.reading.frames import from_frame, from_series
from ..labelled.reading.inputs import numeric
from ..labelled.reading.quantities import dequantified


def checked_n_modes(n_modes: Any) -> float:
    if is_number(n_modes) and isinstance(n_modes, numbers.Integral) and int(n_modes) >= 1:
        return int(n_modes)
    if is_number(n_modes) and 0 < n_modes < 1:
        return float(n_modes)
    raise ValueError(
        "n_modes must be an integer of at least 1, or a share of the variance between 0 and 1, "
        f"not {n_modes!r}."
    )


def positions_of(modes: Any, count: int, name: str = "modes") -> Array:
    """One mode, several or a slice, as distinct positions among `count`."""
    if isinstance(modes, slice):
        return np.arange(count)[modes]
    chosen = np.atleast_1d(modes)
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be whole numbers that count from 0, not {modes!r}.")
    if (outside := chosen[(chosen < -count) | (chosen >= count)]).size:
        raise ValueError(f"There is no mode {outside[0]}: there are {count}, counted from 0.")
    chosen = np.arange(count)[chosen.astype(int)]
    if np.unique(chosen).size < chosen.size:
        raise ValueError(f"{name} name a mode twice: {chosen.tolist()}. Name each once.")
    return chosen


def given_pcs(
    pcs: Any, chosen: Array | None, count: int, units: str | None
) -> tuple[xr.DataArray, Array]:
    """The PCs of the `chosen` modes, and those modes. None chooses all that the PCs hold."""
    array = numeric(dequantified(_with_mode_dim(pcs), units))
    size = array.sizes["mode"]
    if "mode" in array.coords:
        held = positions_of(array["mode"].values, count, "The labels of the PCs' modes")
    elif size == count:
        held = np.arange(count)
    elif chosen is not None and size == chosen.size:
        held = chosen
    else:
        raise ValueError(
            f"pcs holds {size} of the {count} modes, and does not say which. Name them, as in "
            f"modes={list(range(min(size, count)))}, or pass all."
        )
    chosen = held if chosen is None else chosen
    if (lacking := np.setdiff1d(chosen, held)).size:
        raise ValueError(f"pcs holds the modes {held.tolist()}, and lacks mode {lacking[0]}.")
    array = array.drop_vars(["mode", "set_aside"], errors="ignore")
    return array.isel(mode=pd.Index(held).get_indexer(chosen)), chosen


def _with_mode_dim(pcs: Any) -> xr.DataArray:
    if isinstance(pcs, pd.DataFrame | pd.Series):
        array = from_frame(pcs, "mode") if pcs.ndim == 2 else from_series(pcs, "mode")
        # pandas numbers whatever has no labels, which does not say that these are the first modes.
        return array.drop_vars("mode") if isinstance(pcs.axes[-1], pd.RangeIndex) else array
    if isinstance(pcs, xr.DataArray):
        return pcs if "mode" in pcs.dims else pcs.expand_dims("mode")
    if np.ndim(pcs) not in (1, 2):
        raise ValueError(
            "Unlabelled pcs must be one value for each mode, or samples × modes, not of shape "
            f'{np.shape(pcs)}. For other shapes, pass a DataArray with the dim "mode".'
        )
    return xr.DataArray(pcs, dims=("sample", "mode")[-np.ndim(pcs) :])
