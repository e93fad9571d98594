"""`robust_climatology`: each feature's seasonal mean, labelled like the data."""

import calendar
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._support import Array, check_flag, warn_caller
from ..labelled.layout import Layout
from ..labelled.reading.inputs import (
    find_sample_dims,
    read_input,
    skipped_note,
    used_variables,
)
from ..labelled.reading.quantities import doubts_about_bearings
from ..labelled.time.dates import TICKS_PER_DAY, sample_dates, time_coordinate
from ..labelled.time.order import sample_order
from ..labelled.time.seasons import Seasons
from ..results.patching import patched
from .cycle import Cycle, Survey
from .day import HOURS, Day

_TOO_SHORT = (
    "Most calendar months occur in only one year of the data, so the climatology is much the same "
    "as the data, and wild values may pass into it. Use a longer record, or cycle=None."
)
# For each cycle: what its parts are called, their names, and up to how many parts from one with
# values it passes well enough through those without.
_PARTS = {
    "annual": ("seasons", calendar.month_abbr[1:], 2),
    "daily": ("hours", [f"{hour:02}h" for hour in range(HOURS)], 3),
}


def robust_climatology(
    data: Any,
    dim: str | Iterable[str] | None = None,
    cycle: Literal["annual", "daily"] | Sequence[Literal["annual", "daily"]] | None = "annual",
    trend: bool = False,
) -> Any:
    """Find the mean to subtract: each feature's seasonal cycle, unmoved by wild values.

    On clean data it is the plain mean, also of skewed data such as rain. ``data - mean`` is the
    anomalies. `clean_record` goes on from those to a checked and filled record.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame, Series or array
        Each feature and member gets its own mean. Gaps are left out, so
        ``data.where(...)`` sets a base period, and dates that are all NaN get a mean too.
    dim : str or sequence of str, optional
        The sample dims, by default as for `estimate_covariance`. With ``("member", "time")``, the
        members share one climatology.
    cycle : "annual", "daily", ("annual", "daily") or None
        "annual" fits a mean for each calendar month to samples that keep to one point of the
        month, such as its start, and four harmonics of the year to others. "daily" fits a mean for
        each time of day, in UTC if the dates have a time zone. With both, each time of day has its
        own annual cycle. None fits one level, and needs no dates.
    trend : bool
        Add a straight line in time, with one slope for all seasons. Beyond a feature's first and
        last value it runs on for the time between those two, and is then level.

    Returns
    -------
    same type as `data`
        With its shape, labels and units, and lazy if it is chunked. It has no gaps, except for a
        feature with no value at all. A Dataset keeps only the variables that were fitted.

    Warns
    -----
    CovrobustWarning
        If the dates cover too few years to tell a cycle from the data, a feature's cycle is
        extrapolated far beyond the seasons or hours in which it has values, or variables are left
        out.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from covrobust import robust_climatology
    >>> dates = pd.date_range("1991", periods=360, freq="MS")
    >>> noise = np.random.default_rng(0).normal(size=360)
    >>> tas = pd.Series(10 - 8 * np.cos((dates.month - 1) * np.pi / 6) + noise, dates)
    >>> tas["2000-07-01"] = -999
    >>> round(robust_climatology(tas)["2000-07-01"])
    18
    """
    cycles = checked_cycles(cycle, trend)
    notes: list[str] = []

    def mean_of(part: Any, dim: str | Iterable[str] | None) -> Any:
        array, sample, _ = read_input(part, dim, ())
        layout = Layout.of(array, sample, ())
        notes.extend(doubts_about_bearings(part))

        def find(given: xr.DataArray) -> xr.DataArray:
            # A table may come back with another name or order for its rows.
            dims = tuple(str(name) for name in given.dims if name not in layout.feature)
            own = Layout.of(given, dims, ())
            model = cycle_model(own, cycles, trend, notes)
            return with_reach_checked(_means(given, dims, model), given, own, cycles, model)

        return patched(part, layout, find)

    if isinstance(data, xr.Dataset):
        sample = find_sample_dims(data, dim, ())
        used, skipped = used_variables(data, sample)
        notes += left_out_note(skipped)
        fitted = data[used]
        means = fitted.assign({name: mean_of(x, sample).variable for name, x in fitted.items()})
    else:
        means = mean_of(data, dim)
    for note in dict.fromkeys(notes):
        warn_caller(note)
    return means


def checked_cycles(cycle: Any, trend: bool) -> Sequence[str]:
    cycles = () if cycle is None else cycle if isinstance(cycle, tuple | list) else (cycle,)
    if not all(isinstance(name, str) and name in _PARTS for name in cycles):
        raise ValueError(
            'cycle must be "annual", "daily", ("annual", "daily"), or None for one level, not '
            f"{cycle!r}."
        )
    check_flag("trend", trend)
    return cycles


def left_out_note(skipped: Sequence[str]) -> list[str]:
    return [skipped_note("The climatology leaves out", skipped)] * bool(skipped)


def cycle_model(layout: Layout, cycles: Sequence[str], trend: bool, notes: list[str]) -> Cycle:
    dims, count = ", ".join(layout.sample), layout.count(layout.sample)
    if not count:
        raise ValueError(f"The data has no samples along {dims}. Check how it was selected.")
    if not cycles:
        order = sample_order(layout).astype(float) if trend else None
        return Cycle.constant(count, order, Day.flat(count))
    subject = "A seasonal cycle" if "annual" in cycles else "A daily cycle"
    if time_coordinate(layout) is None:
        raise ValueError(
            f"{subject} needs dates, and the samples along {dims} have none. Label them "
            "with dates, as from xarray.date_range or xarray.decode_cf, or pass cycle=None."
        )
    dates = sample_dates(layout, subject)
    day = Day.of(dates.ticks) if "daily" in cycles else Day.flat(count)
    if "annual" not in cycles:
        return Cycle.constant(count, dates.ticks / TICKS_PER_DAY if trend else None, day)
    seasons = Seasons.of(dates)
    if not seasons.repeats:
        notes.append(_TOO_SHORT)
    times = seasons.years + seasons.phases if trend else None
    if seasons.is_monthly:
        return Cycle.monthly(seasons.months, times, day)
    return Cycle.harmonic(seasons.months, seasons.phases, times, day)


def with_reach_checked(
    means: xr.DataArray, data: xr.DataArray, layout: Layout, cycles: Sequence[str], model: Cycle
) -> xr.DataArray:
    if "annual" in cycles:
        means = _with_reach_checked(means, data, layout, "annual", model.seasons)
    if "daily" in cycles:
        hours = sample_dates(layout, "").ticks % TICKS_PER_DAY * HOURS // TICKS_PER_DAY
        means = _with_reach_checked(means, data, layout, "daily", hours)
    return means


def _with_reach_checked(
    means: xr.DataArray, data: xr.DataArray, layout: Layout, cycle: str, parts: Array
) -> xr.DataArray:
    """Warn of features with dates far from every part of the `cycle` in which they have a value.

    Chunked data warns when the `means` are computed.
    """
    called, part_names, reach = _PARTS[cycle]

    def warn(*seen_by_part: Array) -> None:
        seen = np.reshape(seen_by_part, (len(part_names), -1))
        near = np.any([np.roll(seen, step, axis=0) for step in range(-reach, reach + 1)], axis=0)
        if (far := seen.any(axis=0) & ~near[np.unique(parts)].all(axis=0)).any():
            first = int(far.argmax())
            names = ", ".join(part_names[k] for k in np.flatnonzero(seen[:, first]))
            subject = "The data" if data.name is None else repr(data.name)
            place = f" at {layout.describe(layout.feature, first)}" * (far.size > 1)
            others = f" The same goes for {far.sum() - 1:,} more." * bool(far.sum() > 1)
            warn_caller(
                f"{subject}{place} has values only in {names}, so its climatology is extrapolated "
                f"to the other {called}, where it may be far off.{others} Keep only the dates of "
                f"the {called} that have values, or drop such features."
            )

    finite = data.variable.copy(deep=False, data=np.isfinite(data.data))
    part = xr.Variable(layout.sample, parts.reshape(layout.shape(layout.sample)))
    seen = [(finite & (part == k)).any(layout.sample).data for k in range(len(part_names))]
    if means.chunks is None:
        warn(*seen)
        return means
    import dask

    warned = dask.delayed(warn)(*seen)
    return means.copy(data=means.data.map_blocks(lambda x, _: x, warned, meta=means.data._meta))


def _means(array: xr.DataArray, dims: tuple[str, ...], model: Cycle) -> xr.DataArray:
    def rows(values: Array) -> Array:
        return np.reshape(values, (-1, model.seasons.size))

    def survey_of(values: Array) -> Survey:
        return model.survey(rows(values))

    def means_of(values: Array, survey: Survey) -> Array:
        return model.means(rows(values), survey).reshape(values.shape)

    ordered = array.variable.transpose(..., *dims)
    if array.chunks is None:
        means = means_of(ordered.values, survey_of(ordered.values))
    else:
        import dask

        values = ordered.chunk({dim: -1 if dim in dims else "auto" for dim in array.dims}).data
        parts = map(dask.delayed(survey_of), values.to_delayed(optimize_graph=False).flat)
        survey = dask.delayed(Survey.pooled)(list(parts))
        means = values.map_blocks(means_of, survey, meta=np.empty((0,) * values.ndim))
    return array.copy(data=xr.Variable(ordered.dims, means).transpose(*array.dims).data)
