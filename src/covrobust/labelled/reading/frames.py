"""Tables as DataArrays: pandas directly, and polars, pyarrow and others through narwhals."""

import numbers
import re
import sys
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..time.dates import UnreadableDates, holds_dates, is_dated, read_dates
from ..time.text_dates import looks_like_dates
from .misread import separator_advice, text_advice

REAL_KINDS = "biuf"
# pyarrow's name for a column that holds an unnamed level of a pandas frame's index.
_UNNAMED_LEVEL = re.compile(r"__index_level_\d+__")


def as_pandas(data: Any, label_column: str | None = None) -> Any:
    """Another library's table or column as a pandas one. Anything else comes back as it is."""
    known = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series | np.ndarray | list | tuple | dict
    if isinstance(data, known):
        return data
    import narwhals as nw

    table = nw.from_native(batch_as_table(data), pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.Series):
        return pd.Series(_column_values(table), name=table.name or None)
    if not isinstance(table, nw.DataFrame):
        return data
    frame = table.to_native()
    if not isinstance(frame, pd.DataFrame):
        stored, index = _stored_index(table)
        columns = (column for column in table.iter_columns() if column.name not in stored)
        frame = pd.DataFrame({column.name: _column_values(column) for column in columns})
        frame = frame if index is None else frame.set_axis(index)
    return _with_sample_labels(frame, label_column)


def batch_as_table(data: Any) -> Any:
    """A pyarrow RecordBatch as a Table, which narwhals takes. Anything else comes back as it is."""
    arrow = sys.modules.get("pyarrow")
    return (
        arrow.Table.from_batches([data]) if arrow and isinstance(data, arrow.RecordBatch) else data
    )


def _stored_index(table: Any) -> tuple[list[str], pd.Index | None]:
    """Of a table that was made from pandas: the columns that hold the index, and that index."""
    native = table.to_native()
    metadata = getattr(getattr(native, "schema", None), "pandas_metadata", None)
    if metadata is None:  # polars keeps such columns from a Parquet file, but not the metadata
        stored = [name for name in table.columns if _UNNAMED_LEVEL.fullmatch(name)]
        levels = [_column_values(table.get_column(name)) for name in stored]
        if len(levels) > 1:
            return stored, pd.MultiIndex.from_arrays(levels)
        return stored, pd.Index(levels[0]) if levels else None
    # A RangeIndex is described in the metadata alone, and other levels are columns.
    entries = metadata["index_columns"]
    stored = [name for name in entries if isinstance(name, str) and name in table.columns]
    if stored:
        return stored, native.select(stored).to_pandas().index
    for entry in entries:
        if isinstance(entry, dict) and entry["kind"] == "range":
            index = pd.RangeIndex(entry["start"], entry["stop"], entry["step"], name=entry["name"])
            if len(index) == len(table):  # otherwise rows have been taken out since
                return [], index
    return [], None


def _column_values(column: Any) -> Any:
    import narwhals as nw

    if column.null_count() == len(column):
        return np.full(len(column), np.nan)
    if column.dtype.is_integer() and not column.null_count():
        return column.to_numpy()
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return column.cast(nw.Float64).to_numpy()
    if column.dtype == nw.Date:
        column = column.cast(nw.Datetime("us"))
    if column.dtype != nw.Datetime:
        return pd.Series(column.to_list())
    zone, dates = column.dtype.time_zone, pd.DatetimeIndex(column.to_numpy())
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates


def _with_sample_labels(frame: pd.DataFrame, label_column: str | None) -> pd.DataFrame:
    """A column of dates replaces an undated index, unless that may tell a long table's features."""
    if label_column in frame.columns:
        return frame.set_index(label_column)
    if is_dated(frame.index) or (any(frame.index.names) and not frame.index.is_unique):
        return frame
    dated = [name for name, column in frame.items() if is_dated(pd.Index(column))]
    if len(dated) > 1:
        raise ValueError(
            f"The columns {dated} all hold dates. Keep the one that labels the samples, and drop "
            "the others."
        )
    return frame.set_index(dated[0]) if dated else frame


def unstacked(table: Any, dim: str | None = None, absent: float = np.nan) -> Any:
    """A long table, indexed by (date, asset) or the like, with one row for each date.

    `dim` may name the level that runs over samples. Any other table comes back as it is.
    """
    index = table.index
    if not isinstance(index, pd.MultiIndex) or index.nlevels < 2:
        return table
    one_column = table.ndim == 1 or table.shape[1] == 1
    if dim is not None and dim in index.names:
        level = index.names.index(dim)
    elif one_column and dim in (None, "time") and (found := _sample_level(index)) is not None:
        level = found
    else:
        return table
    if not index.is_unique:
        raise ValueError(
            f"The index repeats {index[index.duplicated()][0]}, so the data cannot be unstacked "
            "into samples and features. Drop or combine the repeated rows."
        )
    values = table.iloc[:, 0] if table.ndim == 2 and one_column else table
    others = [k for k in range(index.nlevels) if k != level]
    # unstack would take an integer for a level's name before its position.
    wide = values.rename_axis(list(range(index.nlevels))).unstack(others, fill_value=absent)
    wide.index.name = index.names[level]
    wide.columns.names = [*wide.columns.names[: -len(others)], *(index.names[k] for k in others)]
    if not looks_like_dates(wide.index):
        return wide.sort_index() if holds_dates(wide.index) else wide
    try:
        return wide.iloc[np.argsort(read_dates(wide.index).ticks, kind="stable")]
    except UnreadableDates:
        return wide.loc[index.unique(level)]


def _sample_level(index: pd.MultiIndex) -> int | None:
    """The level that runs over samples, if the other levels run over features."""
    levels = range(index.nlevels)
    found = [k for k in levels if is_dated(index.levels[k])] or [
        k for k in levels if str(index.names[k]).lower() in ("time", "date", "sample")
    ]
    # What DataFrame.stack() makes of undated rows, as opposed to a series over (year, month).
    from_columns = index.names[-1] is None or index.levels[-1].inferred_type == "string"
    if not found and index.nlevels == 2 and from_columns:
        found = [0]
    return found[0] if len(found) == 1 and index.get_level_values(found[0]).has_duplicates else None


def from_frame(frame: pd.DataFrame, column_dim: str | None = None) -> xr.DataArray:
    """Rows and columns become dims, named after their indexes where those have names."""
    if advice := text_advice(frame):
        raise TypeError(separator_advice(frame) or advice)
    for label, dtype in frame.dtypes.items():
        if dtype.kind not in REAL_KINDS:
            check_numbers(frame[[label]].to_numpy(object), f"Column {label!r} ({dtype})")
    row_dim = _index_name(frame.index, "time" if holds_dates(frame.index) else "sample")
    column_dim = column_dim or _index_name(frame.columns, "feature")
    if row_dim == column_dim:
        raise ValueError(f"The index and the columns are both named {row_dim!r}. Rename one.")
    if any(dtype.kind == "O" for dtype in frame.dtypes):
        frame = frame.astype(object).where(frame.notna(), np.nan)
    array = xr.DataArray(frame.to_numpy(dtype=float, na_value=np.nan), dims=(row_dim, column_dim))
    for name, index in ((row_dim, frame.index), (column_dim, frame.columns)):
        array = array.assign_coords(index_coordinates(index, name))
    return array


def from_series(series: pd.Series, dim: str) -> xr.DataArray:
    if series.dtype.kind not in REAL_KINDS:
        check_numbers(series.to_numpy(object), "The Series")
    values = series.to_numpy(float, na_value=np.nan)
    return xr.DataArray(values, index_coordinates(series.index, dim), (dim,))


def index_coordinates(index: pd.Index, dim: str) -> xr.Coordinates:
    if not isinstance(index, pd.MultiIndex):
        return xr.Coordinates({dim: index.rename(dim)})
    names = [
        f"{dim}_level_{k}" if name in (None, dim) else str(name)
        for k, name in enumerate(index.names)
    ]
    return xr.Coordinates.from_pandas_multiindex(index.set_names(names), dim)


def _index_name(index: pd.Index, default: str) -> str:
    return default if index.name is None else str(index.name)


def check_numbers(values: np.ndarray, subject: str) -> None:
    for value in values.flat:
        real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
        if not (real or value is None or value is pd.NA):
            raise TypeError(
                f"{subject} must hold real numbers, but holds {value!r}. Drop it, convert it, or "
                "split complex values into real and imaginary parts. Dates belong in the index."
            )
