"""The tails of forecasts that release 0.3.0 saved: a Student's t, fitted to the past losses."""

from typing import Any

import numpy as np

from .._support import Array, ramp
from ..linalg.spectral import squared_norms
from .scenarios import PRIOR_FREEDOM, PRIOR_ROWS

# From barely having a variance, to Gaussian in all but name.
_FREEDOMS = np.geomspace(2.2, 200.0, 200)
# An asset begins to count as idle, and counts in full, where these shares of its returns are 0.
_IDLE = (0.25, 0.5)


def student_tails(
    returns: Array, covered: Array, exposures: Array, zeros: Array, levels: Array
) -> Array:
    """As `losses.tails` gives for one forecast. `zeros` is each asset's share of returns of 0."""
    from scipy.special import stdtrit

    freedom, scale, share = (fit[:, None] for fit in _fit_losses(returns, covered))
    # The t is symmetric, and stands for the losses alone, which are one half of it.
    chance = np.minimum((1 - levels) / (2 * share), 0.5)
    limit = -stdtrit(freedom, chance)
    falling = (1 + limit**2 / freedom) ** ((1 - freedom) / 2)
    found = scale * np.array([limit, _mean_size(freedom) / 2 * falling / chance])
    # No t has the shape of rare moves among zeros, so there it gives way to the losses themselves.
    for k in np.flatnonzero(idle := exposures**2 @ ramp(zeros, *_IDLE)):
        if (rows := covered[k] > 0.5).any():
            losses = -returns[k, rows] / np.sqrt(covered[k, rows])
            limits = np.quantile(losses, levels, method="weibull")
            observed = np.array([limits, [losses[losses >= limit].mean() for limit in limits]])
            found[:, k] += idle[k] * np.maximum(observed - found[:, k], 0.0)
    return found


def _fit_losses(returns: Array, covered: Array) -> tuple[Array, Array, Array]:
    """The freedom and scale that match the losses' first two moments, and the share of losses.

    A row counts as far as it is `covered`, and its loss is divided by the root of that.
    """
    losses, prior = np.maximum(-returns, 0.0), PRIOR_ROWS / 2
    prior_size = _mean_size(PRIOR_FREEDOM) * np.sqrt(1 - 2 / PRIOR_FREEDOM)
    count = (covered * (losses > 0)).sum(axis=1) + prior
    size = ((np.sqrt(covered) * losses).sum(axis=1) + prior * prior_size) / count
    square = (squared_norms(losses) + prior) / count
    # (E|T|)² / E T² rises with the freedom.
    ratios = _mean_size(_FREEDOMS) ** 2 * (1 - 2 / _FREEDOMS)
    freedom = np.interp(size**2 / square, ratios, _FREEDOMS)
    return freedom, size / _mean_size(freedom), count / (covered.sum(axis=1) + PRIOR_ROWS)


def _mean_size(freedom: Any) -> Array:
    """E|T|."""
    from scipy.special import beta

    return 2 * np.sqrt(freedom) / (freedom - 1) / beta(freedom / 2, 0.5)
