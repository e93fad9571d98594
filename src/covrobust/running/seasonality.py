"""The summary's hint that the seasonal cycle was left in the data."""

from dataclasses import replace

import numpy as np

from .._support import Array
from ..estimation.prepare.samples import Samples, subsample
from ..estimation.report import Fit
from ..labelled.layout import Layout
from ..labelled.time.dates import UnreadableDates, sample_dates
from ..labelled.time.seasons import Seasons
from ..linalg.blocks import Blocks

SEASONS_HINT = (
    "of the variance, where it hides errors and takes over the leading modes. Fit the anomalies, "
    "data - robust_climatology(data)."
)
# The cycle dominates if it has more of the variance than all else together.
_DOMINANT = 0.5
# This many samples and features give the share to a few per cent.
_MOST_SAMPLES, _MOST_FEATURES = 600, 100
# This share of each feature's values is drawn in at either end, so that errors hide no cycle.
_CLIPPED = 0.05


def with_seasons_hint(
    fit: Fit, data: Blocks, layout: Layout, rows: slice, standardize: bool
) -> Fit:
    """`data` holds these `rows` of the layout's flat samples."""
    estimate = fit.estimate
    variance = estimate.residual_variance + estimate.eigenvalues.clip(0) @ estimate.components**2
    used = np.flatnonzero(variance > 0)
    chosen, seasons = _some_seasons(layout, rows)
    if not used.size or seasons is None:
        return fit
    used = used[subsample(used.size, 0, _MOST_FEATURES)]
    values = data.select(np.isin(np.arange(variance.size), used), 1).take(chosen)
    values = np.where(np.isinf(values), np.nan, values)
    shares = _seasonal_shares(values, seasons.years, seasons.months)
    share = np.average(shares, weights=None if standardize else variance[used])
    # A random walk can look like a cycle for two or three years, so it needs more.
    doubt = estimate.random_walk * (1 - _DOMINANT) / max(np.unique(seasons.years).size - 1, 1)
    if not share > _DOMINANT + doubt:
        return fit
    hints = f"{estimate.hints}\nthe seasonal cycle holds about {share:.0%} {SEASONS_HINT}"
    return replace(fit, estimate=replace(estimate, hints=hints.strip(), random_walk=False))


def _some_seasons(layout: Layout, rows: slice) -> tuple[Array, Seasons | None]:
    """Some of the rows, and their seasons if they are dated and span several years."""
    try:
        dates = sample_dates(layout, "")
    except UnreadableDates:
        return np.zeros(0, dtype=int), None
    ticks, days = dates.ticks[rows], dates.days[rows]
    chosen = Samples(ticks).subsample(0, _MOST_SAMPLES)
    seasons = Seasons.of(replace(dates, ticks=ticks[chosen], days=days[chosen]))
    return chosen, seasons if seasons.repeats else None


def _seasonal_shares(values: Array, years: Array, months: Array) -> Array:
    """Each column's correlation between samples of one calendar month in different years."""
    seen, ordered = ~np.isnan(values), np.sort(values, axis=0)
    last, columns = np.maximum(seen.sum(axis=0) - 1, 0), np.arange(values.shape[1])
    cut = (_CLIPPED * last).astype(int)
    values = np.nan_to_num(values.clip(ordered[cut, columns], ordered[last - cut, columns]))
    values = (values - values.sum(axis=0) / (last + 1)) * seen

    def pair_sums(terms: Array) -> Array:
        return _squared_sums(terms, months) - _squared_sums(terms, months + 12 * years)

    scale = pair_sums(1.0 * seen) * (values**2).sum(axis=0) / (last + 1)
    shares = np.divide(pair_sums(values), scale, out=np.zeros(scale.size), where=scale > 0)
    return shares.clip(-1.0, 1.0)


def _squared_sums(terms: Array, groups: Array) -> Array:
    order = np.argsort(groups)
    starts = np.unique(groups[order], return_index=True)[1]
    return (np.add.reduceat(terms[order], starts) ** 2).sum(axis=0)
