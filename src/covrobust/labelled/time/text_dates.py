"""Dates written as text, in every way in which they can be read."""

import re

import numpy as np
import pandas as pd

_CLOCK = re.compile(r"(?:T|,?\s+)(\d{1,2}:\d{2}.*)$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b", re.IGNORECASE)
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_QUARTER = re.compile(r"[Qq]([1-4])(?!\d)")
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_MONTH_NAMES = {name: month[:3] for month in _MONTHS for name in (month, month[:3], month[:4])}
# The orders of fields in common use. No one writes the year, then the day, then the month.
_ORDERS = (
    "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y",
    "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b", "%b %y",
)  # fmt: skip
# Outside these years, digits are more likely an identifier than a date.
_FIRST_YEAR, _LAST_YEAR = 1000, 2999


def looks_like_dates(index: pd.Index) -> bool:
    """Whether the first, the middle or the last label is a date written as text."""
    if not len(index) or index.dtype.kind not in "OUT":
        return False
    probes = [label for label in index[[0, len(index) // 2, -1]] if isinstance(label, str)]
    return any(_days([_split(label)[0]]) for label in probes)


def readings(index: pd.Index) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct way to read every label: the instants in UTC, and the days as written."""
    if not all(isinstance(label, str) for label in index):
        return []
    dates, clocks = (pd.Index(part) for part in zip(*map(_split, index), strict=True))
    date_of, dates = dates.factorize()
    clock_of, clocks = clocks.factorize()
    midnight = pd.Timestamp("2000-01-01", tz="UTC")
    times = pd.to_datetime("2000-01-01 " + clocks, format="mixed", utc=True, errors="coerce")
    if times.hasnans:
        return []
    offsets = (times - midnight).as_unit("us").to_numpy()[clock_of]
    return [(days[date_of] + offsets, days[date_of]) for days in _days(list(dates))]


def months_named(label: str) -> int:
    """How many months a date stands for: 3 for "2020Q1", 1 for "2020-01", and 0 if it has a day."""
    date = _split(label)[0]
    return 3 if _QUARTER.search(date) else int(_fields(date).count(" ") == 1)


def _split(label: str) -> tuple[str, str]:
    """The date and the time of day."""
    date, *clock = _CLOCK.split(label.strip())
    return date, clock[0] if clock else "00:00"


def _fields(date: str) -> str:
    """The date's fields with one space between them. A quarter becomes its first month."""
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", date)
    date = _QUARTER.sub(lambda q: f" {_MONTHS[3 * int(q[1]) - 3]} ", date)
    fields = _FIELD.findall(_WEEKDAY.sub("", date))
    return " ".join(digits or _MONTH_NAMES.get(word.lower(), word) for digits, word in fields)


def _days(dates: list[str]) -> list[np.ndarray]:
    fields = [_fields(date) for date in dates]
    found: list[np.ndarray] = []
    for order in _ORDERS:
        if order.count(" ") != fields[0].count(" "):
            continue
        parsed = pd.to_datetime(fields, format=order, errors="coerce")
        if ((parsed.year >= _FIRST_YEAR) & (parsed.year <= _LAST_YEAR)).all():
            days = parsed.to_numpy().astype("datetime64[D]")
            if not any(np.array_equal(days, other) for other in found):
                found.append(days)
    return found


def is_ordered_however_read(index: pd.Index) -> bool:
    """Whether text dates ascend both as text and in each reading, so that none need be chosen."""
    if not (looks_like_dates(index) and index.is_monotonic_increasing):
        return False
    if found := readings(index):
        return all((instants[1:] >= instants[:-1]).all() for instants, _ in found)
    return bool(index.str.match(r"\d{4}\D?\d\d").all())  # as of a 360-day calendar
