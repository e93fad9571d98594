"""Marking all that some labels, slices or partial dates pick along one dim or coordinate."""

import contextlib
import datetime
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array
from ..layout import Layout
from ..time.dates import UnreadableDates, flat_labels, holds_dates, is_dated, read_dates


def picked(layout: Layout, name: Hashable, labels: list[Any]) -> tuple[xr.Variable, list[Any]]:
    """A mask over the dims of `name`, and the labels that pick nothing.

    As in ``sel``, a slice includes its end, and a dim without labels takes positions.
    """
    find: Callable[[Any], Any]
    if name in layout.labels.variables:
        variable, index = layout.labels.variables[name], flat_labels(layout, name)
        dims, shape, find = variable.dims, variable.shape, _Finder(index).positions
    else:
        dims, shape = (name,), layout.shape((str(name),))
        find = np.arange(shape[0]).__getitem__
    mask, absent = np.zeros(shape, dtype=bool), []
    for label in labels:
        try:
            positions = find(label)
        except (LookupError, TypeError, ValueError, pd.errors.InvalidIndexError):
            positions = np.zeros(0, dtype=int)
        mask.flat[positions] = True
        if not np.size(positions):
            absent.append(label.item() if isinstance(label, np.number | np.str_) else label)
    return xr.Variable(dims, mask), absent


class _Finder:
    """Dates and numbers are looked up in ascending order, whatever order the data has."""

    def __init__(self, given: pd.Index) -> None:
        index = _as_dates(given)
        # Text that the data itself uses means what it means there, as "03/04/2020" may.
        self._meanings = {} if index is given else dict(zip(given, index, strict=True))
        self._is_dated = index.nlevels == 1 and holds_dates(index)
        self._is_sorted = self._is_dated or index.dtype.kind in "fium"
        order = np.flatnonzero(index.notna()) if index.nlevels == 1 else np.arange(len(index))
        self._order = order[index[order].argsort()] if self._is_sorted else order
        self._index = index[self._order]

    def positions(self, label: Any) -> Array:
        if not isinstance(label, slice):
            return self._order[self._index.get_loc(self._meant(label))]
        ends = self._meant(label.start), self._meant(label.stop)
        found = self._order[self._index.slice_indexer(*ends, label.step)]
        if self._is_sorted and not found.size and None not in ends:  # as for latitudes that descend
            return self._order[self._index.slice_indexer(*ends[::-1], label.step)]
        return found

    def _meant(self, label: Any) -> Any:
        label = label.values[()] if isinstance(label, xr.DataArray) else label
        if label in self._meanings:
            return self._meanings[label]
        is_span = isinstance(label, pd.Period) or type(label) is datetime.date
        return str(label) if is_span and isinstance(self._index, pd.DatetimeIndex) else label


def _as_dates(index: pd.Index) -> pd.Index:
    """Dates that are text or objects as an index that knows partial dates, such as "2020-03"."""
    is_plain = type(index) is pd.Index and is_dated(index)
    with contextlib.suppress(UnreadableDates):
        if is_plain and (dates := read_dates(index)).calendar is None:
            return pd.DatetimeIndex(dates.ticks.astype("M8[us]"))
        if is_plain:
            return xr.CFTimeIndex(index.values)
    return index
