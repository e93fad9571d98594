"""Sorting a raw matrix into what can be fitted, what is masked or constant, and what is refused."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from .fill_values import FillValue, find_fill_values

# The objective holds fourth powers of the data, which must fit in a float64.
_LARGEST_VALUE = 1e60
_SMALLEST_RANGE = 1e-60


class Names(Protocol):
    """Describes rows and columns in the user's terms, for messages."""

    def sample(self, row: int) -> str: ...

    def feature(self, column: int) -> str: ...


@dataclass(frozen=True, eq=False)
class Cleaned:
    """`data` holds the used `rows` of the `varying` columns. All masks refer to the raw matrix."""

    data: Blocks
    weights: Array
    rows: Array
    present: Array
    varying: Array
    lowest: Array
    highest: Array
    ranges: Array  # of the varying columns, weighted
    gaps_per_row: Array
    gaps_per_column: Array
    fill_values: list[FillValue]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Scan:
    per_row: Array
    per_column: Array
    lowest: Array
    highest: Array


def _scan_block(block: Array) -> tuple[Array, Array, Array, Array]:
    gaps = np.isnan(block)
    per_row, per_column = (np.full(block.shape[k], block.shape[1 - k]) for k in (0, 1))
    if gaps.any():
        per_row, per_column = per_row - gaps.sum(axis=1), per_column - gaps.sum(axis=0)
    return per_row, per_column, np.fmin.reduce(block, axis=0), np.fmax.reduce(block, axis=0)


def _scan(data: Blocks) -> _Scan:
    """Counts of observed cells, and each column's extremes."""
    per_row, per_column, lowest, highest = zip(*data.map(_scan_block), strict=True)
    if data.axis == 0:
        return _Scan(
            np.concatenate(per_row),
            np.sum(per_column, axis=0),
            np.fmin.reduce(lowest),
            np.fmax.reduce(highest),
        )
    return _Scan(np.sum(per_row, axis=0), *map(np.concatenate, (per_column, lowest, highest)))


def clean(data: Blocks, weights: Array, missing: str, names: Names) -> Cleaned:
    if 0 in data.shape:
        raise ValueError(
            f"The data is empty: it has {data.shape[0]} samples of {data.shape[1]} features. "
            "At least 2 samples of 1 feature are needed."
        )
    scan = _scan(data)
    rows, present, notes = scan.per_row > 0, scan.per_column > 0, []
    _check_samples(rows, "that are not all NaN")
    _check_weights(weights, present, names)
    _check_magnitudes(data, scan, weights, names)

    incomplete = rows & (scan.per_row < present.sum())
    if incomplete.any() and missing != "impute":
        gaps = _describe_gaps(data, scan, incomplete, names)
        if missing == "raise":
            raise ValueError(f'{gaps} Use missing="impute" or missing="drop", or fill them first.')
        rows = rows & ~incomplete
        _check_samples(rows, f'that are complete. {gaps} Use missing="impute"')
        notes.append(f"{gaps} Those {incomplete.sum():,} samples were dropped.")
        scan = _scan(data.select(rows, 0))

    if (lone := scan.per_column == 1).any():
        present = present & ~lone
        if not present.any():
            raise ValueError("No feature has the 2 observed values that a variance needs.")
        notes.append(
            f"{lone.sum():,} features have a single observed value, so their results are NaN. The "
            f"first is {names.feature(int(lone.argmax()))}."
        )
    varying = present & (scan.highest > scan.lowest) & (weights != 0)
    ranges = ((scan.highest - scan.lowest) * weights)[varying]
    if varying.any() and ranges.max() < _SMALLEST_RANGE:
        raise ValueError(
            f"No feature varies by more than {ranges.max():.3g}, and below {_SMALLEST_RANGE:g} "
            "the arithmetic underflows. Multiply the data by a large constant."
        )

    used = data.select(rows, 0).select(varying, 1)
    gaps_per_column = rows.sum() - scan.per_column[varying]
    gaps_per_row = np.zeros(rows.sum(), dtype=int)
    if gaps_per_column.any():
        gaps_per_row = used.gather(0, lambda block: np.isnan(block).sum(axis=1))
    return Cleaned(
        used.oriented(),
        weights,
        rows,
        present,
        varying,
        scan.lowest,
        scan.highest,
        ranges,
        gaps_per_row,
        gaps_per_column,
        find_fill_values(data, scan.lowest, scan.highest),
        notes,
    )


def _check_samples(rows: Array, kind: str) -> None:
    if rows.sum() < 2:
        raise ValueError(
            f"Too few samples: a covariance needs at least 2, and of {rows.size:,} there are "
            f"{rows.sum()} {kind}."
        )


def _check_weights(weights: Array, present: Array, names: Names) -> None:
    if (bad := present & ~(np.isfinite(weights) & (weights >= 0))).any():
        column = int(bad.argmax())
        raise ValueError(
            f"weights must be finite and at least 0 wherever there is data, but {bad.sum():,} are "
            f"not. The first is {weights[column]} at {names.feature(column)}."
        )


def _check_magnitudes(data: Blocks, scan: _Scan, weights: Array, names: Names) -> None:
    limits = _LARGEST_VALUE / np.fmax(weights, 1.0)
    if not (np.fmax(-scan.lowest, scan.highest) > limits).any():
        return
    counts = data.gather(0, lambda block, most: (np.abs(block) > most).sum(axis=1), (), (limits,))
    row = int(np.argmax(counts > 0))
    values = data.take(np.array([row]))[0]
    column = int(np.argmax(np.abs(values) > limits))
    raise ValueError(
        f"{counts.sum():,} values are infinite or beyond ±{_LARGEST_VALUE:g}. The first is "
        f"{values[column]:g} at {names.sample(row)}, {names.feature(column)}. Replace them by NaN, "
        f"as with data.where(abs(data) < {_LARGEST_VALUE:g}), or rescale the data."
    )


def _describe_gaps(data: Blocks, scan: _Scan, incomplete: Array, names: Names) -> str:
    present, row = scan.per_column > 0, int(incomplete.argmax())
    column = int(np.argmax(np.isnan(data.take(np.array([row]))[0]) & present))
    count = (present.sum() - scan.per_row[incomplete]).sum()
    return (
        f"{count:,} values are missing (NaN) in {incomplete.sum():,} of {incomplete.size:,} "
        f"samples, the first at {names.sample(row)}, {names.feature(column)}."
    )
