"""Signs that a table was read wrongly from its file, and how to read it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._support import warn_caller
from ..time.dates import is_dated

_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","', " ": r'r"\s+"'}
_SUMMARY = re.compile(r"\W*((grand |sub-? ?)?totals?|sum|mean|average)\W*", re.IGNORECASE)
_GROUPED_DIGITS = re.compile(r"\s*[-+]?\d[\d.]*([,\s][\d.]+)+\s*")
_LABEL_COLUMNS = ("date", "time", "year", "unnamed: 0")
# A total may have been rounded, or taken before its terms were.
_ROUNDING = 1e-3
# Enough to tell a total from chance.
_COLUMNS_TO_SUM, _FEWEST_SIZES = 20, 6


def separator_advice(frame: pd.DataFrame) -> str | None:
    """If the header is one name that splits into as many fields as the first row does."""
    if frame.shape[1] > 1 or not len(frame):
        return None
    header = [*frame.index.names, *frame.columns][-1]
    label = frame.index[0]
    # With decimal commas, pandas has cut the row at those and made an index of the first parts.
    cells = [*(label if isinstance(label, tuple) else [label]), *frame.iloc[0]]
    row = "".join(cell for cell in cells if isinstance(cell, str))
    for separator, written in _SEPARATORS.items():
        if separator in ", " and frame.shape[1] and not isinstance(cells[-1], str):
            break  # these are common in the name and the labels of a sound column
        names, fields = (re.split(f"[{separator}]+", str(text).strip()) for text in (header, row))
        if len(names) > 1 and len(fields) > 1 and re.search(r"\d", fields[-1]):
            commas = separator != "," and frame.shape[1] and not isinstance(cells[-1], str)
            decimal = ', decimal=","' if commas else ""
            return (
                f"The table's header is the one name {header!r:.60}, as when a file is read with "
                f"the wrong separator. Use pandas.read_csv(path, sep={written}{decimal})."
            )
    return None


def text_advice(frame: pd.DataFrame) -> str | None:
    """Where a table holds text in place of numbers, and the likely cause. None if it has none."""
    found = None
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUT":
            column = frame.iloc[:, place]
            cells = column.to_numpy(object)
            numbers = np.flatnonzero([_reads_as_number(cell) for cell in cells])
            text = np.setdiff1d(np.flatnonzero([isinstance(cell, str) for cell in cells]), numbers)
            if text.size and (numbers.size or found is None):
                found = column, text, numbers
                if numbers.size:  # a column with both says the most
                    break
    if found is None:
        return None
    column, text, numbers = found
    value, label = column.iloc[text[0]], frame.index[text[0]]
    only_text = numbers.size and not any(map(_reads_as_number, frame.iloc[text[0]]))
    if _GROUPED_DIGITS.fullmatch(value):
        remedy = (
            'Say how its numbers are written, as with read_csv\'s decimal="," or thousands=",".'
        )
    elif only_text and text[-1] < numbers[0]:
        remedy = (
            "A title, a second header or a row of units may have been read as data. Pass "
            "read_csv skiprows=2 for two lines above the names, or skiprows=[1] for one below them."
        )
    elif only_text and text[0] > numbers[-1]:
        remedy = "Notes below the table may have been read as data. Pass read_csv skipfooter=."
    elif numbers.size and re.search(r"\d[.,]\d", value):
        remedy = "Write it as a plain number, such as -1234.5."
    elif numbers.size:
        remedy = f"Correct it, or if it marks a gap, pass read_csv na_values=[{value!r}]."
    elif is_dated(pd.Index(column)):
        remedy = "Dates belong in the index: use set_index, or read_csv's index_col=."
    else:
        remedy = "Drop the column, convert it to numbers, or make it the index."
    return (
        f"Column {column.name!r} ({column.dtype}) must hold real numbers, but holds {value!r} in "
        f"the row {label}. {remedy}"
    )


def _reads_as_number(cell: Any) -> bool:
    try:
        return not np.isnan(float(cell))
    except (TypeError, ValueError, OverflowError):
        return False


def check_samples(frame: pd.DataFrame, values: np.ndarray) -> None:
    """Of a table whose cells are all numbers, `values`: point out what is not data."""
    if advice := separator_advice(frame):
        if not frame.shape[1]:
            raise ValueError(advice)
        warn_caller(advice)
    elif values.size:
        if (row := _summary_row(frame.index, values)) is not None:
            warn_caller(
                f"The row {frame.index[row]!s} looks like a total or a heading, but is taken as a "
                "sample. Drop it, or pass read_csv skipfooter= or skiprows=."
            )
        is_numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
        name = frame.columns[0]
        if is_numbered and str(name).lower() in _LABEL_COLUMNS and _is_ordered(values[:, 0]):
            warn_caller(
                f"The column {name!r} looks like the rows' labels, but is taken as a feature. Use "
                f"set_index({name!r}), or pass read_csv index_col=0."
            )


def _is_ordered(column: np.ndarray) -> bool:
    return bool((column[1:] > column[:-1]).all() or (column[1:] < column[:-1]).all())


def _summary_row(index: pd.Index, values: np.ndarray) -> int | None:
    """A row that is called a total, has a word among dates, or is the sum of those above it."""
    if index.dtype.kind in "OUT" and not isinstance(index, pd.MultiIndex):
        words = [
            (row, label)
            for row, label in enumerate(index.tolist())
            if isinstance(label, str) and not re.search(r"\d", label)
        ]
        among_dates = bool(words) and is_dated(index.delete([row for row, _ in words]))
        for row, word in words:
            if (among_dates or _SUMMARY.fullmatch(word)) and not np.isnan(values[row]).all():
                return row
    terms, last = values[:-1, :_COLUMNS_TO_SUM], values[-1, :_COLUMNS_TO_SUM]
    with np.errstate(all="ignore"):
        adds_up = abs(np.nansum(terms, axis=0) / last - 1) < _ROUNDING
    # A few small integers add up by chance.
    telling = sum(np.unique(abs(column)).size >= _FEWEST_SIZES for column in terms.T[adds_up])
    if telling < 2 or 2 * adds_up.sum() <= np.isfinite(last).sum():
        return None
    return None if pd.notna(index[-1]) and is_dated(index[-1:]) else len(index) - 1
