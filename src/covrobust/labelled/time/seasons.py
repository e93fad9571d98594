"""Where in the year each sample lies, in any calendar."""

import datetime
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from ..._support import Array
from .dates import TICKS_PER_DAY, Dates

# Samples are monthly or rarer if they are typically this many days apart: a short February.
_MONTHLY_DAYS = 28


@dataclass(frozen=True, eq=False)
class Seasons:
    """Each sample's year, its month counted from 0, and the share of its year that has passed."""

    years: Array
    months: Array
    phases: Array
    is_monthly: bool

    @classmethod
    def of(cls, dates: Dates) -> Self:
        days, day_of = np.unique(dates.days, return_inverse=True)
        parts = _standard(days) if dates.calendar is None else _of_cftime(days, dates.calendar)
        years, months, passed, length = (part[day_of] for part in parts)
        phases = (passed + dates.ticks / TICKS_PER_DAY - dates.days) / length
        is_monthly = days.size < 2 or np.median(np.diff(days)) >= _MONTHLY_DAYS
        return cls(years, months, phases, bool(is_monthly))

    @property
    def repeats(self) -> bool:
        """Whether most of the calendar months that have samples have them in several years."""
        months = np.unique(12 * self.years + self.months) % 12
        return bool(np.mean(np.unique(months, return_counts=True)[1] > 1) > 0.5)


def _standard(days: Array) -> tuple[Array, ...]:
    """Each day's year and month, the days of its year before it, and its year's length."""
    dates = days.astype("M8[D]")
    years = dates.astype("M8[Y]")
    bounds = years, years + np.timedelta64(1, "Y")
    first, following = (year.astype("M8[D]").astype(int) for year in bounds)
    months = (dates.astype("M8[M]") - years).astype(int)
    return years.astype(int), months, days - first, following - first


def _of_cftime(days: Array, calendar: str) -> tuple[Array, ...]:
    """As `_standard`."""
    epoch = xr.date_range("1970-01-01", periods=1, calendar=calendar, use_cftime=True)[0]
    dates = [epoch + datetime.timedelta(days=day) for day in days.tolist()]
    years, months = np.array([(date.year, date.month - 1) for date in dates]).T
    distinct, year_of = np.unique(years, return_inverse=True)
    starts = [epoch.replace(year=year) for year in distinct.tolist()]
    ends = [start.replace(month=12) for start in starts]
    first = np.array([(start - epoch).days for start in starts])[year_of]
    following = np.array([(end - epoch).days + end.daysinmonth for end in ends])[year_of]
    return years, months, days - first, following - first
