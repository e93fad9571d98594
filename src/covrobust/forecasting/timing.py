"""Warnings of rows that are not equal periods, one after another and the same for all assets."""

import numpy as np

from .._support import Array
from ..labelled.time.dates import SECONDS_PER_DAY, sample_times
from .options import TRADING_DAYS_PER_DAY
from .reading import part_of
from .run import Run

# A year of trading days shows how often each asset has a return.
_ROWS = 250
# Fewer returns than this show no pattern.
_FEWEST = 5
# Two assets keep apart if they share under this much of the rarer one's rows.
_LEAST_SHARED = 0.1
# An asset is of a lower frequency if this share of its returns follow a row without a new one.
_MOSTLY = 0.8
# The forecast still rests much on what came before a hole among this many of the latest rows.
_ROWS_AFTER_HOLE = 60
# Ten trading days of one-minute bars.
_INTRADAY_ROWS = 4000
# A pause of this many usual steps is a market's close.
_CLOSE = 4
# The returns at one time of day stand out from this many times the mean size of all,
_LOUDER = 1.5
# if that is this many standard errors, which none of a day's minutes reaches by chance.
_LOUDER_ERRORS = 5.0
# In σ. It keeps a crash from making its time of day stand out.
_LARGEST_SIZE = 3.0


def doubts_about_timing(run: Run, n_new: int) -> list[str]:
    first = max(run.history.n_rows - _ROWS - n_new, 0)
    returns, times = run.history.since(first).returns, _times(run, first)
    used = np.flatnonzero(~np.isnan(returns).all(axis=1))
    found = _apart(run, returns[used][-_ROWS:]) or _rarer(run, returns[used][-_ROWS:])
    if times is None or used.size < 2:
        return found
    latest = np.append(used[-_ROWS_AFTER_HOLE - n_new :], len(times) - 1)
    found += _hole(run, first + latest, times[latest])
    # Where the columns are merely stamped at different hours, the rows are not bars.
    return found or (_time_of_day(run) if np.median(np.diff(times)) < SECONDS_PER_DAY / 2 else [])


def _times(run: Run, first: int) -> Array | None:
    return sample_times(part_of(run.layout, slice(first, None)))


def _name(run: Run, asset: int) -> str:
    return run.layout.describe(run.layout.feature, int(asset))


def _apart(run: Run, returns: Array) -> list[str]:
    seen = (~np.isnan(returns) & ~run.state.standing(run.options)[0]).astype(float)
    counts, shared = seen.sum(axis=0), seen.T @ seen
    rarer = np.minimum(counts, counts[:, None])
    if not (apart := (shared < _LEAST_SHARED * rarer) & (rarer >= _FEWEST)).any():
        return []
    one, other = np.argwhere(apart)[0]
    return [
        f"{_name(run, one)} and {_name(run, other)} both have a return in only "
        f"{shared[one, other]:.0f} of the last {len(seen):,} rows, so their correlation cannot be "
        "measured. If they are stamped at different hours, give each period one row, as with "
        "returns.groupby(returns.index.date).first()."
    ]


def _rarer(run: Run, returns: Array) -> list[str]:
    # A return that is carried forward is not new. A rate of interest, which keeps its sign, is.
    both_ways = (returns > 0).any(axis=0) & (returns < 0).any(axis=0)
    carried = (returns[1:] == returns[:-1]) & (returns[1:] != 0) & both_ways
    new = ~np.isnan(returns[1:]) & ~carried
    counts, lone = new[1:].sum(axis=0), (new[1:] & ~new[:-1]).sum(axis=0)
    if not (rare := (counts >= _FEWEST) & (lone >= _MOSTLY * counts)).any():
        return []
    asset = int(rare.argmax())
    others = f", and {rare.sum() - 1:,} more assets have few" if rare.sum() > 1 else ""
    return [
        f"{_name(run, asset)} has a new return in only {counts[asset]:,} of the last "
        f"{len(returns):,} rows{others}. Each is taken for one row's return, so if it covers "
        "more, as a monthly one among daily ones does, the risk is far too high. Resample all "
        "assets to the lowest frequency, or leave those out."
    ]


def _hole(run: Run, rows: Array, times: Array) -> list[str]:
    days, options = np.diff(times) / SECONDS_PER_DAY, run.options
    # A holiday lies between two periods, each of which may be stamped at its far end.
    longest = (options.longest_holiday + 2) * options.period / TRADING_DAYS_PER_DAY
    if days[at := int(days.argmax())] <= longest:
        return []
    before, after = (run.layout.describe(run.layout.sample, int(row)) for row in rows[at : at + 2])
    return [
        f"There are no returns in the {days[at]:,.0f} days between {before} and {after}. The "
        "forecast takes no time to have passed there, so it may be out of date. Pass the missing "
        "rows too, unless the market was closed."
    ]


def _time_of_day(run: Run) -> list[str]:
    first, variance = max(run.history.n_rows - _INTRADAY_ROWS, 0), run.state.assets.variance
    returns, times = run.history.since(first).returns[:, variance > 0], _times(run, first)
    used = np.flatnonzero(~np.isnan(returns).all(axis=1))
    if times is None or used.size < _FEWEST:
        return []
    std, steps = np.sqrt(variance[variance > 0]), np.diff(times[used])
    sizes = np.nanmean(np.minimum(np.abs(returns[used[1:]]), _LARGEST_SIZE * std) / std, axis=1)
    # The rows after a close go together, whatever their stamps.
    clock = np.where(steps >= _CLOSE * np.median(steps), -1, times[used[1:]] % SECONDS_PER_DAY)
    _, group, counts = np.unique(clock, return_inverse=True, return_counts=True)
    means = np.bincount(group, sizes) / counts
    loud = (counts >= _FEWEST) & (means > _LOUDER * sizes.mean())
    loud &= (means - sizes.mean()) * np.sqrt(counts) > _LOUDER_ERRORS * sizes.std()
    if not loud.any():
        return []
    row = first + used[1:][group == np.argmax(means * loud)][-1]
    return [
        "The returns are much larger at one time of day, as at "
        f"{run.layout.describe(run.layout.sample, int(row))}. The forecast treats all rows alike, "
        "so its risk is too low for those and too high for the rest. Leave out the opening bars, "
        "divide each time of day by its usual size, or use daily returns."
    ]
