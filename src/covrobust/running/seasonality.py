"""The summary's hint that the seasonal cycle was left in the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array
from ..estimation.prepare.samples import Samples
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


def add_seasons_hint(fields: dict[str, Any], data: Blocks, layout: Layout, rows: slice) -> None:
    """To a fit's `fields`, if it is due. `data` holds these `rows` of the layout's flat samples."""
    explained = fields["eigenvalues"].clip(0) @ fields["components"] ** 2
    variance = fields["residual_variance"] + explained
    used = np.flatnonzero(variance > 0)
    try:
        dates = sample_dates(layout, "")
    except UnreadableDates:
        return
    ticks, days = dates.ticks[rows], dates.days[rows]
    chosen = Samples(ticks).subsample(0, _MOST_SAMPLES)
    seasons = Seasons.of(replace(dates, ticks=ticks[chosen], days=days[chosen]))
    if not (used.size and seasons.repeats):
        return
    used = used[Samples(used).subsample(0, _MOST_FEATURES)]
    values = data.select(np.isin(np.arange(variance.size), used), 1).take(chosen)
    values = np.where(np.isinf(values), np.nan, values)
    shares = _seasonal_shares(values, seasons.years, seasons.months)
    share = np.average(shares, weights=None if fields["standardized"] else variance[used])
    # A random walk can look like a cycle for two or three years, so it needs more.
    doubt = fields["random_walk"] * (1 - _DOMINANT) / max(np.unique(seasons.years).size - 1, 1)
    if share > _DOMINANT + doubt:
        hints = f"{fields['hints']}\nthe seasonal cycle holds about {share:.0%} {SEASONS_HINT}"
        fields.update(hints=hints.strip(), random_walk=False)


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
