"""Candidate cores: subsets of just over half the rows that should be free of outliers.

A tight cluster of outliers hides from a covariance that was fitted with it, by becoming a factor.
Each function here looks for a core in a way that such a cluster cannot mislead. A core is a weight
for each row, so that it moves gradually with the data.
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
# Rows beyond a core's last fade out of it, over this share of the range of its upper half. So it
# can be clean when nearly half of the rows are not.
_FADING = 0.5
_CONCENTRATIONS = 3
# Rows beyond this many times the median squared length do not help to find the directions.
_PLAINLY_FAR = 16
# A direction is refined towards this share of the pool, the rows furthest along it.
_CLUSTER_SHARE = 0.15


def _lowest(scores: Array, share: float = 0.5) -> Array:
    """Weights of 1 for this share of the scores along the last axis, which fade to 0 beyond."""
    ordered, count = np.sort(scores), max(share * scores.shape[-1], 1)
    inner, last = (ordered[..., [int(k)]] for k in (count / 2, count))
    width = np.maximum(_FADING * (last - inner), 1e-9 * np.abs(last) + 1e-100)
    return 1 - np.clip((scores - last) / width, 0.0, 1.0)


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


def searched_cores(rows: Array, order: Array, floor: Array, seed: int) -> list[Array]:
    """Cores found from random minimal subsets of the rows in this `order`, for few features only.

    The subset of least determinant finds scattered outliers and several clusters, but is drawn
    to a single tight one (Rousseeuw and Van Driessen, "A Fast Algorithm for the Minimum Covariance
    Determinant Estimator"). That is what the least outlying rows over many projections avoid.
    """
    n, size = rows.shape
    if size > _MOST_FEATURES_FOR_SEARCH:
        return []
    pool = rows[order[np.linspace(0, n - 1, min(n, _MOST_ROWS_FOR_SEARCH)).astype(int)]]
    draws = np.random.default_rng(seed).random((_SEARCH_TRIALS, len(pool)))
    members = 1.0 * (draws <= np.partition(draws, size)[:, [size]])
    for _ in range(_CONCENTRATIONS):
        members = _lowest(_distances(pool, *_whiten(pool, members, floor)[:2]))
    # The trials count by their likelihood, so that a tie between two is no jump.
    volumes = _whiten(pool, members, floor)[2]
    best = np.exp((volumes.min() - volumes) * len(pool) / 2) @ members
    compact = _distances(rows, *_whiten(pool, best[None], floor)[:2])[0]

    projected = _lowest(_outlyingness(rows, pool, _whiten(pool, np.ones((1, len(pool))), floor)))
    projected = _lowest(_outlyingness(rows, pool, _whiten(rows, projected[None], floor)))
    return [_lowest(compact), projected]


def _outlyingness(rows: Array, pool: Array, whitening: tuple[Array, ...]) -> Array:
    """Each row's largest median/MAD score along directions that the pool's rows suggest."""
    # Seen from the centre in whitened data, each member of a cluster points at the cluster.
    mean, whitener = (part[0].T for part in whitening[:2])
    whitened = (pool - mean) @ whitener
    directions = whitened[:: -(-len(pool) // _MOST_DIRECTIONS)]
    for _ in range(2):
        directions = _lowest(-directions @ whitened.T, _CLUSTER_SHARE) @ whitened
    return _robust_squares((directions @ whitener.T @ (rows - mean).T).T).max(axis=1)


def _whiten(rows: Array, weights: Array, floor: Array) -> tuple[Array, Array, Array]:
    """For each of t weightings (t, n): the mean as a column, a whitener, and ½ log det."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = (shares @ rows)[:, :, None]
    centred = np.ascontiguousarray(rows.T) - means
    centred *= np.sqrt(shares)[:, None]
    covariances = centred @ centred.mT + floor
    diagonal = np.arange(floor.shape[0])
    covariances[:, diagonal, diagonal] *= 1 + 1e-10
    factors = np.linalg.cholesky(covariances)
    return means, np.linalg.inv(factors), np.log(factors[:, diagonal, diagonal]).sum(axis=1)


def _distances(rows: Array, means: Array, whiteners: Array) -> Array:
    whitened = whiteners @ (np.ascontiguousarray(rows.T) - means)
    return np.einsum("tji,tji->ti", whitened, whitened)
