"""Features that take new values less often than the others, or have stopped taking them.

A feature may rest on its lowest or highest value for any time, as rain and sea ice do. A return
that is 0 because a price was carried forward lies between the two.
"""

import numpy as np

from ..._support import Array
from ...linalg.blocks import MemoryBlocks
from ..prepare.cleaning import Cleaned

# The latest samples that are looked at: a year of trading days.
_RECENT_ROWS = 250
# A feature has stopped if it repeats its value this often, which outlasts any market's holidays.
_FEWEST_REPEATS = 10
# The pause must also be this many times any earlier one, or a monthly series would count.
_BEYOND_EARLIER_PAUSES = 2
# A weekly return among daily ones changes at 2 steps in 5, and a daily one at nearly all.
_STALE_RATE = 0.5
# A rate from fewer steps says little.
_FEWEST_STEPS = 8
# The most values that are read to follow stopped features back through time: 32 MB.
_MOST_CELLS = 2**22


def find_stale(cleaned: Cleaned) -> tuple[list[str], list[str]]:
    """Any warning of features that have stopped, and any hint at slow ones."""
    data, recent, bounds = cleaned.data, cleaned.samples.order[-_RECENT_ROWS:], cleaned.bounds
    if data.axis == 0:
        data, recent = MemoryBlocks(data.take(recent), axis=1), np.arange(recent.size)
    found = data.concatenate(lambda x, *own: _recent_moves(x[recent], *own), (), tuple(bounds))
    rates, resting, moving = found.T
    warnings = _stopped(cleaned, np.flatnonzero(resting)) if resting.any() and moving.any() else []
    return warnings, _slow(cleaned, rates)


def _recent_moves(rows: Array, lowest: Array, highest: Array) -> Array:
    """For each column, three figures about rows in order of time.

    They are the share of its values that a new one follows, and whether in the last few rows it
    rests between its bounds, and whether it moves.
    """
    before, after = rows[:-1], rows[1:]
    counted = (before > lowest) & (before < highest)
    steps = counted.sum(axis=0)
    moves = (counted & ((after < before) | (after > before))).sum(axis=0)
    rates = np.where(steps >= _FEWEST_STEPS, moves / np.maximum(steps, 1), np.nan)
    last = rows[-_FEWEST_REPEATS - 1 :]
    low, high = np.fmin.reduce(last), np.fmax.reduce(last)
    repeats = (last == low).sum(axis=0) > 1
    resting = (low == high) & repeats & (low > lowest) & (high < highest)
    return np.column_stack([rates, resting, low < high])


def _stopped(cleaned: Cleaned, resting: Array) -> list[str]:
    """A warning, if one of the `resting` features has paused for longer than ever before."""
    (n, d), order = cleaned.data.shape, cleaned.samples.order
    resting = resting[: max(_MOST_CELLS // n, 1)]
    columns = cleaned.data.select(np.isin(np.arange(d), resting), 1).load()[order].T
    stops = []
    for column, values in zip(resting, columns, strict=True):
        seen = np.flatnonzero(~np.isnan(values))
        changes = np.flatnonzero(np.diff(values[seen], prepend=np.nan) != 0)
        *earlier, last = np.diff(changes, append=seen.size)
        if last > max(_FEWEST_REPEATS, _BEYOND_EARLIER_PAUSES * max(earlier, default=0)):
            stops.append((last, column, order[seen[-last]], values[seen[-1]]))
    if not stops:
        return []
    count, column, row, value = max(stops)
    feature, since = cleaned.feature_name(column), cleaned.sample_name(row)
    others = f" {len(stops) - 1:,} more features have stopped too." if len(stops) > 1 else ""
    return [
        f"{feature} has stopped moving while other features go on: it is {value:g} in all "
        f"{count:,} samples from {since} on.{others} A value that is stuck or carried forward "
        "makes a feature look steadier than it is. Drop the feature, or make those values NaN."
    ]


def _slow(cleaned: Cleaned, rates: Array) -> list[str]:
    """A hint, if a feature takes new values at under half the rate of the liveliest."""
    if not (slow := rates < _STALE_RATE * np.fmax.reduce(rates)).any():
        return []
    worst = int(np.nanargmin(rates))
    feature = cleaned.feature_name(worst)
    others = f", and {slow.sum() - 1:,} more features are slow too" if slow.sum() > 1 else ""
    return [
        f"of late, only {rates[worst]:.0%} of the values of {feature} are followed by a new one"
        f"{others}. Values that are carried forward, coarsely rounded or of a lower frequency "
        "distort correlations. Resample all features to the lowest frequency, or leave those out."
    ]
