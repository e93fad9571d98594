"""Filling tall data: each sample from its own other values."""

import functools

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ..prepare.samples import Samples
from .filling import VECTORS_PER_ENTRY, Filling, vectors_to_fit
from .model import GapModel, fit_samples
from .result import Unseen, held_out_folds

_MOST_SAMPLES = 25_000


def fill_tall(
    data: Blocks, samples: Samples, seed: int, roots: Array, centre: Array, scale: Array
) -> Filling:
    most = max(_MOST_SAMPLES, VECTORS_PER_ENTRY * data.shape[1])
    rows = np.flatnonzero(vectors_to_fit(data, samples.subsample(seed, most), seed))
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
    return Filling(functools.partial(_fill_samples, model), unseen, model)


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
