"""The modes that the features' innovations share, for each fold from the others.

Arrays are features × samples.
"""

from typing import Any

import numpy as np

from ..._support import Array, ramp
from ...linalg.factored import whitened_modes
from ..noise_scales import VARIANCE_FLOOR
from ..spectrum import Fold, held_out_spectrum

_MOST_MODES = 100
# The modes take no more than this share of the samples' degrees of freedom.
_MOST_FOR_MODES = 0.4
# For a short history, the loadings on this many leading modes come from its trusted values alone.
_LEADING = 6
# A history is short as the share of its values that it lacks passes these.
_SHORT = (0.25, 0.5)
# A feature is noisy as the share of its variance that the others leave passes these.
_NOISY = (0.05, 0.25)
# Its variance from m values is then taken to be 1 + this / m times as large.
_CAUTION = 6.0
# Of the say of a short history, and of what the features' loadings have in common.
_NEARLY_ALL = 0.9


def fit_modes(
    links: list[Any], centred: Array, trust: Array, weights: Array, folds: list[slice], least: Array
) -> tuple[list[tuple[Array, Array]], Array]:
    """For each fold's `links`, the factors and the noise variances of the innovations. Also the
    held-out variance of what the others leave of each. No noise is under `least`.
    """
    (d, n), worth, counts = centred.shape, weights.sum(), trust @ weights
    # An old history with little weight is still worth as many samples as it has.
    worths = worth * (counts + 1e-300) / (trust @ weights**2 + 1e-300)
    short = ramp(1 - counts / worth, *_SHORT)[:, None]
    rows, count = (
        centred * np.sqrt(weights / worth),
        min(_MOST_MODES, d - 1, int(_MOST_FOR_MODES * n)),
    )
    spectra, loadings, held = [], [], []
    for link, fold in zip(links, folds, strict=True):
        innovations = link @ rows
        training, own = np.delete(innovations, fold, axis=1), innovations[:, fold].copy()
        # Filled values only repeat the last round's modes, so short histories have little say.
        say = np.sqrt(1 - _NEARLY_ALL * short)
        vectors = _directions(training * say, min(count, training.shape[1]))
        along = np.square((vectors * say).T @ own).sum(axis=1)
        spectra.append(Fold(along, float(np.vdot(own * say, own * say))))
        if (some := np.flatnonzero(short)).size and count:
            leading, seen = vectors[:, -_LEADING:], np.delete(trust[some], fold, axis=1)
            found = _regressed(
                training[some], seen, (leading * say).T @ training, leading, worths[some]
            )
            leading[some] += short[some] * (found - leading[some])
        loadings.append(vectors)
        held.append(own)
    floor, gains = held_out_spectrum(spectra, min(v.shape[1] for v in loadings), d, worth)
    factors = [v[:, v.shape[1] - gains.size :] * np.sqrt(gains) for v in loadings]
    floor = max(floor, VARIANCE_FLOOR)
    noise = np.maximum(floor, least)
    missed = np.hstack([_alone(f, noise, u) for f, u in zip(factors, held, strict=True)])
    own = np.maximum(np.vecdot(np.square(missed), trust) * worth / (counts + 1e-300), least)
    noise = np.maximum(floor + short[:, 0] * (own - floor), least)
    # A noisy short history keeps its own variance and a margin, since it may be quiet by chance.
    seen = np.vecdot(np.square(np.hstack(held)), trust) * worth / (counts + 1e-300)
    wary, wanted = (
        short[:, 0] * ramp(own / (seen + least), *_NOISY),
        seen * (1 + _CAUTION * worth / (worths * counts + 1e-300)),
    )
    return [(f, noise + wary * (wanted - np.vecdot(f, f) - noise).clip(0)) for f in factors], own


def _directions(rows: Array, count: int) -> Array:
    """The leading ones, ascending."""
    gram = rows.T @ rows if rows.shape[1] < len(rows) else rows @ rows.T
    values, vectors = (x[..., len(gram) - count :] for x in np.linalg.eigh(gram))
    if len(gram) == len(rows):
        return vectors
    return rows @ (vectors / np.sqrt(values.clip(0) + 1e-12 * np.trace(gram) + 1e-300))


def _regressed(rows: Array, trust: Array, scores: Array, vectors: Array, worths: Array) -> Array:
    """The rows' loadings on the `scores` where they have `trust`, drawn towards the usual ones."""
    typical, k = vectors.mean(axis=0), len(scores)
    ridges = 1 / worths[:, None] / (np.mean(vectors**2, axis=0) - _NEARLY_ALL * typical**2 + 1e-30)
    grams = (trust @ (scores[:, None] * scores).reshape(k * k, -1).T).reshape(-1, k, k)
    sides = (rows * trust) @ scores.T + ridges * typical
    return np.linalg.solve(grams + ridges[:, None] * np.eye(k), sides[..., None])[..., 0]


def _alone(factor: Array, noise: Array, innovations: Array) -> Array:
    """What all other innovations leave of each."""
    modes, std = whitened_modes(factor, noise), np.sqrt(noise)[:, None]
    left = np.maximum(1 - np.vecdot(modes, modes), 1e-12)[:, None]
    return (innovations - (modes * std) @ ((modes / std).T @ innovations)) / left
