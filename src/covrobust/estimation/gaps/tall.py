"""Filling tall data: each sample from its own other values."""

import functools

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ..prepare.samples import Samples
from .filling import VECTORS_PER_ENTRY, Filling, vectors_to_fit
from .model import GapModel, fit_samples
from .result import Unseen, held_out_folds

# EM fits its model to this many samples, and the model then fills all.
_MOST_SAMPLES = 25_000


def fill_tall(
    data: Blocks,
    samples: Samples,
    counted: Samples,
    seed: int,
    _roots: Array,
    centre: Array,
    scale: Array,
) -> Filling:
    """`counted` has the weights with which the samples shape the model."""
    most = max(_MOST_SAMPLES, VECTORS_PER_ENTRY * data.shape[1])
    rows = vectors_to_fit(data, counted.weighted_subsample(seed, most)[0], seed, samples.order)
    fitted = counted.select(rows)
    standard = (data.take(np.flatnonzero(rows))[fitted.order] - centre) / scale
    model = fit_samples(standard, fitted.shares[fitted.order] * max(fitted.effective_count, 2.0))
    folds = held_out_folds(data, samples)
    by_fold = data.reduce(
        functools.partial(_covariance_by_fold, model, int(folds.max()) + 1),
        np.add,
        (samples.shares, folds),
    )
    unseen = Unseen(np.einsum("kjj->j", by_fold), by_fold).scaled(scale)
    return Filling(functools.partial(_fill_samples, model), unseen, model.converged)


def _fill_samples(model: GapModel, block: Array, _: Array, centre: Array, scale: Array) -> Array:
    some, filled, mean = np.isnan(block).any(axis=1), block.copy(), centre + scale * model.mean
    found = model.conditioner.fill((block[some] - mean) / scale)
    filled[some] = np.where(np.isnan(block[some]), mean + scale * found, block[some])
    return filled


def _covariance_by_fold(
    model: GapModel, count: int, block: Array, shares: Array, folds: Array
) -> Array:
    """The weighted sum of the gaps' conditional covariances in each fold: (count, d, d)."""
    some = np.isnan(block).any(axis=1)
    # A conditional covariance does not depend on the values.
    patterns, shares, folds = block[some] * 0.0, shares[some], folds[some]
    return np.array(
        [
            model.conditioner.condition(patterns[folds == k], shares[folds == k]).covariance
            for k in range(count)
        ]
    )
