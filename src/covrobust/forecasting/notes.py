"""What a user should know of the latest returns before relying on the forecast."""

import numpy as np

from .._support import Array
from .assets import SIZES
from .history import Rows
from .run import Run
from .timing import doubts_about_timing

# A clipped move is warned of for two weeks of trading days.
_RECENT_ROWS = 10
_MOST_NAMED = 10
# Prices and returns are told apart on this many rows.
_ROWS_FOR_PRICES = 60
# The changes of prices have a smaller mean square than this share of the prices' own. Returns: 2.
_PRICE_LIKE = 0.05
# An asset's σ may be that of mere noise if in this many rows
_ROWS_FOR_NOISE = 250
# this many different values, which is more than a bad price makes,
_FEWEST_DWARFING = 3
# are this many times as large, which a split never is.
_DWARFING = 200.0
# An asset has stopped if it is unchanged for this many rows, which outlasts any market's holidays.
_STOPPED_ROWS = 10
# Four years of trading days show a lead, and leave out a market's older habits.
_ROWS_FOR_LEADS = 1000
# A lead is worth a hint from this correlation on, beyond that with the roles reversed,
_LEAST_LEAD = 0.2
# if that is this many standard errors, which a million unrelated pairs seldom reach.
_LEAD_ERRORS = 5.0


def warnings_for(run: Run, n_new: int = 0) -> list[str]:
    """After an update, `n_new` is its count of rows."""
    rows, layout = run.history.since(run.history.n_rows - _ROWS_FOR_NOISE), run.layout
    found = doubts_about_timing(run, n_new)

    def name(which: Array) -> str:
        more = f" and {which.sum() - 1:,} more" if which.sum() > 1 else ""
        return layout.describe(layout.feature, int(which.argmax())) + more

    if _are_prices(rows.returns[-_ROWS_FOR_PRICES:]):
        found.append(
            "The values hardly change from row to row, as with prices, yields or gross returns. "
            "A forecast needs returns or differences, such as returns_from_prices(prices)."
        )
    if (listed := ~np.isnan(recent := rows.scores[-_RECENT_ROWS:])).any():
        (row, asset), more = np.argwhere(recent == np.nanmax(recent))[-1], listed.sum() - 1
        date = layout.describe(layout.sample, run.history.n_rows - len(recent) + row)
        found.append(
            f"The return of {layout.describe(layout.feature, asset)} at {date} is too large to "
            f"count in full{f', as are {more:,} more recent ones' if more else ''}. If it is real, "
            "the risk is higher than forecast: pass its date as trusted= to forecast_covariance. "
            "If it is a split or a bad price, correct it. See estimate.outlier_cells."
        )
    if run.options.proxy and (lacking := np.flatnonzero(run.state.standing(run.options)[0])).size:
        names = ", ".join(layout.describe(layout.feature, k) for k in lacking[:_MOST_NAMED])
        found.append(
            f"{lacking.size:,} assets are too new or do not trade, so their risk is a proxy: "
            f"{names}{', …' * (lacking.size > _MOST_NAMED)}. Check that it suits them."
        )
    if (noisy := _dwarfed(rows, np.sqrt(run.state.assets.variance))).any():
        found.append(
            f"Several returns of {name(noisy)} are hundreds of times larger than its others, and "
            "are left out as wild. If they are real and the others are noise on zeros, the risk is "
            "far too low: make those exactly 0, as with returns.round(6). If they are errors, make "
            "them NaN."
        )
    stopped = (np.abs(rows.returns[-_STOPPED_ROWS:]) <= run.state.assets.rounding).all(axis=0)
    if (stopped := stopped & (run.predictions[-1].covariance.noise > 0)).any():
        found.append(
            f"The last {_STOPPED_ROWS} returns of {name(stopped)} are 0, so the forecast of its "
            "risk is falling towards 0. If a price was carried forward, make those returns NaN."
        )
    return found


def hints_for(run: Run) -> list[str]:
    """On the pair of assets in which one most clearly follows the other a row later."""
    values = _standardised(run.history.since(run.history.n_rows - _ROWS_FOR_LEADS))
    values[:, run.predictions[-1].covariance.masked] = 0.0
    before, after, seen = values[:-1], values[1:], (values != 0).astype(float)
    norms = np.sqrt((before.T**2 @ seen[1:]) * (seen[:-1].T @ after**2))
    lagged, errors = (
        np.divide(sums, norms, out=np.zeros_like(norms), where=norms > 0)
        for sums in (before.T @ after, np.sqrt(before.T**2 @ after**2))
    )
    leads = np.abs(lagged) - np.abs(lagged.T)
    leads[leads <= np.maximum(_LEAD_ERRORS * errors, _LEAST_LEAD)] = 0.0
    if not leads.any():
        return []
    pair = np.unravel_index(leads.argmax(), leads.shape)
    leader, follower = (run.layout.describe(run.layout.feature, int(k)) for k in pair)
    count = np.count_nonzero(leads) - 1
    return [
        f"{follower} follows {leader} a row later, with a correlation of {lagged[pair]:.2f}"
        f"{f' ({count:,} more pairs do so too)' if count else ''}. Markets that close at different "
        "hours look less related than they are. For risk over several days, use weekly returns."
    ]


def _dwarfed(rows: Rows, std: Array) -> Array:
    """The assets with wild values of several sizes, all far beyond their latest σ."""
    far = (rows.scores > 1) & (np.abs(rows.returns) > _DWARFING * std) & (std > 0)
    counts = far.sum(axis=0)
    for asset in np.flatnonzero(counts):  # a fill code counts once
        counts[asset] = np.unique(rows.returns[far[:, asset], asset]).size
    return counts >= _FEWEST_DWARFING


def _are_prices(rows: Array) -> bool:
    rows = np.clip(rows, -1e100, 1e100)  # the square of a fill code can overflow
    changes, levels = np.nansum(np.diff(rows, axis=0) ** 2, axis=0), np.nansum(rows**2, axis=0)
    moving = changes > 0
    return bool(2 * np.count_nonzero(moving & (changes < _PRICE_LIKE * levels)) > moving.sum())


def _standardised(rows: Rows) -> Array:
    """Centred, and capped at three times their mean size. Gaps and wild values are 0."""
    seen = ~np.isnan(rows.shocks)
    values = np.where(seen, rows.returns, 0.0).clip(-SIZES[1], SIZES[1])  # sums must not overflow
    counts = np.maximum(seen.sum(axis=0), 1)
    values = np.where(seen, values - values.sum(axis=0) / counts, 0.0)
    sizes = np.abs(values).sum(axis=0) / counts
    return np.clip(values / np.where(sizes > 0, sizes, 1.0), -3.0, 3.0)
