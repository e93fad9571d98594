"""Candidate cores: subsets of just over half the rows that should be free of outliers.

A tight cluster of outliers hides from a covariance that was fitted with it, by becoming a factor.
Each function here looks for a core in a way that such a cluster cannot mislead.
"""

import numpy as np

from ..._support import Array, median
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
# Rows beyond this many times the median squared length do not help to find the directions.
_PLAINLY_FAR = 16
# Beyond this many features for each direction, iterating is cheaper than all eigenvectors.
_FEATURES_FOR_ITERATION = 5
# A direction is refined towards this share of the pool, the rows furthest along it.
_CLUSTER_SHARE = 1 / 5


def _core_size(n: int) -> int:
    return max(n * _CORE_PERCENT // 100 + 1, min(n, 3))


def _lowest(scores: Array, count: int) -> Array:
    return scores <= np.partition(scores, count - 1)[count - 1]


def _robust_squares(projections: Array) -> Array:
    deviations = projections - medians(projections)
    scale = mad(deviations)
    return (deviations / np.where(scale > 0, scale, np.inf)) ** 2


def _leading_directions(centred: Array, count: int) -> Array:
    """Rough principal directions, by subspace iteration from the longest rows."""
    size = centred.shape[1]
    if size <= _FEATURES_FOR_ITERATION * count:
        return np.linalg.eigh(centred.T @ centred)[1][:, -count:]
    basis = centred[np.argsort(-squared_norms(centred))[: 2 * count]].T
    for _ in range(2):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    projections = centred @ basis
    return basis @ np.linalg.eigh(projections.T @ projections)[1][:, -count:]


def principal_core(rows: Array, n_features: int, generous: bool) -> Array:
    """The rows with the lowest median/MAD scores along the leading directions and off them.

    A `generous` core also takes all that score under twice the median. That saves a round of
    growth where the growing metric could not tell such rows from the rest anyway.
    """
    n, size = rows.shape
    radii = squared_norms(rows)
    core = radii <= _PLAINLY_FAR * median(radii)
    count = max(min(_LEADING_DIRECTIONS, size, n // 4), 1)
    for _ in range(2):
        centred, mean = rows[core], core @ rows / core.sum()
        centred -= mean
        directions = _leading_directions(centred, count)
        projections = rows @ directions - mean @ directions
        scores = _robust_squares(projections).sum(axis=1)
        lengths = radii - 2 * (rows @ mean) + mean @ mean
        residuals = lengths - squared_norms(projections)
        if (typical := median(residuals)) > 1e-10 * median(lengths):
            scores += np.abs(residuals) / typical * min(n_features - count, _RESIDUAL_FREEDOM)
        core = _lowest(scores, _core_size(n))
    return core | (scores <= 2 * median(scores)) if generous else core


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
        projected = _lowest(_outlyingness(rows, pool, trusted, floor), _core_size(n))
        trusted = rows[projected]
    return [_lowest(compact, _core_size(n)), projected]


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
