"""Candidate cores: subsets of just over half the rows that should be free of outliers.

A tight cluster of outliers hides from a covariance that was fitted with it, by becoming a factor.
Each function here looks for a core in a way that such a cluster cannot mislead.
"""

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.partial import top_eigenpairs
from ...linalg.spectral import squared_norms
from ..prepare.scaling import mad, medians

_LEADING_DIRECTIONS = 10
_RESIDUAL_FREEDOM = 30
_MOST_FEATURES_FOR_SEARCH = 12
_MOST_ROWS_FOR_SEARCH = 300
_SEARCH_TRIALS = 200
_MOST_DIRECTIONS = 64
# Just over half, so that a core can be clean when nearly half of the rows are not.
_CORE_PERCENT = 55
# Rows fade out of a core between these quantiles of their scores.
_FADING = (0.5, 0.54)
# Rows beyond this many times the median squared length do not help to find the directions.
_PLAINLY_FAR = 16
# A direction is refined towards this share of the pool, the rows furthest along it.
_CLUSTER_SHARE = 1 / 5


def _core_size(n: int) -> int:
    return max(n * _CORE_PERCENT // 100 + 1, min(n, 3))


def _lowest(scores: Array) -> Array:
    """Weights that fall from 1 to 0 just beyond the median score."""
    low, high = np.quantile(scores, _FADING)
    return ramp(scores, max(high, low * (1 + 1e-9), 1e-300), low)


def _robust_squares(projections: Array) -> Array:
    deviations = projections - medians(projections)
    scale = mad(deviations)
    return (deviations / np.where(scale > 0, scale, np.inf)) ** 2


def principal_core(rows: Array, n_features: int) -> Array:
    """The rows with the lowest median/MAD scores along the leading directions and off them."""
    n, size = rows.shape
    radii = squared_norms(rows)
    core = ramp(radii / median(radii), 2 * _PLAINLY_FAR, _PLAINLY_FAR)
    count = max(min(_LEADING_DIRECTIONS, size, n // 4), 1)
    for _ in range(2):
        mean = core @ rows / core.sum()
        centred = (rows[core > 0] - mean) * np.sqrt(core[core > 0])[:, None]
        directions = top_eigenpairs(centred.T @ centred, count).vectors
        projections = rows @ directions - mean @ directions
        scores = _robust_squares(projections).sum(axis=1)
        lengths = radii - 2 * (rows @ mean) + mean @ mean
        residuals = lengths - squared_norms(projections)
        if (typical := median(residuals)) > 1e-10 * median(lengths):
            scores += np.abs(residuals) / typical * min(n_features - count, _RESIDUAL_FREEDOM)
        core = _lowest(scores)
    return core


def searched_cores(rows: Array, floor: Array, seed: int) -> list[Array]:
    """Cores found from random minimal subsets, which is practical for few features only.

    The subset of least determinant finds scattered outliers and several clusters, but is drawn
    to a single tight one. That is what the least outlying rows over many projections avoid.
    """
    n, size = rows.shape
    if size > _MOST_FEATURES_FOR_SEARCH:
        return []
    rng = np.random.default_rng(seed)
    # Drawing from an order that the data defines keeps the result independent of the rows' order.
    ordered = np.argsort(squared_norms(rows), kind="stable")
    pool = rows[ordered[np.linspace(0, n - 1, min(n, _MOST_ROWS_FOR_SEARCH)).astype(int)]]
    members = np.argsort(rng.random((_SEARCH_TRIALS, len(pool))), axis=1)[:, : size + 1]
    count = _core_size(len(pool))
    for _ in range(3):
        means, whiteners, _ = _whiten(pool[members], floor)
        members = np.argpartition(_distances(pool, means, whiteners), count - 1, axis=1)[:, :count]
    means, whiteners, volumes = _whiten(pool[members], floor)
    best = [volumes.argmin()]
    compact = _distances(rows, means[best], whiteners[best])[0]

    trusted = pool
    for _ in range(2):
        projected = _lowest(_outlyingness(rows, pool, trusted, floor))
        trusted = rows[projected > 0]
    return [_lowest(compact), projected]


def _outlyingness(rows: Array, pool: Array, trusted: Array, floor: Array) -> Array:
    """Each row's largest median/MAD score along directions that the pool's rows suggest."""
    # Seen from the centre in whitened data, each member of a cluster points at the cluster.
    mean, whitener, _ = (part[0] for part in _whiten(trusted[None], floor))
    whitened = (pool - mean) @ whitener
    directions = whitened[:: -(-len(pool) // _MOST_DIRECTIONS)].T
    for _ in range(2):
        nearest = np.argsort(-whitened @ directions, axis=0)[
            : max(int(len(pool) * _CLUSTER_SHARE), 1)
        ]
        directions = whitened[nearest].mean(axis=0).T
    return _robust_squares((rows - mean) @ whitener @ directions).max(axis=1)


def _whiten(subsets: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Each subset's mean, whitening matrix and log determinant."""
    means = subsets.mean(axis=1, keepdims=True)
    centred = subsets - means
    covariances = centred.mT @ centred / subsets.shape[1] + floor
    diagonal = np.arange(floor.shape[0])
    covariances[:, diagonal, diagonal] *= 1 + 1e-10
    factors = np.linalg.cholesky(covariances)
    return means, np.linalg.inv(factors).mT, np.log(factors[:, diagonal, diagonal]).sum(axis=1)


def _distances(rows: Array, means: Array, whiteners: Array) -> Array:
    whitened = (rows - means) @ whiteners
    return np.einsum("tij,tij->ti", whitened, whitened)
