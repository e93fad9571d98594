"""The third stage: conditional means in the gaps, and the scatter that they lack."""

import functools
from collections.abc import Callable

import numpy as np

from ..._support import Array, median
from ...linalg.blocks import Blocks
from ...linalg.spectral import squared_norms
from ..prepare import Prepared
from ..prepare.samples import Samples, subsample
from ..tails import end_of_tail
from .holding import column_sums, hold_variances, mean_and_variance
from .model import GapModel, fit_histories, fit_samples, without_direction
from .result import Filled, Unseen, held_out_folds

# EM runs on at most this many samples or features, or three times the model's size.
_MOST_SAMPLES = 25_000
_MOST_FEATURES = 4000
_VECTORS_PER_ENTRY = 3
# What a subsample sees less often than this gets more vectors that hold it.
_RARELY_SEEN = 100
# Rows within this many times the median energy always shape the model in full.
_ORDINARY_ENERGY = 10.0

_Fill = Callable[[Array, Array, Array, Array], Array]


def fill_gaps(prepared: Prepared, seed: int) -> Filled:
    data, spread, samples = prepared.data, prepared.spread, prepared.samples
    if not prepared.has_gaps:
        return Filled(data, samples)
    total, count = data.gather(0, _energy, (), (spread,)).T
    energies = total / np.maximum(count, 1)
    pulls = _bounded_pulls(energies)
    centre, variance = mean_and_variance(data.gather(1, column_sums, (pulls,)))
    scale = np.where(variance > 0, np.sqrt(variance), spread)
    arguments = (np.sqrt(pulls),), (centre, scale)
    run = _fill_tall if data.axis == 0 else _fill_wide
    fill, unseen, model = run(data, samples, seed, *arguments)
    filled = data.transform(fill, *arguments)

    weights = samples.shares * pulls
    observed = data.gather(1, column_sums, (weights,))
    own_energy = data.gather(1, lambda block, each: each @ ~np.isnan(block), (weights * energies,))
    calm = (
        observed[:, 0]
        * (weights @ energies / weights.sum())
        / np.where(own_energy > 0, own_energy, np.inf)
    )
    hold = hold_variances(
        observed,
        filled.gather(1, column_sums, (weights,)),
        unseen.variance,
        calm,
        model.doubt + np.zeros_like(calm),
    )
    if (hold.stretch != 1).any():
        held = (*arguments[1], mean_and_variance(observed)[0], hold.stretch)
        filled = data.transform(functools.partial(_stretched, fill), arguments[0], held)
    # A feature without any value to vary has no scatter to lack.
    unseen = unseen.scaled(hold.stretch * (variance > 0)).with_noise(hold.extra)
    return Filled(filled, samples, unseen, model.converged)


def _stretched(
    fill: _Fill, block: Array, roots: Array, centre: Array, scale: Array, own: Array, stretch: Array
) -> Array:
    return np.where(
        np.isnan(block), own + stretch * (fill(block, roots, centre, scale) - own), block
    )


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


def _vectors_to_fit(data: Blocks, chosen: Array, seed: int) -> Array:
    """A mask along the cut: `chosen`, and more vectors for the entries that those rarely hold."""
    axis, mask = data.axis, np.zeros(data.shape[data.axis], dtype=bool)
    mask[chosen] = True
    if mask.all():
        return mask
    counts = data.select(mask, axis).reduce(lambda block: (~np.isnan(block)).sum(axis), np.add)
    if (rare := counts < _RARELY_SEEN).any():
        holds = data.concatenate(
            lambda block: ~np.isnan(np.moveaxis(block, axis, 0)[:, rare]),
        )
        for holders in map(np.flatnonzero, holds.T):
            mask[holders[subsample(holders.size, seed, _RARELY_SEEN)]] = True
    return mask


def _fill_tall(
    data: Blocks, samples: Samples, seed: int, per_row: tuple, per_column: tuple
) -> tuple[_Fill, Unseen, GapModel]:
    (roots,), (centre, scale) = per_row, per_column
    most = max(_MOST_SAMPLES, _VECTORS_PER_ENTRY * data.shape[1])
    rows = np.flatnonzero(_vectors_to_fit(data, samples.subsample(seed, most), seed))
    model = fit_samples((data.take(rows) - centre) / scale, roots[rows] ** 2)
    folds = held_out_folds(data, samples)
    by_fold = data.reduce(
        functools.partial(_covariance_by_fold, model, int(folds.max()) + 1),
        np.add,
        (samples.shares, folds),
    )
    unseen = Unseen(np.einsum("kjj->j", by_fold), by_fold).scaled(scale)
    # What the filled cells give up of their loadings, their covariances with others give up too.
    trusted = unseen.scaled(1 - model.doubt + np.zeros_like(scale))
    unseen = trusted.with_noise(unseen.variance - trusted.variance)
    return functools.partial(_fill_samples, model), unseen, model


def _fill_samples(model: GapModel, block: Array, _: Array, centre: Array, scale: Array) -> Array:
    mean = centre + scale * model.mean
    filled = model.conditioner.fill((block - mean) / scale)
    if np.any(model.doubt):
        typical = filled[:, model.doubt == 0].mean(axis=1, keepdims=True)
        filled += model.doubt * (typical - filled)
    return np.where(np.isnan(block), mean + scale * filled, block)


def _covariance_by_fold(
    model: GapModel, count: int, block: Array, shares: Array, folds: Array
) -> Array:
    patterns = block * 0.0  # a conditional covariance does not depend on the values
    return np.array(
        [
            model.conditioner.condition(patterns[folds == k], shares[folds == k]).covariance
            for k in range(count)
        ]
    )


def _fill_wide(
    data: Blocks, samples: Samples, seed: int, per_row: tuple, per_column: tuple
) -> tuple[_Fill, Unseen, GapModel]:
    (roots,), (centre, scale), (n, d) = per_row, per_column, data.shape
    chosen = subsample(d, seed, max(_MOST_FEATURES, _VECTORS_PER_ENTRY * n))
    columns = _vectors_to_fit(data, chosen, seed)
    histories = _histories(data.select(columns, 1).load(), roots, centre[columns], scale[columns])
    model = fit_histories(histories, roots, samples.order)
    variances, over_samples = data.reduce(
        functools.partial(_unseen_in_histories, model, samples.shares), _join, per_row, per_column
    )
    shares = np.sqrt(samples.shares)
    over_samples = without_direction(over_samples * shares * shares[:, None], shares)
    variance = variances / (1 - 1 / samples.effective_count)
    unseen = Unseen(variance, over_samples=over_samples / (np.trace(over_samples) or 1.0))
    return functools.partial(_fill_histories, model), unseen, model


def _histories(block: Array, roots: Array, centre: Array, scale: Array) -> Array:
    return (block.T - centre[:, None]) / scale[:, None] * roots


def _fill_histories(
    model: GapModel, block: Array, roots: Array, centre: Array, scale: Array
) -> Array:
    filled = model.conditioner.fill(_histories(block, roots, centre, scale))
    return np.where(np.isnan(block), centre + scale * (filled / roots).T, block)


def _unseen_in_histories(
    model: GapModel, shares: Array, block: Array, roots: Array, centre: Array, scale: Array
) -> tuple[Array, Array]:
    """Each feature's conditional variance about its mean, and the sum of the n × n covariances."""
    found = model.conditioner.condition(_histories(block, roots, centre, scale), None, shares)
    # Each history has its own noise level, which its observed values show.
    misfit = np.einsum("ij,ij->i", found.filled @ model.conditioner.precision, found.filled)
    noise = misfit / np.maximum((~np.isnan(block)).sum(axis=0) - 1, 1)
    variance = np.maximum((found.variances @ shares - found.mean_variances) * noise, 0.0)
    return variance * scale**2, found.covariance


def _join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.concatenate([first[0], second[0]]), first[1] + second[1]
