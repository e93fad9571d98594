"""Opening whatever was saved."""

import os
from typing import Any

import xarray as xr

from .eofs import EOFs, saving
from .forecasting import Forecast
from .forecasting.saving import from_dataset
from .result import CovarianceEstimate
from .results.schema import Record
from .storage.files import load_dataset
from .storage.plain import EOFS_ATTRIBUTE, FORECAST_ATTRIBUTE


# With Any in place of the others, code that loads an estimate needs no check of its type.
def load(path: str | os.PathLike[str]) -> CovarianceEstimate | Any:
    """Read an estimate, EOFs or a forecast that `save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path-like
        A NetCDF file or a Zarr store.

    Returns
    -------
    CovarianceEstimate, EOFs or Forecast
        Whichever was saved.
    """
    return load_dataset(path, _result)


def _result(dataset: xr.Dataset) -> CovarianceEstimate | EOFs | Forecast:
    if EOFS_ATTRIBUTE in dataset.attrs:
        return EOFs(*saving.from_dataset(dataset))
    if FORECAST_ATTRIBUTE in dataset.attrs:
        return Forecast(from_dataset(dataset))
    return CovarianceEstimate(Record.from_dataset(dataset))
