"""Each sample's place in the day and in the year, by which what recurs is told from an error."""

import numpy as np

from ..._support import Array
from ..layout import Layout
from .dates import (
    TICKS_PER_DAY,
    UnreadableDates,
    flat_labels,
    label_positions,
    sample_dates,
    time_coordinate,
)

_HOURS, _MONTHS = 24, 12
# Only what comes a second time is seen to recur.
_FEWEST_CYCLES = 2


def hours_and_months(layout: Layout) -> Array | None:
    """Two rows that count the flat samples' hours and months on, or None without readable dates.

    The hours are those of UTC, which keep step with the sun when the clocks change.
    """
    try:
        dates = sample_dates(layout, "")
    except UnreadableDates:
        return None
    if dates.calendar is None:
        months = dates.days.astype("M8[D]").astype("M8[M]").astype(np.int64)
    else:
        name = time_coordinate(layout)
        own = [_MONTHS * date.year + date.month - 1 for date in flat_labels(layout, name).values]
        months = np.array(own)[label_positions(layout, name)]
    return np.array([dates.ticks // (TICKS_PER_DAY // _HOURS), months])


def places_in_cycles(clocks: Array, counted: Array | slice) -> Array | None:
    """From `hours_and_months`: a row for each cycle that the `counted` samples go through twice.

    The places at which those fall are numbered from 0, in the cycle's order. It takes several.
    """
    found = []
    for clock, length in zip(clocks, (_HOURS, _MONTHS), strict=True):
        if clock[counted].size and np.ptp(clock[counted]) + 1 >= _FEWEST_CYCLES * length:
            places = clock % length
            occurs = np.bincount(places[counted], minlength=length) > 0
            if occurs.sum() > 1:
                found.append((occurs.cumsum() - 1).clip(0)[places])
    return np.array(found) if found else None
