"""From each sample's scores to its trust."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, median, ramp
from ..trust import Tail, TrustCurve, count_scores

_BY_DISTANCE = Tail(top=0.12, shapes=(0.02, 0.15), least_step=0.01)
_BY_SIZE = replace(_BY_DISTANCE, wariness=0.5)
# A sample's count of doubted values may pass the usual one by one and this many standard errors.
_BY_CHANCE = 3.0
# As those beyond chance pass these shares of its values, a sample answers for its doubted ones.
_CROWDED = (0.05, 0.15)
# In σ: a sample under the first size harms nothing, and keeps its trust.
_HARMLESS = (1.0, 2.0)
# A distance does as much harm as a size that is this many times smaller.
_ALSO_FAR = 1.5
# As one value makes these shares of a sample's distance, that value alone answers for it.
_ONE_VALUE = (0.5, 0.8)
# At least this share of the samples are taken to be clean.
_CLEAN = 0.55
# A gap in the logarithms of the scores is clear if it is as wide as the upper half of those below
# it, and at least this factor times one plus the share above it.
_LEAST_GAP = 2.0
_CLEAR = (0.85, 1.0)
# Among this many samples, chance leaves gaps that are twice as wide.
_A_HANDFUL = 8
# This share of the samples may lie within the gap.
_STRAGGLERS = 0.01
# So may this share of those beyond it, as far as they spread over more than this factor.
_OF_A_CROWD, _WIDE = 0.1, 1.15
# The samples beyond it are a crowd as they pass these shares.
_A_CROWD = (0.05, 0.1)
# A season's level is the score that three quarters of its samples pass. It takes this many samples.
_FEWEST_IN_SEASON = (4, 10)
# By chance, a season's level is seldom this many times that of all.
_SEASON_BY_CHANCE = 1.3
# In a cycle of more places than this, each also gets the level of those beside it.
_FEWEST_TO_BLUR = 6
# A spell shows in the median of this many samples, and excuses scores up to so many times larger.
_SPELL, _MOST_FOR_SPELL = 7, 3.0
# Scores are raised by this share of their mean, so that those of dry days are not 0.
_QUIETEST = 0.1


@dataclass(frozen=True, eq=False)
class RowVerdict:
    """Each sample's trust, and its score over that which has a trust of a half."""

    trust: Array
    scores: Array

    @classmethod
    def of(cls, sums: Array, kept: Array, seasons: Array | None) -> "RowVerdict":
        """From `Look.row_sums`, in the order of time: by the worse of distance and plain size.

        A sample answers for its doubted values only if they are more than chance would give it,
        or all that it has.
        Those that the start has not `kept` do not shape the tail, and no spell excuses them.
        """
        trusted, doubted, trust, ratios = sums[0], sums[3], [], []
        usual = np.minimum(doubted, 2 * median(doubted))
        usual = usual.mean() + _BY_CHANCE * np.sqrt(usual.mean()) + 1
        crowded = ramp((doubted - usual) / np.maximum(trusted + doubted, 1), *_CROWDED)
        counts, sizes, squares = sums[:3] + np.maximum(crowded, 1 - trusted) * sums[3:6]
        distances, sizes = np.sqrt(squares / np.maximum(counts, 1)), sizes / np.maximum(counts, 1)
        one = np.minimum(sums[6] / (squares + 1e-300), 1)
        own = np.sqrt(1 - one * ramp(one, *_ONE_VALUE))
        # The model shows a gap more sharply than the start could, but a lone sample may be a crash.
        crowd = apart(for_season(distances, seasons))
        kept = np.minimum(kept, 1 - crowd * ramp(crowd.mean(), *_A_CROWD))
        # Samples that lie apart may err together, and then do harm from a smaller distance on.
        harms = distances / _ALSO_FAR ** np.minimum(kept, 1), sizes
        kinds = (distances / _ALSO_FAR, _BY_DISTANCE, own), (sizes, _BY_SIZE, 1)
        for (given, tail, share), harm in zip(kinds, harms, strict=True):
            scores = for_season(given, seasons)
            scores /= _spell_levels(scores) ** np.minimum(kept, 1)
            counts = count_scores(scores, np.ones(scores.size))
            curve = TrustCurve.of(counts, tail, count_scores(scores, kept))
            scores *= share ** np.minimum(kept, 1)
            trust.append(np.maximum(curve(scores), 1 - ramp(harm, *_HARMLESS)))
            ratios.append(np.minimum(scores / curve.cutoff, harm / np.mean(_HARMLESS)))
        return cls(np.minimum(*trust), np.maximum(*ratios))

    def at(self, rows: Array) -> "RowVerdict":
        return RowVerdict(self.trust[rows], self.scores[rows])


def season_levels(scores: Array, seasons: Array | None) -> Array:
    """For each sample, how many times higher the scores are in its season, as they are by daylight.

    Each row of `seasons` gives the samples' places in one cycle, counted from 0.
    """
    found = np.ones(scores.size)
    for places in [] if seasons is None else seasons:
        left, counts = _positive(scores / found), np.bincount(places)
        ranks = np.minimum(np.cumsum(counts) - counts + counts // 4, places.size - 1)
        levels = left[np.lexsort((left, places))[ranks]] / np.sort(left)[left.size // 4]
        levels = np.maximum(levels / _SEASON_BY_CHANCE, 1) ** ramp(counts, *_FEWEST_IN_SEASON)
        if counts.size > _FEWEST_TO_BLUR:  # a season may begin in the middle of a month
            levels = np.max([np.roll(levels, k) for k in (-1, 0, 1)], axis=0)
        found *= levels[places]
    return found


def for_season(scores: Array, seasons: Array | None) -> Array:
    """The scores over their season's level, with a median of 1."""
    scores = _positive(scores) / season_levels(scores, seasons)
    return scores / median(scores)


def _spell_levels(scores: Array) -> Array:
    """The level of the scores around each in time, since crashes come in spells."""
    from scipy.ndimage import median_filter

    # Some versions of SciPy go wrong on a series that is shorter than the filter.
    padded, half = np.pad(scores, _SPELL // 2, "reflect"), _SPELL // 2
    return median_filter(padded, _SPELL)[half:-half].clip(1, _MOST_FOR_SPELL)


def _positive(scores: Array) -> Array:
    return scores + _QUIETEST * min(scores.mean(), 1) + 1e-300


def apart(scores: Array) -> Array:
    """From 0 to 1: how far a clear gap parts each of the positive scores from the majority."""
    logs, n = np.log(scores), scores.size
    ordered, width = np.sort(logs), 1 + int(_STRAGGLERS * n)
    last = np.arange(max(int(_CLEAN * n) - 1, n // 2), n - width)
    further = last + width + (_OF_A_CROWD * (n - width - last)).astype(int)
    below, above = (
        ordered[last],
        np.maximum(ordered[last + width], ordered[further] - np.log(_WIDE)),
    )
    least = np.log(_LEAST_GAP * (2 - last / n))
    needed = np.maximum(below - ordered[last // 2], least) * (1 + (_A_HANDFUL / n) ** 2)
    clear = ramp((above - below) / needed, *_CLEAR)
    found = np.zeros(n)
    # A gap matters only if it is clearer than all before it.
    for k in np.flatnonzero(clear > np.maximum.accumulate(np.append(0, clear))[:-1]):
        beyond = ramp((logs - below[k]) / needed[k], _CLEAR[0] / 2, _CLEAR[0])
        found = np.maximum(found, clear[k] * beyond)
    return found
