"""Value at risk and expected shortfall, from a Student's t fitted to a portfolio's past losses.

As in filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, "VaR without
Correlations for Portfolios of Derivative Securities"), each past row is divided by what was
predicted for it, and then multiplied by what is predicted now. The portfolio's return in that
scenario, over its predicted volatility, is a weighted sum of the row's shocks.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array, is_number, ramp, warn_caller
from ..labelled.layout import Layout
from ..labelled.matching.alignment import apply_to_rows, as_weights
from ..labelled.time.dates import sample_times
from ..linalg.factored import FactoredCovariance
from ..linalg.spectral import squared_norms
from .run import Run, check_portfolios

# Four years of trading days hold ten losses beyond the 99% level.
_ROWS = 1000
# Until there are many rows, the fit leans on this many of a t with variance 1
_PRIOR_ROWS = 50
# and these degrees of freedom, which are typical of daily returns.
_PRIOR_FREEDOM = 5.0
# From barely having a variance, to Gaussian in all but name.
_FREEDOMS = np.geomspace(2.2, 200.0, 200)
# An asset begins to count as idle, and counts in full, where these shares of its returns are 0.
_IDLE = (0.25, 0.5)

# From the degrees of freedom and the chance of a worse loss, to a loss in units of the t's scale.
Measure = Callable[[Array, Array], Array]


def quantile(freedom: Array, chance: Array) -> Array:
    from scipy.special import stdtrit

    return -stdtrit(freedom, chance)


def tail_mean(freedom: Array, chance: Array) -> Array:
    """E[T | T > q] = E|T| / 2 · (1 + q²/ν)^−(ν−1)/2 / P(T > q)."""
    falling = (1 + quantile(freedom, chance) ** 2 / freedom) ** ((1 - freedom) / 2)
    return _mean_size(freedom) / 2 * falling / chance


@dataclass(frozen=True, eq=False)
class Portfolios:
    """`weights` is (portfolios, forecasts, assets), and `variance` labels its first two axes."""

    weights: Array
    variance: xr.DataArray
    is_dated: bool

    @classmethod
    def of(cls, w: Any, run: Run, variance: xr.DataArray) -> "Portfolios":
        layout, given = run.result_layout, as_weights(w, run.result_layout)
        check_portfolios(run, variance.size // run.ends.size, _ROWS)
        if run.options.step is None and _has_past_dates(variance, layout):
            warn_caller(
                "w has earlier dates, and without a step there is only the latest forecast, which "
                "is used for them all. For each date's own risk, call forecast_covariance(returns, "
                "step=1). For the latest alone, pass only the last weights."
            )
        sizes = {dim: layout.sizes[dim] for dim in layout.feature}
        spread = apply_to_rows(given, layout, lambda _, rows: rows, sizes, "weights", 0)
        variance = variance.transpose(..., *layout.batch).compute()
        weights = np.nan_to_num(spread.transpose(*variance.dims, ...).values)
        weights = weights.reshape(-1, run.ends.size, layout.count(layout.feature))
        return cls(weights, variance, any(dim in given.dims for dim in layout.batch))


def _has_past_dates(variance: xr.DataArray, layout: Layout) -> bool:
    """Whether the portfolios are dated before the last return, or else are one for each return."""
    times = sample_times(Layout.of(variance, tuple(map(str, variance.dims)), ()))
    if times is None or (seen := sample_times(layout)) is None:
        return variance.sizes.get(layout.sample[0]) == layout.count(layout.sample)
    return bool(times.min() < seen[-1] and times.min() < times.max())


def loss(
    run: Run, portfolios: Portfolios, level: float, measure: Measure, name: str
) -> xr.DataArray:
    if not (is_number(level) and 0.5 < level < 1):
        raise ValueError(f"level must be above 0.5 and below 1, such as 0.99, not {level!r}.")
    weights, variance = portfolios.weights, portfolios.variance
    volatility = np.sqrt(variance.values).reshape(weights.shape[:2])
    exposures = np.stack(
        [_exposures(p.covariance, weights[:, k]) for k, p in enumerate(run.predictions)], axis=1
    )
    exposures /= np.where(volatility > 0, volatility, np.inf)[:, :, None]
    fits = [
        (*_fit_losses(returns, covered), idle, _observed(returns, covered, idle, level, measure))
        for returns, covered, idle in _pasts(run, exposures, portfolios.is_dated)
    ]
    freedom, scale, share, idle, observed = np.stack(fits, axis=-1)
    # The t is symmetric, and stands for the losses alone, which are one half of it.
    sizes = scale * measure(freedom, np.minimum((1 - level) / (2 * share), 0.5))
    # No t has the shape of rare moves among zeros, so there it gives way to the losses themselves.
    sizes += idle * np.maximum(observed - sizes, 0.0)
    means = np.nan_to_num([prediction.location for prediction in run.predictions])
    found = volatility * sizes - (weights * means).sum(axis=-1)
    labelled = variance.copy(data=found.reshape(variance.shape)).rename(name)
    labelled.attrs = run.layout.units_attribute(1)
    return labelled


def _pasts(run: Run, exposures: Array, is_dated: bool) -> Iterator[tuple[Array, ...]]:
    """For each forecast, the arguments of `_fit_losses`, and the idle share of the variance.

    Weights with dates are a strategy, and a past row takes those that it held then, if any. That
    shows what today's weights cannot: an optimiser favours whatever the forecast understates.
    """
    first = max(int(run.ends[0]) + 1 - _ROWS, 0)
    history = run.history.since(first)
    shocks, unchanged = history.shocks, np.abs(history.returns) <= run.state.assets.rounding
    seen, shocks = (~np.isnan(shocks)).astype(float), np.nan_to_num(shocks)
    own_returns, own_covered = np.zeros((2, len(exposures), len(shocks)))
    for k, rows in enumerate(run.windows[1:] if is_dated else ()):
        own = slice(rows.start - first, rows.stop - first)
        own_returns[:, own] = exposures[:, k] @ shocks[own].T
        own_covered[:, own] = exposures[:, k] ** 2 @ seen[own].T
    for k, stop in enumerate(run.ends + 1 - first):
        past = slice(max(stop - _ROWS, 0), stop)
        was_held = own_covered[:, past] > 0
        zeros = (unchanged[past] * seen[past]).sum(axis=0) / np.maximum(seen[past].sum(axis=0), 1)
        yield (
            np.where(was_held, own_returns[:, past], exposures[:, k] @ shocks[past].T),
            np.where(was_held, own_covered[:, past], exposures[:, k] ** 2 @ seen[past].T),
            exposures[:, k] ** 2 @ ramp(zeros, *_IDLE),
        )


def _observed(returns: Array, covered: Array, idle: Array, level: float, measure: Measure) -> Array:
    """The `measure` of the past losses as they were, for the portfolios that need it."""
    found = np.zeros(len(returns))
    for k in np.flatnonzero(idle):
        if (rows := covered[k] > 0.5).any():
            losses = -returns[k, rows] / np.sqrt(covered[k, rows])
            # By this method, a further loss exceeds the quantile with just the chance asked for.
            limit = np.quantile(losses, level, method="weibull")
            found[k] = limit if measure is quantile else losses[losses >= limit].mean()
    return found


def _exposures(model: FactoredCovariance, weights: Array) -> Array:
    """(I + GGᵀ)^½ D^½ w, for Σ = D^½ (I + GGᵀ) D^½ with orthogonal columns in G."""
    root = np.sqrt(model.noise)
    factor = model.factor / np.where(root > 0, root, np.inf)[:, None]
    weights = weights * root
    return weights + (weights @ factor / (1 + np.sqrt(1 + squared_norms(factor.T)))) @ factor.T


def _fit_losses(returns: Array, covered: Array) -> tuple[Array, Array, Array]:
    """The freedom and scale that match the losses' first two moments, and the share of losses.

    Both arguments are (portfolios, rows). `covered` is the share of the variance whose assets had
    a return: a row counts that much, and its loss is divided by the root of it.
    """
    losses, prior = np.maximum(-returns, 0.0), _PRIOR_ROWS / 2
    prior_size = _mean_size(_PRIOR_FREEDOM) * np.sqrt(1 - 2 / _PRIOR_FREEDOM)
    count = (covered * (losses > 0)).sum(axis=1) + prior
    size = ((np.sqrt(covered) * losses).sum(axis=1) + prior * prior_size) / count
    square = (squared_norms(losses) + prior) / count
    freedom = np.interp(size**2 / square, _moment_ratios(), _FREEDOMS)
    return freedom, size / _mean_size(freedom), count / (covered.sum(axis=1) + _PRIOR_ROWS)


def _mean_size(freedom: Any) -> Array:
    """E|T|."""
    from scipy.special import beta

    return 2 * np.sqrt(freedom) / (freedom - 1) / beta(freedom / 2, 0.5)


@functools.cache
def _moment_ratios() -> Array:
    """(E|T|)² / E T², which rises with the freedom."""
    return _mean_size(_FREEDOMS) ** 2 * (1 - 2 / _FREEDOMS)
