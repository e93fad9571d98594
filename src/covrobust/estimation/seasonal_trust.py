"""How far each value lies from what is usual for its feature and season, for the tail model.

Features are rows here, gaps are NaN, and each season is a slice of the columns.
"""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support import Array, ramp
from .prepare.scaling import at_places
from .tail_model import Population, bins, histogram

# The tail model's threshold is the size that this share of a Gaussian's values pass.
_IN_THE_TAIL = 0.3
# The bulk's shape is read between that size and the one that this share pass.
_IN_THE_BULK = 0.6
# Rain's scale shows only in its few largest values, so the size that this share pass counts too.
_FEW = 0.05
# In a short record, chance alone can bring two errors beyond their share. This rank is below both.
_SPARE_VALUES = 2.5
# One of the twelve quarters may hold more still.
_SPARE_IN_A_QUARTER = 4.5
# The upper size of the bulk over the lower is 2 for a Gaussian. Real sizes may grow on by this
# power of that ratio, and if more than a few lie further out still, they are errors.
_GROWTH = 2.0
# Sizes that differ by this factor are clearly apart.
_APART = 2.0
# The sizes that lead up to the few, over the count of those: stray ones, and enough to be a tail.
_LEADING_UP = (0.1, 0.4)
# Values pile up, as dry days do, as far as the share of them at the median passes these.
_PILED_UP = (0.3, 0.5)
# In thresholds: any size beyond this is as wild as can be, and its square is still finite.
_FARTHEST = 1e50
# In thresholds, which are about 1σ: in a first, rough fit a value counts from the one size down,
# and fully from the other.
_ROUGHLY = (6.0, 3.0)
# The tail model may take a cluster of errors for a real tail at a bound, however far out. Since a
# threshold allows for rain's shape, trust fades from the second size to none at the first.
_NEVER_REAL = (400.0, 100.0)


FEATURES_TO_POOL = 2000


def sigmas(level: float) -> float:
    """This quantile of a Gaussian's absolute values."""
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


TAIL_SIGMAS = sigmas(1 - _IN_THE_TAIL)


def evenly_by(marks: Array, count: int) -> Array:
    """Ascending positions of up to `count` marks, spread evenly from the lowest to the highest."""
    ranks = np.linspace(0, marks.size - 1, min(count, marks.size)).round().astype(int)
    return np.sort(np.argsort(marks, kind="stable")[ranks])


def _counts(values: Array) -> Array:
    return np.count_nonzero(~np.isnan(values), axis=1)


def _passed_by(ordered: Array, share: float, spare: float = 0.0) -> Array:
    """The size that this share of each ascending row, and `spare` more, pass. 0 if too few."""
    if not ordered.size:
        return np.zeros(len(ordered))
    count = _counts(ordered)
    places = (1 - share) * count - spare - 0.5
    return np.nan_to_num(at_places(ordered, places, count)) * ramp(places, -1.0, 0.0)


def medians(values: Array) -> Array:
    count = _counts(values)
    return at_places(np.sort(values), (count - 1) / 2, count)


def _usual_values(values: Array, seasons: Sequence[slice]) -> Array:
    """Each season's median, moved by up to one rank towards the cubic through its neighbours'.

    So two errors among a month's three values do not outvote the good one.
    """
    found = np.full((3, len(values), len(seasons)), np.nan)
    for k, season in enumerate(seasons):
        if season.stop > season.start:
            ordered = np.sort(values[:, season])
            count = _counts(ordered)
            found[:, :, k] = [
                at_places(ordered, (count - 1) / 2 + step, count) for step in (-1, 0, 1)
            ]
    lower, middle, upper = found
    # A median that errors have taken must not drag its neighbours far, so each is held to twice the
    # range of all but the highest and the lowest.
    ordered, count = np.sort(middle), _counts(middle)
    low, high = (
        at_places(ordered, place, count)[:, None] for place in (np.ones(count.size), count - 2)
    )
    tame = middle.clip(low - (high - low) / 2, high + (high - low) / 2)
    near, far = (np.roll(tame, k, axis=1) + np.roll(tame, -k, axis=1) for k in (1, 2))
    cubic = (4 * near - far) / 6
    return np.where(np.isnan(cubic), middle, cubic).clip(lower, upper)


@dataclass(frozen=True, eq=False)
class Excesses:
    """The values beyond their thresholds: where each is, and its (size / threshold)² − 1."""

    seen: Array
    rows: Array
    columns: Array
    excess: Array

    @property
    def counts(self) -> Array:
        return histogram(self.excess, self.rows, len(self.seen))

    @property
    def rough_trust(self) -> Array:
        """By a fixed cut-off, which is safe from errors but drops a heavy real tail too."""
        trust = 1.0 * self.seen
        trust[self.rows, self.columns] = ramp(np.sqrt(1 + self.excess), *_ROUGHLY)
        return trust

    def trust(self, population: Population) -> Array:
        """From 0 to 1, and 0 in gaps."""
        trust, tails = 1.0 * self.seen, population.tails(self.counts)
        possible = ramp(np.sqrt(1 + self.excess), *_NEVER_REAL)
        trust[self.rows, self.columns] = possible * tails.trust(self.excess, self.rows)
        return trust


def _threshold(size: Array, share: float) -> Array:
    """The tail model's, if this share of a Gaussian's values passed this size."""
    return size * (TAIL_SIGMAS / sigmas(1 - share))


def _far_size(ordered: Array, spare: float, reach: Array) -> Array:
    """The size that a few of each ascending row pass, unless that is the size of errors.

    Beyond the `reach` of the bulk, it is real as far as smaller sizes lead up to it, as light snow
    does to heavy. Otherwise it is held to the reach, and fades to 0 further out.
    """
    far = _passed_by(ordered, _FEW, spare)
    beyond = far > reach
    sizes, size, reach = ordered[beyond], far[beyond], reach[beyond]
    between = ramp(sizes / reach[:, None], 1.0, _APART) * ramp(
        sizes / size[:, None], 1 / _APART, 1 / _APART**2
    )
    real = ramp(between.sum(axis=1) / (_FEW * _counts(sizes) + spare), *_LEADING_UP)
    held = reach * np.minimum(_APART * reach / size, 1.0)
    far[beyond] = size**real * held ** (1 - real)
    return far


class SeasonalSizes:
    """How far each value lies from the usual one of its season."""

    def __init__(self, values: Array, seasons: Sequence[slice]) -> None:
        self._lengths, count = [season.stop - season.start for season in seasons], len(seasons)
        self._sizes = np.abs(values - np.repeat(_usual_values(values, seasons), self._lengths, 1))
        # The nearest value has all but set the usual one, and says nothing of the spread.
        own = self._seasons = [np.sort(self._sizes[:, season])[:, 1:] for season in seasons]
        around = ({(k + step) % count for step in (-1, 0, 1)} for k in range(count))
        self._quarters = [np.sort(np.hstack([own[k] for k in three])) for three in around]
        self._year = np.sort(np.hstack(own))

    def plausible_reach(self) -> Array:
        """How far out the bulk's shape allows a real tail: about each season, and last in all.

        Ties, as of dry days, allow any.
        """
        upper, lower = (
            np.column_stack([_passed_by(span, share) for span in (*self._quarters, self._year)])
            for share in (_IN_THE_TAIL, _IN_THE_BULK)
        )
        with np.errstate(over="ignore"):
            ratio = np.divide(upper, lower, out=np.zeros(upper.shape), where=lower > 0)
            return np.where(lower > 0, upper * ratio**_GROWTH, np.inf)

    def excesses(self, reach: Array, rare_events: Array) -> Excesses:
        """A season's threshold is the highest that it, its quarter and the whole year give.

        An error in a quiet season does harm only if it is large for the year as a whole.
        """
        spans = [(quarter, _SPARE_IN_A_QUARTER) for quarter in self._quarters]
        spans.append((self._year, _SPARE_VALUES))
        far = [_far_size(*span, limit) for span, limit in zip(spans, reach.T, strict=True)]
        by_far = _threshold(np.column_stack(far), _FEW)
        by_bulk = _passed_by(self._year, _IN_THE_TAIL, _SPARE_VALUES)
        # Of only a few values, the nearest still count.
        by_bulk = np.fmax(by_bulk, np.fmin.reduce(self._year, axis=1, initial=np.nan))
        by_events = rare_events - _APART * far[-1]  # only if they are too rare to show in the few
        yearly = np.max([by_far[:, -1], by_bulk, by_events], axis=0)
        middle = np.column_stack([_passed_by(own, 0.5, _SPARE_VALUES) for own in self._seasons])
        seasonal = np.maximum(_threshold(middle, 0.5), by_far[:, :-1])
        thresholds = np.repeat(np.maximum(seasonal, yearly[:, None]), self._lengths, 1)
        i, j = np.nonzero(self._sizes > thresholds)
        sizes = self._sizes[i, j]
        excess = (sizes / np.maximum(thresholds[i, j], sizes / _FARTHEST)) ** 2 - 1
        return Excesses(~np.isnan(self._sizes), i, j, excess)


def rare_event_sizes(deviations: Array) -> Array:
    """The typical size of what a feature does when it leaves the median at which it mostly rests.

    Each size counts once, and so does 0. So a lone value or a repeated code sets no standard.
    """
    found = ramp(np.count_nonzero(deviations == 0, axis=1) / _counts(deviations), *_PILED_UP)
    sizes = np.sort(np.abs(deviations[found > 0]))
    sizes[:, 1:][sizes[:, 1:] == sizes[:, :-1]] = np.nan
    found[found > 0] *= _passed_by(np.sort(sizes), _IN_THE_TAIL, 1.0)
    return found


def pooled_tails(counts: Array) -> Population:
    """What all the features' histograms, along the last axis, say of any one feature's tail.

    A few years of one feature cannot tell a heavy tail from errors, but those of many can.
    """
    counts = counts[counts.any(axis=-1)]
    if not counts.size:
        return Population.of(np.zeros((1, bins.COUNT)))
    return Population.of(counts[evenly_by(counts @ np.arange(bins.COUNT) ** 2, FEATURES_TO_POOL)])
