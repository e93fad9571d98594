"""Filtered historical simulation: paths of past shocks, under a volatility that follows them.

After Barone-Adesi, Giannopoulos and Vosper, "VaR without Correlations for Portfolios of Derivative
Securities". Rows are drawn in stretches of random length, which keeps trends and late closes. Each
shock is blended with a draw from Student's t, which also stands in for gaps. A portfolio's paths
are sums of its assets', so they can be made without those.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from .._memory import check_memory
from .._support import Array, check_integer, check_seed
from ..labelled.layout import check_free
from ..linalg.spectral import squared_norms
from .history import Rows
from .options import OWN_WEIGHTS, Options
from .roots import returns_of
from .run import Run

# Four years of trading days hold ten losses beyond the 99% level.
ROWS = 1000
# In the blend, the t counts for this many rows,
PRIOR_ROWS = 50
# and has these degrees of freedom, which are typical of daily returns.
PRIOR_FREEDOM = 5.0
# A path goes on with the next row at this chance, so a stretch has four rows on average.
_ONWARD = 0.75
# So many quasi-random paths give the 99% quantile to a few percent.
_PATHS = 2**13
# A year of trading days.
_LONGEST_HORIZON = 260
_COPIES_OF_DRAWS = 6


def check_horizon(horizon: Any) -> None:
    check_integer("horizon", horizon, 1)
    if horizon > _LONGEST_HORIZON:
        raise ValueError(
            f"horizon is at most {_LONGEST_HORIZON} periods, not {horizon}. For a longer one, "
            "forecast from weekly or monthly returns."
        )


def turmoil(rows: Rows, options: Options) -> Array:
    """Each row's mean square, as it counted towards the variances. NaN if it has no shocks."""
    counts = (~np.isnan(rows.sizes)).sum(axis=1)
    capped = np.nan_to_num(np.minimum(rows.sizes, options.limits.cap), copy=False)
    return squared_norms(capped) / np.where(counts, counts, np.nan)


def portfolio_paths(
    returns: Array, covered: Array, sizes: Array, horizon: int, options: Options
) -> Iterator[Array]:
    """For each portfolio, its returns over the horizon, in σ of one period and ascending.

    `returns` and `covered` are (portfolios, rows): the past returns in σ, and the share of the
    variance whose assets had one. `sizes` are the rows' `turmoil`.
    """
    drawn, kept = _pool(sizes)
    uniform, student = _quasi_random(horizon)
    picks = _stretches(uniform, drawn.size)
    scales = np.array(list(_volatilities(sizes[drawn], kept, picks, options)))
    for past, share in zip(returns[:, drawn], covered[:, drawn], strict=True):
        past, rest = np.sqrt(kept) * (past - past.mean()), np.sqrt(1 - kept * share)
        yield np.sort(((past[picks] + rest[picks] * student) * scales).sum(axis=0))


def simulate(run: Run, n: int, horizon: int, seed: Any) -> xr.DataArray:
    layout, latest = run.layout, run.predictions[-1]
    check_horizon(horizon)
    check_integer("n", n, 0)
    check_seed(seed)
    check_free(["draw"], layout.names_along(layout.feature))
    needed = 8 * int(n) * (_COPIES_OF_DRAWS * latest.location.size + 2 * horizon)
    check_memory(
        needed, f"{n:,} draws need", "Draw fewer at a time, with one Generator as the seed."
    )
    history, rng = run.history.since(run.history.n_rows - ROWS), np.random.default_rng(seed)
    drawn, kept = _pool(sizes := turmoil(history, run.options))
    shocks = history.shocks[drawn]
    past, rest = np.nan_to_num(shocks), np.sqrt(1 - kept * ~np.isnan(shocks))
    past = np.sqrt(kept) * (past - past.mean(axis=0))
    picks, total = _stretches(rng.random((horizon, n)), drawn.size), np.zeros((n, past.shape[1]))
    for period, scales in enumerate(_volatilities(sizes[drawn], kept, picks, run.options)):
        spread = np.sqrt((PRIOR_FREEDOM - 2) / rng.chisquare(PRIOR_FREEDOM, (n, 1)))
        rows, student = picks[period], spread * rng.standard_normal(total.shape)
        total += scales[:, None] * (past[rows] + rest[rows] * student)
    draws = returns_of(latest.covariance, total) + horizon * latest.location
    return xr.DataArray(
        draws.reshape(n, *layout.shape(layout.feature)),
        layout.coordinates(layout.feature),
        ("draw", *layout.feature),
        layout.name,
        layout.units_attribute(1),
    )


def _pool(sizes: Array) -> tuple[Array, float]:
    """The rows to draw from, and their share of a shock's variance. The t has the rest."""
    drawn = np.flatnonzero(~np.isnan(sizes))
    return drawn if drawn.size else np.zeros(1, int), drawn.size / (drawn.size + PRIOR_ROWS)


def _stretches(uniform: Array, count: int) -> Array:
    """The rows, of `count` in a circle, that the (periods, paths) of `uniform` numbers pick."""
    picks = np.empty(uniform.shape, np.intp)
    picks[0] = uniform[0] * count
    for k, chance in enumerate(uniform[1:]):
        fresh = (chance - _ONWARD) / (1 - _ONWARD) * count
        picks[k + 1] = np.where(chance < _ONWARD, picks[k] + 1, fresh)
    return picks % count


def _volatilities(sizes: Array, kept: float, picks: Array, options: Options) -> Iterable[Array]:
    """Each period's σ on each path, over today's. All assets follow the rows' turmoil together."""
    sizes = np.nan_to_num(sizes)
    sizes = 1 + kept * (sizes / (sizes.mean() or 1.0) - 1)
    averages, variance = np.ones((OWN_WEIGHTS.size, 1)), np.ones(picks.shape[1])
    decays = options.own_decays[:, None]
    yield variance
    for rows in picks[:-1]:
        averages = decays * averages + (1 - decays) * variance * sizes[rows]
        yield np.sqrt(variance := OWN_WEIGHTS @ averages)


@functools.lru_cache(maxsize=4)
def _quasi_random(horizon: int) -> tuple[Array, Array]:
    """Uniform numbers, and those of a t with variance 1, as (periods, paths). Always the same."""
    from scipy.special import stdtrit
    from scipy.stats import qmc

    points = (np.floor(qmc.Sobol(2 * horizon, seed=0).random(_PATHS).T * _PATHS) + 0.5) / _PATHS
    student = stdtrit(PRIOR_FREEDOM, points[1::2]) * np.sqrt(1 - 2 / PRIOR_FREEDOM)
    return np.ascontiguousarray(points[::2]), np.ascontiguousarray(student)
