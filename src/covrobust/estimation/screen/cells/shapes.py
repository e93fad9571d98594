"""Features that no bell curve describes, whose errors only a leap past all events can show."""

import itertools

import numpy as np

from ...._support import Array
from ...prepare.scaling import count_in_columns, many_ties
from .scores import SHOULDER, TRUSTED_WITHIN, Scores

# All sizes are in robust σ. A smaller error is not wild, however well others predict the value.
_LEAST_ERROR = 2.0
# More far values than this are the feature itself, as where its typical value is a trace.
_MOST_WILD = 0.25
# Far values that fill each of these bands, this many times as often on one side as on the other,
# run on unbroken, as where sea ice sometimes melts.
_BANDS, _SHARE_IN_BAND, _ONE_WAY = (TRUSTED_WITHIN, 12.0, 36.0), 0.01, 5
# With this share of the values in them, the other side does not matter.
_PLENTY = 0.04
# Rain has under this share beyond a wall near its median, and this share in each band opposite.
_WALL, _BEYOND_WALL = 1.1, 0.05
_SKEWED_BANDS, _SHARE_IF_SKEWED = (2.0, 3.0, 6.0), 0.025
# Errors begin at a step of the first ratio, or of the second if, for its rank, it is this many
# times the usual one (see `tails`). The usual one is taken to be no less than the last figure.
_LEAP, _LEAST_STEP, _TIMES_USUAL, _LEAST_USUAL = 20.0, 1.8, 8.0, 0.25
_STEPS_COMPARED, _FEWEST_EVENTS = 20, 10
# Errors are at most this share, and of this many or more, the median is near the least.
_MOST_ERRORS, _FEWEST_SPREAD, _SPREAD_OF_EVENTS = 0.15, 5, 2.0


def odd_features(values: Array, found: Scores) -> Array:
    """Which features are like rain, ice or counts."""
    seen, odd = count_in_columns(~np.isnan(values)), many_ties(values)
    # Samples that are far out as a whole would give every feature a tail.
    values, scores = values / found.scoring.levels[:, None], found.scores
    far = {
        1: count_in_columns(values > TRUSTED_WITHIN),
        -1: count_in_columns(values < -TRUSTED_WITHIN),
    }

    def filling(columns: Array, side: int, bands: tuple[float, ...], share: float) -> Array:
        """Those of the columns that have this share of their values in each band."""
        columns = np.flatnonzero(columns)
        for low, high in itertools.pairwise(bands if columns.size else ()):
            own = side * values[:, columns]
            columns = columns[((own > low) & (own <= high)).sum(axis=0) > share * seen[columns] + 1]
        return columns

    # A skew that the common factors bring, as a trend or a season does, leaves bell-shaped errors.
    shoulder = count_in_columns((scores > SHOULDER) & (scores <= TRUSTED_WITHIN))
    erratic = shoulder > _SHARE_IF_SKEWED * seen
    for side, beyond in ((1, values < -_WALL), (-1, values > _WALL)):
        walled = count_in_columns(beyond) < _BEYOND_WALL * seen
        odd[filling(walled & erratic, side, _SKEWED_BANDS, _SHARE_IF_SKEWED)] = True
    for side in far:
        leaning = far[side] > _ONE_WAY * (far[-side] + 1)
        odd[filling(leaning, side, _BANDS, _SHARE_IN_BAND)] = True
        odd[filling(far[side] > _PLENTY * seen, side, _BANDS, _PLENTY / 2)] = True
    return odd | (far[1] + far[-1] > _MOST_WILD * seen + 1)


def least_errors(values: Array, odd: Array) -> Array:
    """The least error that counts. For an `odd` feature, that is beyond its last real event."""
    least = np.full(odd.size, _LEAST_ERROR)
    if not odd.any():
        return least
    sizes = np.sort(np.nan_to_num(np.abs(values[:, odd])), axis=0)
    events, columns = np.cumsum(sizes > 0, axis=0), np.arange(sizes.shape[1])
    enough = (events >= np.maximum(events[-1] / 2, _FEWEST_EVENTS)) & (sizes >= 1)
    steps = np.diff(np.log(np.maximum(sizes, 1.0)), axis=0, append=np.nan)
    ranks = np.maximum(np.arange(len(sizes))[::-1, None], 1)
    usual = _mean_of_previous(steps * ranks)
    # Among counts and other few distinct values, most steps are 0 and the rest are no leaps.
    discrete = _mean_of_previous(steps == 0) > 0.5
    needed = np.maximum(_TIMES_USUAL * np.maximum(usual, _LEAST_USUAL) / ranks, np.log(_LEAST_STEP))
    needed = np.where(enough & ~discrete, np.minimum(needed, np.log(_LEAP)), np.log(_LEAP))
    # What lies beyond is a season of its own, not errors, if it is much or is widely spread.
    places = np.minimum(np.arange(len(sizes)) + 1, len(sizes) - 1)
    spread = sizes[(places + len(sizes) - 1) // 2] > _SPREAD_OF_EVENTS * sizes[places]
    seasonal = (ranks > _MOST_ERRORS * len(sizes)) | (spread & (ranks >= _FEWEST_SPREAD))
    breaks = enough & (steps > needed) & ~seasonal
    last = np.where(breaks.any(axis=0), breaks.argmax(axis=0), -1)
    least[odd] = np.maximum(sizes[last, columns], 1.0) * np.exp(needed[last, columns])
    return np.maximum(least, _LEAST_ERROR)


def _mean_of_previous(terms: Array) -> Array:
    """For each row, the mean of the few rows before it."""
    totals = np.vstack([np.zeros(terms.shape[1]), np.cumsum(terms[:-1], axis=0)])
    first = np.maximum(np.arange(len(terms)) - _STEPS_COMPARED, 0)
    return (totals - totals[first]) / _STEPS_COMPARED
