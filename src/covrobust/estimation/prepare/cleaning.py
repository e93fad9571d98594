"""Sorting a raw matrix into what can be fitted, and what is masked, constant or dropped."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.cells import fingerprints, with_cells
from ..settings import Settings
from . import refusals
from .fill_values import FillValue, coded_cells, find_fill_values
from .overlap import interleaved_pair, separate_group
from .refusals import Names, TooLittleData
from .samples import Samples
from .scanning import Scan, count_seen, scan_matrix

# By default a feature needs this many values, which give its standard deviation to about a quarter.
_FEWEST_VALUES = 10
# That holds only if the typical feature has this many times its count, so a short record is fitted.
_SEVERAL_TIMES = 3
# Under sample weights, a feature's values must also be worth this many of full weight.
_LEAST_WORTH = 1.0
_LIKELY_CAUSE = (
    "Their time stamps probably differ, as mid-month and month-end dates do. Put them on the same "
    "dates first, as with resample, or estimate them apart."
)


@dataclass(frozen=True, eq=False)
class Cleaned:
    """`data` holds the used `rows` of the `varying` columns. All masks refer to the raw matrix."""

    data: Blocks
    samples: Samples
    weights: Array
    rows: Array
    present: Array
    varying: Array
    lowest: Array
    highest: Array
    gaps_per_row: Array
    gaps_per_column: Array
    fill_values: list[FillValue]
    notes: list[str]
    names: Names

    @property
    def bounds(self) -> Array:
        """The lowest and the highest value of each column of `data`."""
        return np.array([self.lowest, self.highest])[:, self.varying]

    def sample_name(self, row: int | np.integer) -> str:
        return self.names.sample(int(np.flatnonzero(self.rows)[row]))

    def feature_name(self, column: int | np.integer) -> str:
        return self.names.feature(int(np.flatnonzero(self.varying)[column]))

    def over_features(self, values: Array) -> Array:
        """From the varying columns to all, along the last axis: 0 if constant, NaN if masked."""
        if self.varying.all():
            return values
        full = np.tile(np.where(self.present, 0.0, np.nan), (*values.shape[:-1], 1))
        full[..., self.varying] = values
        return full


def clean(
    data: Blocks, samples: Samples, weights: Array, settings: Settings, names: Names
) -> Cleaned:
    """Refuse what cannot be fitted, and leave out empty rows and masked or constant columns."""
    if 0 in data.shape:
        raise ValueError(
            f"The data is empty: it has {data.shape[0]} samples of {data.shape[1]} features. "
            "At least 2 samples of 1 feature are needed."
        )
    if samples.weights is not None and not (counted := samples.weights > 0).all():
        refusals.check_samples(counted, "with a weight above 0")
        data = data.transform(_blanked, (counted,))
    scan = scan_matrix(data)
    refusals.check_samples(scan.per_row > 0, "that are not all NaN")
    refusals.check_weights(weights, scan.per_column > 0, names)
    refusals.check_magnitudes(data, scan, weights, names)

    rows, scan, notes = _usable_rows(data, scan, settings, names)
    if samples.vouched is not None:
        samples = replace(samples, vouched=_vouched_values(data, samples.vouched))
    fill_values = find_fill_values(data, scan, settings.cells, samples.vouched)
    if (coded := coded_cells(fill_values)).size:
        data = with_cells(data, coded[0], coded[1], np.nan)
        scan = scan_matrix(data.select(rows, 0))
    present = _long_enough(scan.per_column, settings.min_periods, names, notes)
    if samples.weights is not None and (scan.per_column[present] < rows.sum()).any():
        present &= _weighty_enough(
            data.select(rows, 0), samples.select(rows), present, names, notes
        )
    varying = present & (scan.highest > scan.lowest) & (weights != 0)
    refusals.check_ranges(((scan.highest - scan.lowest) * weights)[varying])

    used, gaps_per_row = data.select(rows, 0).select(varying, 1), np.zeros(rows.sum(), dtype=int)
    if (scan.per_column[varying] < rows.sum()).any():
        gaps_per_row = used.gather(0, lambda block: np.isnan(block).sum(axis=1))
        informative = gaps_per_row < varying.sum()
        used, gaps_per_row = used.select(informative, 0), gaps_per_row[informative]
        rows[rows] = informative
    cleaned = Cleaned(
        used.oriented(),
        samples.select(rows),
        weights,
        rows,
        present,
        varying,
        scan.lowest,
        scan.highest,
        gaps_per_row,
        rows.sum() - scan.per_column[varying],
        fill_values,
        notes,
        names,
    )
    refusals.check_effective_count(cleaned.samples)
    if gaps_per_row.all():
        notes += _check_overlap(cleaned, settings.seed)
    return cleaned


def _blanked(block: Array, counted: Array) -> Array:
    return np.where(counted[:, None], block, np.nan)


def _vouched_values(data: Blocks, marked: Array) -> Array:
    """A gap vouches for nothing. Equal rows share their marks, as a result knows rows by value."""
    vouched = marked.copy()
    if vouched.shape[1] > 1:
        vouched &= ~np.concatenate(data.map(np.isnan), axis=data.axis)
    _, first, group = np.unique(fingerprints(data), return_index=True, return_inverse=True)
    copies = np.flatnonzero(first[group] != np.arange(group.size))
    np.logical_or.at(vouched, first[group[copies]], vouched[copies])
    vouched[copies] = vouched[first[group[copies]]]
    return vouched


def _usable_rows(
    data: Blocks, scan: Scan, settings: Settings, names: Names
) -> tuple[Array, Scan, list[str]]:
    """The rows that `missing` lets through, the scan of those, and a note if any were dropped."""
    rows, wanted = scan.per_row > 0, scan.per_column >= (settings.min_periods or 1)
    if settings.missing == "impute" or (scan.per_column[wanted] == rows.sum()).all():
        return rows, scan, []
    lacking = wanted.sum() - count_seen(data, 0, wanted.astype(int))
    gaps = refusals.describe_gaps(data, lacking * rows, wanted, names)
    complete = lacking == 0
    if settings.missing == "raise":
        drop = ' or missing="drop"' if complete.sum() > 1 else ""
        raise ValueError(f'{gaps} Use missing="impute"{drop}, or fill them first.')
    refusals.check_samples(complete, f'that are complete. {gaps} Use missing="impute"')
    note = f"{gaps} Those {(rows & ~complete).sum():,} samples were dropped."
    return complete, scan_matrix(data.select(complete, 0)), [note]


def _long_enough(counts: Array, min_periods: int | None, names: Names, notes: list[str]) -> Array:
    """The features with enough values. Adds a note on the others."""
    seen, least = counts > 0, max(min_periods or 0, 2)
    short = seen & (counts < least)
    if min_periods is None and counts[seen].min() < _FEWEST_VALUES:
        typical = np.quantile(counts[seen], 0.75)
        short |= seen & (counts < _FEWEST_VALUES) & (counts * _SEVERAL_TIMES <= typical)
    if not (seen & ~short).any():
        need = f"min_periods={least} asks for" if least > 2 else "a variance needs"
        raise TooLittleData(f"No feature has the {least} observed values that {need}.")
    if short.any():
        first, most = int(short.argmax()), counts[short].max()
        cause, remedy = "a single observed value", ""
        if most > 1:
            cause = f"too few observed values ({most} at most)"
            remedy = f" To keep them all the same, pass min_periods={max(counts[short].min(), 2)}."
        notes.append(
            f"{short.sum():,} features have {cause}, so their results are NaN. The first is "
            f"{names.feature(first)}.{remedy}"
        )
    return seen & ~short


def _weighty_enough(
    data: Blocks, samples: Samples, present: Array, names: Names, notes: list[str]
) -> Array:
    """The features that do not have all their values in samples of next to no weight."""
    worth = count_seen(data, 1, samples.shares * samples.effective_count)
    faint = present & (worth < _LEAST_WORTH) & (worth * _SEVERAL_TIMES <= worth[present].max())
    if faint.any():
        notes.append(
            f"{faint.sum():,} features have their values only in samples of next to no weight, so "
            f"their results are NaN. The first is {names.feature(int(faint.argmax()))}. To keep "
            "them, use a longer halflife or more even sample weights."
        )
    return ~faint


def _check_overlap(cleaned: Cleaned, seed: int) -> list[str]:
    """Refuse groups that nothing links, and note features that only others link."""
    data, gaps, name = cleaned.data, cleaned.gaps_per_column, cleaned.feature_name
    first = int(gaps.argmin())
    if gaps[first] and (apart := separate_group(data, first)).any():
        raise TooLittleData(
            f"{apart.sum():,} of the {apart.size:,} features are never observed together with the "
            f"others, so their covariance with those is unknown: {name(apart.argmax())} "
            f"has no sample in common with {name(first)}. {_LIKELY_CAUSE}"
        )
    rows = cleaned.samples.subsample(seed)
    pair = interleaved_pair(
        data, rows[np.argsort(cleaned.samples.times[rows], kind="stable")], gaps
    )
    if pair is None:
        return []
    one, other = map(name, pair)
    return [
        f"{one} and {other} are never observed together, so their covariance is only what other "
        f"features imply. {_LIKELY_CAUSE}"
    ]
