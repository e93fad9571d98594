"""Spans that follow the calendar and so vary in length, such as "12ME" or "W-FRI"."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array, check_integer
from .dates import Dates, read_dates

# pandas writes its calendar frequencies in capitals, and clock times in small letters.
_FREQUENCY = re.compile(r"(\d*)((?:[BCWMQY]|SM)[A-Z]*(?:-\w+)?)")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}
# Enough to reach the next date of any frequency, a business year's end included.
_LONGEST_PERIOD = 372
# The start of a window that reaches back beyond the first sample's period.
_LONG_AGO = -(2**60)


def calendar_period(
    name: str, value: Any, dates: Dates, reach_back: int = 0
) -> tuple[Array, int] | None:
    """For a frequency, the days that end its periods, and its multiple. Otherwise None.

    The days run from `reach_back` days before the first sample until past the last.
    """
    is_offset = isinstance(value, pd.offsets.BaseOffset)
    if (parts := _FREQUENCY.fullmatch(value.freqstr if is_offset else str(value))) is None:
        return None
    multiple = int(parts[1] or 1)
    check_integer(f"The multiple in {name}={value!r}", multiple, 1)
    unit = re.sub(r"^[MQY](?=-|$)", r"\g<0>E", parts[2])  # "M" is pandas's older name for "ME"
    try:
        # An offset object may hold more than its name says, such as holidays.
        frequency = value.base if is_offset and not dates.calendar else unit
        return _days_of(frequency, dates, reach_back), multiple
    except ValueError as error:
        raise ValueError(
            f"{name}={value!r} is not a frequency of the {dates.calendar or 'standard'} calendar. "
            'Use a number of samples, a duration such as "7D", or "ME", "QE" or "YE" for the ends '
            "of months, quarters or years."
        ) from error


def days_before(window: Any, dates: Dates) -> Array | None:
    """The last day before the window that ends on each date. None unless it follows a calendar."""
    offset = window
    # As a length, "1Y" is the year up to the date. "1YE" is the calendar year so far.
    if isinstance(window, str) and (parts := re.fullmatch(r"(\d+)([MQY])", window)):
        offset = pd.DateOffset(months=int(parts[1]) * _MONTHS_IN[parts[2]])
    if type(offset) is pd.DateOffset and set(offset.kwds) <= {"years", "months", "weeks", "days"}:
        if dates.calendar is not None:
            raise ValueError(
                f"window={window!r} counts in the standard calendar, and these dates are cftime. "
                'Give the months as in "12ME".'
            )
        before = read_dates(pd.DatetimeIndex(dates.days.astype("M8[D]")) - offset).days
        return before if (before < dates.days).all() else None
    if (period := calendar_period("window", window, dates, _LONGEST_PERIOD)) is None:
        return None
    ends, multiple = period
    places = np.searchsorted(ends, dates.days)
    # Periods wholly before the first sample's hold no data, so they fill no window.
    return np.where(
        places - multiple >= places[0] - 1, ends[(places - multiple).clip(0)], _LONG_AGO
    )


def epoch_of(calendar: str) -> Any:
    """The start of 1970 as a cftime date, from which `Dates` count."""
    # xarray does not know atomic time, whose days are the Gregorian ones.
    known = "proleptic_gregorian" if calendar == "tai" else calendar
    return xr.date_range("1970-01-01", periods=1, calendar=known, use_cftime=True)[0]


def _days_of(frequency: Any, dates: Dates, reach_back: int) -> Array:
    span = (int(dates.days.min()) - reach_back, int(dates.days.max()) + _LONGEST_PERIOD)
    if dates.calendar is None:
        first, last = (np.datetime64(day, "D") for day in span)
        return read_dates(pd.date_range(first, last, freq=frequency, unit="s")).days
    epoch = epoch_of(dates.calendar)
    first, last = (epoch + datetime.timedelta(days=day) for day in span)
    found = xr.date_range(first, last, freq=frequency, calendar=epoch.calendar, use_cftime=True)
    return read_dates(found).days
