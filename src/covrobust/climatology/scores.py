"""A value's score: its distance from what is usual for its feature and season, over their spread.

Features are rows here, gaps are NaN, and each season is a slice of the columns.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from .._support import Array, ramp
from ..estimation.prepare.scaling import at_places, medians
from ..estimation.trust import LOG_SCORES, Tail, TrustCurve, count_scores

_TAIL = Tail(top=0.04, shapes=(0.02, 0.15), least_step=0.3, jumps=2.0, wariness=3.0)
# Trust is full up to the second score, whatever the tail: counts come in clusters, as errors do.
_ORDINARY = (5.5, 4.0)
# Scores shape the tail fully up to the second of these, so a crowd of gross errors cannot.
_PLAUSIBLE = (40.0, 20.0)
# Sizes that more than this share of the values reach are real, however far out they lie.
_MOST_WRONG = 1 / 7
# Rain's spread shows only in its largest values, so the year's is read where this share pass.
_FEW = 0.04
# In a short span, chance alone can bring this many more errors.
_SPARE_VALUES = 3.5
# The size that the few and the spare values pass, in σ, in some years of Gaussian monthly data.
_FEW_SIGMAS = 1.7
# In spreads: up to the first size a value is a mere trace, and from the second an event.
_TRACES = (0.05, 0.2)
# A size below this share of its value is rounding error.
_ROUNDING = 1e-12


def seasonal_scores(values: Array, seasons: Sequence[slice], times: Array | None) -> Array:
    """About 1 for ordinary values, and 0 in gaps. Given `times`, a line in them is usual too."""
    if times is not None:
        values = values - _slopes(values, seasons, times) * (times - times.mean())
    lengths = [season.stop - season.start for season in seasons]
    sizes = np.abs(values - np.repeat(_usual_values(values, seasons), lengths, axis=1))
    sizes[sizes < _ROUNDING * np.abs(values)] = 0
    return _over(sizes, np.repeat(_spreads(sizes, seasons), lengths, axis=1))


def tail_counts(scores: Array) -> Array:
    """Dry days and traces say nothing of the tail, and are left out."""
    return count_scores(scores, ramp(scores, *_TRACES))


def trust_in(scores: Array, counts: Array) -> Array:
    """From 0 to 1, given the `tail_counts` of all the features."""
    curve = TrustCurve.of(counts, _TAIL, counts * ramp(np.exp(LOG_SCORES), *_PLAUSIBLE))
    return np.maximum(curve(scores), ramp(scores, *_ORDINARY))


def _slopes(values: Array, seasons: Sequence[slice], times: Array) -> Array:
    """The median slope from the middle of a season to its values. Mostly dry days give just 0."""
    slopes = np.full(values.shape, np.nan)
    for season in (season for season in seasons if season.stop > season.start):
        own = values[:, season]
        when = np.where(np.isnan(own), np.nan, times[season])
        rise, run = (x - medians(x.T)[:, None] for x in (own, when))
        np.divide(rise, run, out=slopes[:, season], where=run != 0)
    return np.nan_to_num(medians(slopes.T))[:, None]


def _usual_values(values: Array, seasons: Sequence[slice]) -> Array:
    """Each season's median, moved by up to one rank towards the cubic through its neighbours'.

    So two errors among a month's three values do not outvote the good one.
    """
    ranked = [_quantiles(values[:, season], 0.5, (-1, 0, 1)) for season in seasons]
    lower, middle, upper = np.stack(ranked, axis=-1)
    # A median that errors have taken must not drag its neighbours far, so each is held to twice the
    # range of all but the highest and the lowest.
    low, high = (_quantiles(middle, *place).T for place in ((0, [1.5]), (1, [-1.5])))
    tame = middle.clip(low - (high - low) / 2, high + (high - low) / 2)
    near, far = (np.roll(tame, k, axis=1) + np.roll(tame, -k, axis=1) for k in (1, 2))
    cubic = (4 * near - far) / 6
    return np.where(np.isnan(cubic), middle, cubic).clip(lower, upper)


def _spreads(sizes: Array, seasons: Sequence[slice]) -> Array:
    """For each season, the largest σ that it, its quarter and the whole year give.

    An error in a quiet season does harm only if it is large for the year as a whole.
    """
    own = [sizes[:, season] for season in seasons]
    quarters = (np.hstack([own[k - 1], own[k], own[(k + 1) % len(own)]]) for k in range(len(own)))
    by_quarter = np.array([_sigmas(quarter, _MOST_WRONG) for quarter in quarters])
    by_season = np.array([_sigmas(season, 0.5) for season in own])
    events = ramp(_over(sizes, np.fmax.reduce(by_quarter)[:, None]), *_TRACES).sum(axis=1)
    return np.fmax(np.fmax(by_season, by_quarter), _yearly_spreads(sizes, events)).T


def _yearly_spreads(sizes: Array, events: Array) -> Array:
    """From the size that a few pass, which is held to twice one that errors cannot have set.

    Both are read among the `events`, however rare, but below the largest, which may be alone.
    """
    passing = np.outer((_FEW, _MOST_WRONG), _counts(sizes)) + _SPARE_VALUES
    passing = np.minimum(passing, np.maximum([events / 3, events / 2], 1.5))
    far, sure = _quantiles(sizes, 1, -passing)
    return np.minimum(far, 2 * sure) / _FEW_SIGMAS


def _over(sizes: Array, spreads: Array) -> Array:
    """The ratio, which is 0 in gaps, and large but finite where there is no spread."""
    return np.nan_to_num(sizes / np.maximum(spreads, 1e-9 * sizes + 1e-300))


def _sigmas(sizes: Array, share: float) -> Array:
    """Each row's σ, if Gaussian, from the size that this share and the spare values pass."""
    size = _quantiles(sizes, 1 - share, [-_SPARE_VALUES])[0]
    enough = (1 - share) * _counts(sizes) > _SPARE_VALUES
    return enough * size / NormalDist().inv_cdf(1 - share / 2)


def _quantiles(values: Array, level: float, shifts: Sequence[float] | Array) -> Array:
    """For each of the `shifts`, each row's quantile moved by that many ranks."""
    if not values.size:
        return np.full((len(shifts), len(values)), np.nan)
    ordered, count = np.sort(values), _counts(values)
    return np.array([at_places(ordered, level * count - 0.5 + shift, count) for shift in shifts])


def _counts(values: Array) -> Array:
    return np.count_nonzero(~np.isnan(values), axis=1)
