"""Which samples are earlier and which later, also where they have no dates."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..layout import Layout
from .dates import sample_times

# Numbers along a dim of such a name are times, whatever their unit.
_TIME_NAMES = ("time", "year")
# Dates written as integers, by their count of digits. Each sorts as a number does.
_INTEGER_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def sample_order(layout: Layout) -> Array:
    """For each flat sample, a number that grows with time.

    That is its date if it has one. Otherwise it is the number that labels it along the dim "time"
    or the first, if that number is a time, or else its position there.
    """
    if (times := sample_times(layout)) is not None:
        return times
    dim, index = _numbered(layout)
    order = index.to_numpy() if _are_times(dim, index) else np.arange(layout.sizes[dim])
    return layout.flat(xr.Variable(dim, order), layout.sample)


def doubts_about_order(layout: Layout) -> list[str]:
    """For a half-life: a note if the rows and their numbers disagree on which are the latest.

    Either may be right: numbers can be years, or the row numbers left over from before a sort.
    """
    dim, index = _numbered(layout)
    if index.is_monotonic_increasing or _are_times(dim, index) or sample_times(layout) is not None:
        return []
    return [
        f"halflife takes the last row along {dim!r} as the latest, because its labels are not "
        f"known to be times, but they do not ascend: they run from {index[0]} to {index[-1]}. If "
        "they are times, sort by them, as with data.sort_index(). If the rows are in order, drop "
        "the labels, as with data.reset_index(drop=True)."
    ]


def _numbered(layout: Layout) -> tuple[str, pd.Index]:
    """The dim that runs through time, and its numeric labels or else its positions."""
    index = layout.labels.indexes.get(dim := layout.time_dim)
    is_numeric = index is not None and index.dtype.kind in "iufm"
    return dim, index if is_numeric else pd.RangeIndex(layout.sizes[dim])


def _are_times(dim: str, index: pd.Index) -> bool:
    if index.hasnans or index.empty:
        return False
    return dim.lower() in _TIME_NAMES or index.dtype.kind == "m" or are_integer_dates(index)


def are_integer_dates(index: pd.Index) -> bool:
    """Whether the labels are numbers such as 20200131."""
    if index.dtype.kind not in "iuf" or index.hasnans or index.empty:
        return False
    digits = {len(f"{end:.0f}") for end in (index.min(), index.max())}
    form = _INTEGER_DATES.get(digits.pop())
    if form is None or digits or (index.to_numpy(float) % 1).any():
        return False
    labels = index.unique().astype("int64").astype(str)
    dates = pd.to_datetime(labels, format=form, errors="coerce")
    return not dates.hasnans and bool((dates.strftime(form) == labels).all())
