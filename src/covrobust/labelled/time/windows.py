"""Which samples fall in each window of a rolling estimate."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support import Array, check_choice, check_integer
from ..layout import OF_SAMPLE, Layout, check_free
from .calendars import calendar_period, days_before
from .dates import (
    TICKS_PER_DAY,
    TICKS_PER_SECOND,
    Dates,
    flat_labels,
    read_dates,
    sample_dates,
    time_coordinate,
)
from .durations import duration_seconds, fixed_seconds, plain_span
from .text_dates import is_ordered_however_read

_FEWEST_SAMPLES = 2
_TIME_SPANS = (str, datetime.timedelta, np.timedelta64, pd.offsets.BaseOffset)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_PERIOD_STARTS = re.compile(r"(\d*(?:C?B|S)?[MQY])S(?:-([A-Z]{3}))?")
_SIDES: tuple[Any, ...] = ("left", "right")
# Fields with axes that run over a window's samples: how many, and what stands for no sample.
_PER_SAMPLE = {
    "outlier_score": (1, np.nan),
    "is_outlier": (1, False),
    "trust": (1, np.nan),
    "fingerprint": (1, np.nan),
    "pair_corrections": (2, np.nan),
}


def find_windows(
    layout: Layout, window: Any, step: Any, anchor: str, min_periods: int | None
) -> list[slice]:
    """The rows of each window, in order."""
    check_choice("anchor", anchor, ("start", "end"))
    window, step = plain_span("window", window), plain_span("step", step)
    for name, value, least in (("window", window, _FEWEST_SAMPLES), ("step", step, 1)):
        if not isinstance(value, _TIME_SPANS):
            check_integer(name, value, least)
    if len(layout.sample) != 1:
        raise ValueError(f"Windows roll along one dim, not {layout.sample}. Pass just one.")
    dim, count = layout.sample[0], layout.count(layout.sample)
    _check_order(layout)
    if isinstance(window, str) and window == "expanding":
        starts = np.zeros(count, dtype=int)
        first = max(_FEWEST_SAMPLES, min_periods or 0) - 1
        if min_periods is None and anchor == "start" and not isinstance(step, _TIME_SPANS):
            first = max(first, min(step, count) - 1)
    elif isinstance(window, _TIME_SPANS):
        starts, first = _starts(sample_dates(layout, f"window={window!r}"), window)
    else:
        starts, first = np.arange(count) - (window - 1), window - 1
    longest = int((np.arange(count) - starts.clip(0)).max(initial=0)) + 1
    if min_periods is not None and min_periods > longest:
        raise ValueError(
            f"min_periods={min_periods} is more than the {longest} samples that the longest window "
            "holds, so every result would be NaN. Lower it, or use longer windows."
        )
    if first >= count:
        raise ValueError(f"window={window!r} is longer than the {count} samples along {dim!r}.")
    ends = _ends(layout, step, first, anchor)
    return [slice(int(starts[end]), int(end) + 1) for end in ends]


def doubts_about_periods(layout: Layout, **spans: Any) -> list[str]:
    """A note for each span such as "MS", where it parts a period's first day from its others."""
    notes = []
    for name, span in spans.items():
        text = span.freqstr if isinstance(span, pd.offsets.BaseOffset) else str(span)
        if (parts := _PERIOD_STARTS.fullmatch(text)) is None:
            continue
        dates = sample_dates(layout, f"{name}={span!r}")
        if (period := calendar_period(name, span, dates)) is None:
            continue
        cut, whole = (np.diff(np.searchsorted(period[0], dates.days, side)) for side in _SIDES)
        if ((cut > 0) != (whole > 0)).any():
            before = f"-{_MONTHS[_MONTHS.index(parts[2]) - 1]}" if parts[2] else ""
            notes.append(
                f"{name}={text!r} cuts after the first day of each period, so a window's periods "
                f'end a day into the next. For whole ones, use {name}="{parts[1]}E{before}".'
            )
    return notes


def rolled_layout(layout: Layout, windows: list[slice]) -> Layout:
    """The layout of one estimate for each window: the sample dim becomes the last batch dim."""
    dim, ends = layout.sample[0], np.array([window.stop - 1 for window in windows])
    renamed = {name: f"{name}{OF_SAMPLE}" for name in layout.names_along(layout.sample)}
    check_free(("window", *renamed.values()), {*layout.sizes, *layout.labels.variables})
    labels = layout.labels
    if dim not in labels.indexes:
        labels = labels.assign_coords({dim: np.arange(layout.sizes[dim])})
    samples = labels.drop_vars([name for name in labels.variables if name not in renamed])
    samples = samples.isel({dim: slice(ends[-1] + 1)}).rename(renamed)
    labels = labels.isel({dim: ends}).assign_coords(samples.coords)
    longest = max(window.stop - window.start for window in windows)
    sizes = {**layout.sizes, dim: ends.size, "window": longest}
    return replace(
        layout, batch=(*layout.batch, dim), sample=("window",), sizes=sizes, labels=labels
    )


def padded(fields: dict[str, Any], length: int) -> dict[str, Any]:
    """A window's fields, lengthened at the front, so that its last sample is always the last."""
    if len(fields["outlier_score"]) == length:
        return fields
    fields = fields | {"wild_sample": fields["wild_sample"] + length - len(fields["outlier_score"])}
    for name, (axes, filler) in _PER_SAMPLE.items():
        if (values := fields.get(name)) is not None:
            fields[name] = np.full((length,) * axes + values.shape[axes:], filler)
            fields[name][(slice(length - len(values), None),) * axes] = values
    return fields


def _check_order(layout: Layout) -> None:
    dim, name = layout.sample[0], time_coordinate(layout)
    index = layout.labels.indexes.get(dim)
    remedy = f"Sort the data first, as with data.sortby({name or dim!r}) or data.sort_index()."
    if name is not None and (index is None or name in index.names):
        index = flat_labels(layout, name)
        if is_ordered_however_read(index) or (np.diff(read_dates(index).ticks) >= 0).all():
            return
    elif index is None or index.is_monotonic_increasing:
        return
    if index.inferred_type == "string":
        remedy = (
            "Its labels are text, which does not sort as dates do. Convert them with "
            "pandas.to_datetime(labels, format=...), and then sort."
        )
    raise ValueError(f"{dim!r} is not in ascending order, so a window could look ahead. {remedy}")


def _ticks(name: str, duration: Any, dates: Dates) -> int:
    seconds = duration_seconds(name, duration, dates.ticks / TICKS_PER_SECOND)
    return max(round(seconds * TICKS_PER_SECOND), 1)


def _starts(dates: Dates, window: Any) -> tuple[Array, int]:
    """The first row of the window that ends on each row, and the first row whose window is full."""
    found = None if fixed_seconds(window) else days_before(window, dates)
    if found is None:
        return _spanning(dates.ticks, _ticks("window", window, dates))
    # The data fills a window if it starts no later in it than a gap such as a weekend explains.
    gaps = np.maximum.accumulate(np.diff(dates.days, prepend=dates.days[0]))
    is_full = dates.days[0] - found <= np.maximum(gaps, 1)
    return np.searchsorted(dates.days, found, side="right"), int(np.append(is_full, True).argmax())


def _spanning(ticks: Array, length: int) -> tuple[Array, int]:
    """The first row within `length` of each row, and the first row whose window is full."""
    if ticks.size < _FEWEST_SAMPLES:
        return ticks, ticks.size
    elapsed = ticks - ticks[0]
    gaps = np.diff(np.unique(elapsed[elapsed < length]))
    # A sample stands for the time since the one before, so 30 daily samples fill "30D".
    spacing = np.median(gaps) if gaps.size else 0
    starts = np.searchsorted(ticks, ticks - length, side="right")
    return starts, int(np.searchsorted(elapsed, length - spacing))


def _ends(layout: Layout, step: Any, first: int, anchor: str) -> Array:
    """The last row at or before every step, counted from row `first` or back from the last row."""
    if isinstance(step, _TIME_SPANS):
        clock, stride = _clock(sample_dates(layout, f"step={step!r}"), step)
    else:
        clock, stride = np.arange(layout.count(layout.sample)), step
    elapsed = clock[first:] - clock[first if anchor == "start" else -1]
    due = -(-elapsed // stride)
    return first + np.flatnonzero(np.append(due[1:] > due[:-1], elapsed[-1] % stride == 0))


def _clock(dates: Dates, step: Any) -> tuple[Array, int]:
    """Each sample's time in the step's unit, and the number of those in a step."""
    if (period := calendar_period("step", step, dates)) is not None:
        return np.searchsorted(period[0], dates.days), period[1]
    ticks = _ticks("step", f"1{step}" if str(step) in ("D", "h", "min", "s") else step, dates)
    whole_days = ticks % TICKS_PER_DAY == 0  # these stay whole when the clocks change
    return (dates.days, ticks // TICKS_PER_DAY) if whole_days else (dates.ticks, ticks)
