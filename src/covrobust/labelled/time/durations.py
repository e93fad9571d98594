"""How long a duration is, in whichever form it is given."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..reading.quantities import is_quantity


def plain_span(name: str, value: Any) -> Any:
    """The argument `name` out of any 0-d array. A quantity becomes a timedelta, or a number."""
    if isinstance(value, xr.DataArray) and not value.ndim:
        value = value.data
    if is_quantity(value):
        if value.dimensionless:
            return np.asarray(value.to("dimensionless").magnitude)[()]
        try:
            return datetime.timedelta(seconds=float(value.to("second").magnitude))
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(
                f"{name} must be a number of samples or a length of time, not {value}."
            ) from error
    return np.asarray(value)[()] if getattr(value, "ndim", None) == 0 else value


def fixed_seconds(value: Any) -> float:
    """The length of a duration such as "90D" or a timedelta. 0 if `value` is no such thing."""
    if isinstance(value, pd.offsets.BaseOffset):
        value = value.freqstr if value.n != 1 else f"1{value.freqstr}"
    # pandas would take a number without a unit as nanoseconds.
    has_unit = isinstance(value, str) and bool(re.search(r"[A-Za-z:]", value))
    if isinstance(value, np.timedelta64):
        has_unit = np.datetime_data(value.dtype)[0] != "generic"
    try:
        if isinstance(value, datetime.timedelta):
            return value.total_seconds()
        if has_unit and not re.search(r"\d\s*MS?(?![A-Za-z])", str(value)):  # these are months
            return float(pd.Timedelta(value).total_seconds())
    except (ValueError, OverflowError, NotImplementedError):
        pass
    return 0.0


def duration_seconds(name: str, value: Any, times: Array | None = None) -> float:
    """The length of the argument `name`, for samples at these `times` in seconds."""
    months = "give them in days" if name.endswith("halflife") else 'write them as "3ME" or "12ME"'
    if not (seconds := fixed_seconds(value)) > 0:
        raise ValueError(
            f'{name} must be a number of samples, or a positive duration such as "90D" or a '
            f"timedelta, not {value!r}. Months and years vary in length, so {months}."
        )
    if times is not None and isinstance(value, str) and re.fullmatch(r"[\d.\s]+m[sS]?\s*", value):
        gaps = np.diff(np.unique(times))
        # No one means a span that is only a fraction of the time from one sample to the next.
        if gaps.size and 2 * seconds <= gaps.min():
            raise ValueError(
                f'{name}={value!r} is shorter than the time between any two samples, since "m" '
                f'stands for minutes and "ms" for milliseconds. If you mean months, {months}.'
            )
    return seconds
