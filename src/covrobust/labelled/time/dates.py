"""When each sample was taken, whatever kind of date labels it."""

import datetime
import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..layout import Layout
from .text_dates import looks_like_dates, months_named, readings

# Instants are whole microseconds, which compare exactly and span any model run.
TICKS_PER_SECOND = 10**6
SECONDS_PER_DAY = 86_400
TICKS_PER_DAY = SECONDS_PER_DAY * TICKS_PER_SECOND


class UnreadableDates(ValueError):
    """Labels that are meant as dates, but do not give each sample one time."""


@dataclass(frozen=True, eq=False)
class Dates:
    """Instants in ticks, and local days, since 1970. `calendar` is None unless they are cftime."""

    ticks: Array
    days: Array
    calendar: str | None = None


# Reading cftime takes a microsecond a date, and each member and each stage of a fit may ask again.
_dates_read: weakref.WeakKeyDictionary[Layout, Dates] = weakref.WeakKeyDictionary()


def holds_dates(index: pd.Index) -> bool:
    """Whether the labels are dates of any kind but text."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.dtype.kind == "M":
        return True
    return len(index) > 0 and (isinstance(index[0], datetime.date) or _is_cftime(index[0]))


def is_dated(index: pd.Index) -> bool:
    """Whether the labels, or one of their levels, are dates or text that looks like dates."""
    if isinstance(index, pd.MultiIndex):
        return any(map(is_dated, index.levels))
    return holds_dates(index) or looks_like_dates(index)


def _is_cftime(label: Any) -> bool:
    return type(label).__module__.startswith("cftime")


def read_dates(index: pd.Index) -> Dates:
    """The dates in a flat index that `is_dated`."""
    name = "The sample labels" if index.name is None else f"The labels of {index.name!r}"
    if index.hasnans:
        raise UnreadableDates(
            f"{name} lack a date at position {index.isna().argmax()}. Drop or date that sample."
        )
    if not holds_dates(index):
        return _from_text(index, name)
    try:
        return _from_dates(index)
    except (TypeError, ValueError) as error:
        raise UnreadableDates(
            f"{name} are not all dates of one kind ({error}). Convert or drop the others."
        ) from error


def _from_dates(index: pd.Index) -> Dates:
    if _is_cftime(index[0]):
        epoch = index[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
        tick = datetime.timedelta(microseconds=1)
        ticks = np.array([(date - epoch) // tick for date in index.values]) + epoch.microsecond
        return Dates(ticks, ticks // TICKS_PER_DAY, epoch.calendar)
    if isinstance(index[0], pd.Period):
        index = pd.PeriodIndex(index).to_timestamp()
    if index.dtype == object:  # date objects, each of which may have its own time zone
        local = pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None) for date in index])
        instants = pd.to_datetime(index, utc=True)
    else:
        instants = pd.DatetimeIndex(index)
        local = instants.tz_localize(None)
    utc = instants if instants.tz is None else instants.tz_convert(None)
    return _from_numpy(utc.to_numpy(), local.to_numpy())


def _from_numpy(instants: Array, local: Array) -> Dates:
    return Dates(instants.astype("M8[us]").astype(np.int64), local.astype("M8[D]").astype(np.int64))


def _from_text(index: pd.Index, name: str) -> Dates:
    found = readings(index)
    if len(found) == 1:
        return _from_numpy(*found[0])
    cause = f"such as {index[0]!r} that are not all valid dates in one format"
    if found:
        row = int(np.argmax(found[0][1] != found[1][1]))
        cause = (
            f"that are ambiguous: {index[row]!r} may be {found[0][1][row]} or {found[1][1][row]}"
        )
    raise UnreadableDates(
        f"{name} are text dates {cause}. Convert them first, with "
        "pandas.to_datetime(labels, format=...)."
    )


def time_coordinate(layout: Layout) -> Hashable | None:
    """The coordinate that dates the samples: "time" if it does, else an index before any other."""
    labels = layout.labels
    names = [
        name
        for name, variable in labels.variables.items()
        if variable.ndim and variable.size and set(variable.dims) <= set(layout.sample)
    ]
    names.sort(key=lambda name: (name != "time", name not in labels.xindexes))
    for name in names:
        index = flat_labels(layout, name)
        if not isinstance(index, pd.MultiIndex) and is_dated(index):
            return name
    return None


def flat_labels(layout: Layout, name: Hashable) -> pd.Index:
    """A coordinate's values in C order. Unlike its `values`, this keeps time zones and periods."""
    index = layout.labels.indexes.get(name)
    if isinstance(index, pd.MultiIndex) and name in index.names:
        return index.get_level_values(name)
    if index is not None:
        return index
    variable = layout.labels.variables[name]
    return pd.Index(
        variable.to_index() if variable.ndim == 1 else variable.values.ravel(), name=name
    )


def label_positions(layout: Layout, name: Hashable) -> Array:
    """For each flat sample, where it is among the `flat_labels` of a coordinate of the samples."""
    variable = layout.labels.variables[name]
    positions = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
    return layout.flat(positions, layout.sample)


def sample_dates(layout: Layout, needed_for: str) -> Dates:
    """The date of each flat sample. If there is none, the error names what it is `needed_for`."""
    if layout in _dates_read:
        return _dates_read[layout]
    name = time_coordinate(layout)
    if name is None:
        raise UnreadableDates(
            f"{needed_for} needs dates, and the samples along {', '.join(layout.sample)} have "
            "none. Label them with dates, or give a number of samples."
        )
    dates = read_dates(flat_labels(layout, name))
    spread = label_positions(layout, name)
    dates = Dates(dates.ticks[spread], dates.days[spread], dates.calendar)
    dates.ticks.flags.writeable = dates.days.flags.writeable = False
    return _dates_read.setdefault(layout, dates)


def sample_times(layout: Layout, needed_for: str | None = None) -> Array | None:
    """Each flat sample's time in seconds since 1970, in its own calendar.

    If the samples are not dated beyond doubt: None, or given `needed_for`, an error that says why.
    """
    try:
        return sample_dates(layout, needed_for or "").ticks / TICKS_PER_SECOND
    except UnreadableDates:
        if needed_for:
            raise
        return None


def last_instants(layout: Layout, whole_days: bool = False) -> Array:
    """The last tick that each sample of one dated dim covers: a period's end, else its own date.

    With `whole_days`, dates that have no time of day cover their days.
    """
    dates, index = sample_dates(layout, ""), flat_labels(layout, time_coordinate(layout))
    if isinstance(index[0], pd.Period):
        return read_dates((pd.PeriodIndex(index) + 1).to_timestamp()).ticks - 1
    if isinstance(index[0], str) and (months := months_named(index[0])):
        following = dates.days.astype("M8[D]").astype("M8[M]") + np.timedelta64(months, "M")
        return following.astype("M8[us]").astype(np.int64) - 1
    if whole_days and not (dates.ticks % TICKS_PER_DAY).any():
        return dates.ticks + TICKS_PER_DAY - 1
    return dates.ticks
