"""Where in the year each sample lies, in any calendar."""

import datetime
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from ..._support import Array
from .calendars import epoch_of
from .dates import TICKS_PER_DAY, Dates

# Monthly stamps keep to a few points of the month, give or take a weekend or a time zone. So
# stretches without any stamp, each of at least five days, make up most of the month.
_LEAST_STRETCH, _LEAST_UNSTAMPED = 1 / 6, 0.7
# A few months may have two stamps, as where two records were joined.
_MOST_DOUBLED = 0.1


@dataclass(frozen=True, eq=False)
class Seasons:
    """Each sample's year, its month counted from 0, and its time in years since that year began.

    If each sample `is_monthly`, its month is the one that it stands for, which its stamp may miss.
    """

    years: Array
    months: Array
    phases: Array
    is_monthly: bool

    @classmethod
    def of(cls, dates: Dates) -> Self:
        days, day_of = np.unique(dates.days, return_inverse=True)
        parts = _standard(days) if dates.calendar is None else _of_cftime(days, dates.calendar)
        years, months, into_month, passed, length = parts
        meant = _months_meant(stamped := 12 * years + months, into_month)
        own_years, own_months = np.divmod((stamped if meant is None else meant)[day_of], 12)
        phases = (passed[day_of] + dates.ticks / TICKS_PER_DAY - dates.days) / length[day_of]
        return cls(own_years, own_months, phases + (years[day_of] - own_years), meant is not None)

    @property
    def repeats(self) -> bool:
        """Whether most of the calendar months that have samples have them in several years."""
        months = np.unique(12 * self.years + self.months) % 12
        return bool(np.mean(np.unique(months, return_counts=True)[1] > 1) > 0.5)


def _months_meant(stamped: Array, into_month: Array) -> Array | None:
    """The month that each of some ascending stamps stands for. None unless they are monthly.

    Months are cut at their starts, or else where no stamp falls, whichever spaces the stamps most
    evenly. That keeps 23:00 on 31 March with 1 April, and 1 January apart from 15 January.
    """
    points = np.unique(into_month)
    stretches = np.diff(points, append=points[:1] + 1)
    is_wide = stretches >= _LEAST_STRETCH
    if stretches[is_wide].sum() < _LEAST_UNSTAMPED:
        return None
    cuts = (points + stretches / 2)[is_wide] % 1
    # Stamps in mid-month stay in their month, and those around a month's start go to that month.
    readings = [stamped, *(stamped + (into_month > cut) - int(cut < 1 / 3) for cut in cuts)]
    best = max(readings, key=lambda months: np.bincount(np.diff(months))[1:].max(initial=0))
    return best if np.count_nonzero(np.diff(best) == 0) <= _MOST_DOUBLED * best.size else None


def _standard(days: Array) -> tuple[Array, ...]:
    """Each day's year and month, the share of its month before it, and the days of its year:
    those before it, and all."""
    dates = days.astype("M8[D]")

    def within(unit: Literal["M", "Y"]) -> tuple[Array, Array]:
        own = dates.astype(f"M8[{unit}]")
        first, following = (x.astype("M8[D]") for x in (own, own + np.timedelta64(1, unit)))
        return (dates - first).astype(int), (following - first).astype(int)

    years, months = np.divmod(dates.astype("M8[M]").astype(int), 12)
    return years, months, np.divide(*within("M")), *within("Y")


def _of_cftime(days: Array, calendar: str) -> tuple[Array, ...]:
    """As `_standard`."""
    epoch = epoch_of(calendar)
    dates = [epoch + datetime.timedelta(days=day) for day in days.tolist()]
    years, months = np.array([(date.year, date.month - 1) for date in dates]).T
    into_month = np.array([(date.day - 1) / date.daysinmonth for date in dates])
    distinct, year_of = np.unique(years, return_inverse=True)
    starts = [epoch.replace(year=year) for year in distinct.tolist()]
    ends = [start.replace(month=12) for start in starts]
    first = np.array([(start - epoch).days for start in starts])[year_of]
    following = np.array([(end - epoch).days + end.daysinmonth for end in ends])[year_of]
    years = years + ((years < 0) & (not epoch.has_year_zero))
    return years, months, into_month, days - first, following - first
