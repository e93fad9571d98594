"""The third stage: conditional means in the gaps, and the scatter that they lack."""

import functools

import numpy as np

from ..._support import Array, median
from ...linalg.blocks import Blocks
from ...linalg.spectral import squared_norms
from ..prepare import Prepared
from ..tails import end_of_tail
from .filling import Filling
from .holding import column_sums, hold_variances, mean_and_variance
from .result import Filled
from .tall import fill_tall
from .wide import fill_wide

# Rows within this many times the median energy always shape the model in full.
_ORDINARY_ENERGY = 10.0


def fill_gaps(prepared: Prepared, seed: int) -> Filled:
    data, spread, samples = prepared.data, prepared.spread, prepared.samples
    if not prepared.has_gaps:
        return Filled(data, samples)
    total, count = data.gather(0, _energy, (), (spread,)).T
    energies = total / np.maximum(count, 1)
    pulls = _bounded_pulls(energies)
    centre, variance = mean_and_variance(data.gather(1, column_sums, (pulls,)))
    roots, scale = np.sqrt(pulls), np.where(variance > 0, np.sqrt(variance), spread)
    filling = (fill_tall if data.axis == 0 else fill_wide)(
        data, samples, seed, roots, centre, scale
    )
    filled = data.transform(filling.fill, (roots,), (centre, scale))

    weights = samples.shares * pulls
    observed, whole = (x.gather(1, column_sums, (weights,)) for x in (data, filled))
    calm = _calm(data, weights, energies, observed[:, 0])
    doubt = filling.model.doubt + np.zeros_like(calm)
    hold = hold_variances(observed, whole, filling.unseen.variance, calm, doubt)
    if (hold.stretch != 1).any():
        held = (centre, scale, mean_and_variance(observed)[0], hold.stretch)
        filled = data.transform(functools.partial(_stretched, filling), (roots,), held)
    # A feature without any value to vary has no scatter to lack.
    unseen = filling.unseen.scaled(hold.stretch * (variance > 0)).with_noise(hold.extra)
    return Filled(filled, samples, unseen, filling.model.converged)


def _calm(data: Blocks, weights: Array, energies: Array, observed_weight: Array) -> Array:
    """The mean energy of all rows, over that of the rows in which each feature is observed."""
    own = data.gather(1, lambda block, each: each @ ~np.isnan(block), (weights * energies,))
    return np.average(energies, weights=weights) * observed_weight / np.where(own > 0, own, np.inf)


def _stretched(
    filling: Filling,
    block: Array,
    roots: Array,
    centre: Array,
    scale: Array,
    own: Array,
    stretch: Array,
) -> Array:
    filled = filling.fill(block, roots, centre, scale)
    return np.where(np.isnan(block), own + stretch * (filled - own), block)


def _bounded_pulls(energies: Array) -> Array:
    """Weights that bring the rows beyond a break in the tail back to it."""
    off_centre = energies[energies > 0]
    if off_centre.size == 0:
        return np.ones(energies.size)
    cap = end_of_tail(off_centre, _ORDINARY_ENERGY * median(off_centre))
    return cap / np.maximum(energies, cap)


def _energy(block: Array, spread: Array) -> Array:
    seen = ~np.isnan(block)
    return np.column_stack([squared_norms(np.where(seen, block / spread, 0.0)), seen.sum(axis=1)])
