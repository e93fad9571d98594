"""Opening whatever was saved."""

import os
from typing import Any

import xarray as xr

from .forecasting import Forecast
from .forecasting.saving import from_dataset
from .results.estimate import CovarianceEstimate
from .results.schema import Record
from .storage.files import load_dataset
from .storage.plain import FORECAST_ATTRIBUTE


# With Any in place of Forecast, code that loads an estimate needs no check of its type.
def load(path: str | os.PathLike[str]) -> CovarianceEstimate | Any:
    """Read an estimate or a forecast that `save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path-like
        A NetCDF file or a Zarr store.

    Returns
    -------
    CovarianceEstimate or Forecast
        Whichever was saved.
    """
    return load_dataset(path, _result)


def _result(dataset: xr.Dataset) -> CovarianceEstimate | Forecast:
    if FORECAST_ATTRIBUTE in dataset.attrs:
        return Forecast(from_dataset(dataset))
    return CovarianceEstimate(Record.from_dataset(dataset))
