"""Filling wide data: each feature's history from how the samples resemble each other."""

import functools

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ..prepare.samples import Samples
from .filling import VECTORS_PER_ENTRY, Filling, vectors_to_fit
from .model import GapModel, fit_histories, without_direction
from .result import Unseen

# EM fits its model to this many features' histories, and the model then fills all.
_MOST_FEATURES = 4000
# Below this share of a full weight, a sample tells less and less of the others' gaps.
_FAINT = 0.1


def fill_wide(
    data: Blocks,
    samples: Samples,
    counted: Samples,
    seed: int,
    roots: Array,
    centre: Array,
    scale: Array,
) -> Filling:
    """`counted` has the weights with which the samples shape the model."""
    n, d = data.shape
    chosen, most = np.arange(d), max(_MOST_FEATURES, VECTORS_PER_ENTRY * n)
    if d > most:
        # The features are ranked by their values, so that their order cannot matter.
        chosen = np.argsort(data.concatenate(_mean_size, (roots,), (centre, scale)), kind="stable")
    columns = vectors_to_fit(
        data, chosen[np.linspace(0, d - 1, min(most, d)).astype(int)], seed, chosen
    )
    histories = _histories(data.select(columns, 1).load(), roots, centre[columns], scale[columns])
    heard = np.minimum(counted.shares * counted.effective_count / _FAINT, 1.0)
    model = fit_histories(histories, roots, heard, samples.order)
    variances, over_samples = data.reduce(
        functools.partial(_unseen_in_histories, model, samples.shares),
        _join,
        (roots,),
        (centre, scale),
    )
    shares = np.sqrt(samples.shares)
    over_samples = without_direction(over_samples * shares * shares[:, None], shares)
    variance = variances / (1 - 1 / samples.effective_count)
    unseen = Unseen(variance, over_samples=over_samples / (np.trace(over_samples) or 1.0))
    return Filling(functools.partial(_fill_histories, model), unseen, model.converged)


def _histories(block: Array, roots: Array, centre: Array, scale: Array) -> Array:
    return (block.T - centre[:, None]) / scale[:, None] * roots


def _mean_size(block: Array, roots: Array, centre: Array, scale: Array) -> Array:
    sizes = block - centre
    return roots @ np.fmax(np.abs(sizes, out=sizes), 0.0, out=sizes) / scale


def _fill_histories(
    model: GapModel, block: Array, roots: Array, centre: Array, scale: Array
) -> Array:
    some, filled = np.isnan(block).any(axis=0), block.copy()
    block, centre, scale = block[:, some], centre[some], scale[some]
    found = model.conditioner.fill(_histories(block, roots, centre, scale))
    filled[:, some] = np.where(np.isnan(block), centre + scale * (found / roots).T, block)
    return filled


def _unseen_in_histories(
    model: GapModel, shares: Array, block: Array, roots: Array, centre: Array, scale: Array
) -> tuple[Array, Array]:
    """Each feature's conditional variance about its mean, and the sum of the n × n covariances."""
    some, variances = np.isnan(block).any(axis=0), np.zeros(block.shape[1])
    block, centre, scale = block[:, some], centre[some], scale[some]
    found = model.conditioner.condition(_histories(block, roots, centre, scale), None, shares)
    # Each history has its own noise level, which its observed values show.
    misfit = np.einsum("ij,ij->i", found.filled @ model.conditioner.precision, found.filled)
    noise = misfit / np.maximum((~np.isnan(block)).sum(axis=0) - 1, 1)
    variance = np.maximum((found.variances @ shares - found.mean_variances) * noise, 0.0)
    variances[some] = variance * scale**2
    return variances, found.covariance


def _join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.concatenate([first[0], second[0]]), first[1] + second[1]
