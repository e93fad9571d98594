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

# A cluster that is large enough to hide lies along one of this many leading directions.
_LEADING_DIRECTIONS = 10
# All other directions together count as at most this many, so that they do not drown those.
_RESIDUAL_FREEDOM = 30
# With more features, a random minimal subset is too seldom free of outliers.
_MOST_FEATURES_FOR_SEARCH = 12
# The subsets are drawn from a pool of this many rows, as in the paper that `searched_cores` cites.
_MOST_ROWS_FOR_SEARCH = 300
# With 12 features and a quarter of the rows bad, about five of this many subsets are clean.
_SEARCH_TRIALS = 200
# This many rows of the pool each suggest a direction in which a cluster may lie.
_MOST_DIRECTIONS = 64
# Rows beyond a core's last fade out of it, over this share of the range of its upper half. So it
# can be clean when nearly half of the rows are not.
_FADING = 0.5
# A clean subset has all but settled after this many steps of keeping its nearest half.
_CONCENTRATIONS = 3
# Rows beyond this many times the median squared length do not help to find the directions.
_PLAINLY_FAR = 16
# A core of few distinct rows or values is flat by chance, so it gains this share of the variance.
_THINNEST = 0.15
# Of this many evenly spread quantiles, two are tied as their distance in σ falls through these.
_LEVELS, _TIED = 17, (0.03, 0.003)
# A direction is refined towards this share of the pool, the rows furthest along it.
_CLUSTER_SHARE = 0.15
# Two groups of rows are parted as the distance of their means passes these multiples of the sum of
# their σ, and these root mean squares over the features. A season's months lie nearer than that.
_PARTED, _WIDELY = (2.5, 4.5), (0.5, 1.0)
# Among this many rows, some direction parts two groups twice as far by chance.
_FEW_ROWS = 20
# Groups that take turns in time this seldom may be two periods of a trend, and must lie so many
# times further apart.
_SELDOM, _FOR_PERIODS = (8.0, 2.0), 3.0
# The smaller group is a crowd as it passes these shares. Fewer rows cannot hide as a factor.
_CROWD = (0.02, 0.06)
# A parted crowd is given this many times the distance of the other rows.
_PARTED_DISTANCE = 5.0


def _lowest(scores: Array, share: float = 0.5) -> Array:
    """Weights of 1 for this share of the scores along the last axis, which fade to 0 beyond."""
    ordered, count = np.sort(scores), max(share * scores.shape[-1], 1)
    inner, last = (ordered[..., [int(k)]] for k in (count / 2, count))
    width = np.maximum(_FADING * (last - inner), 1e-9 * np.abs(last) + 1e-100)
    return 1 - np.clip((scores - last) / width, 0.0, 1.0)


def _robust_squares(projections: Array, floor: Array) -> Array:
    deviations = projections - medians(projections)
    scale = np.sqrt(mad(deviations) ** 2 + floor)
    return (deviations / np.where(scale > 0, scale, np.inf)) ** 2


def outlyingness(rows: Array, lacking: Array, seed: int) -> list[Array]:
    """For rows in the order of time, their distances from each candidate core.

    Gaps hold 0, so no feature counts as varying less than the share of values that it is `lacking`.
    """
    n, d = rows.shape
    levels = np.sort(rows[:: 1 + n // _MOST_ROWS_FOR_SEARCH], axis=0)
    levels = levels[np.linspace(0, len(levels) - 1, _LEVELS).astype(int)]
    tied = ramp(np.diff(levels, axis=0), *_TIED).mean(axis=0)
    floor = lacking + _THINNEST * np.minimum(tied + 2 * d / n, 1)
    is_searched = d <= _MOST_FEATURES_FOR_SEARCH and n > 2 * d + 2
    searched = _searched(rows, np.diag(floor), seed) if is_searched else []
    if d > n:
        values, vectors = np.linalg.eigh(rows @ rows.T)
        rows, floor = vectors * np.sqrt(values.clip(0)), np.full(n, floor.mean())
    found = *_principal(rows, d, floor), *searched
    # Tied rows lie nearer to a core than its least thickness allows, which must not make a gap.
    return [np.sqrt(x + max(min(d, _LEADING_DIRECTIONS) / 2 - median(x), 0)) for x in found]


def _principal(rows: Array, n_features: int, floor: Array) -> tuple[Array, Array]:
    """Median/MAD scores along the core's leading directions and off them. Also those of `_parted`,
    since a large crowd widens a MAD enough to enter the core.
    """
    n, size = rows.shape
    radii = squared_norms(rows)
    core = ramp(radii / (median(radii) or np.inf), 2 * _PLAINLY_FAR, _PLAINLY_FAR)
    count = max(min(_LEADING_DIRECTIONS, size, n // 4), 1)
    for step in range(2):
        mean = core @ rows / core.sum()
        centred = (rows[core > 0] - mean) * np.sqrt(core[core > 0])[:, None]
        directions = top_eigenpairs(centred.T @ centred, count).vectors
        projections = rows @ directions - mean @ directions
        if step == 0:
            parted = _parted(projections / np.sqrt(n_features), core / core.sum())
        scores = _robust_squares(projections, floor @ directions**2 * n_features / count).sum(
            axis=1
        )
        lengths = radii - 2 * (rows @ mean) + mean @ mean
        residuals = lengths - squared_norms(projections)
        typical = median(np.abs(residuals)) + floor.mean() * max(n_features - count, 1)
        scores += np.abs(residuals) / typical * min(n_features - count, _RESIDUAL_FREEDOM)
        core = _lowest(scores)
    return scores, _LEADING_DIRECTIONS * _PARTED_DISTANCE ** (2 * parted)


def _parted(projections: Array, shares: Array) -> Array:
    """From 0 to 1: how clearly each row is in the smaller of two groups with a gap between them.

    The rows are split at the mean of each principal component. Fisher's discriminant of the two
    groups then gives a better direction to split along, and so on.
    """
    variances = shares @ projections**2
    variances += 1e-6 * variances.sum() + 1e-300
    members = ramp(projections / np.sqrt(variances), -0.1, 0.1)
    for _ in range(_CONCENTRATIONS + 2):
        share, directions = shares @ members, projections.T @ (shares[:, None] * members)
        along = projections @ (directions := directions / variances[:, None])
        # The mean is 0, so the gap between the groups' means follows from that of one.
        gap = shares @ (along * members) / (share * (1 - share) + 1e-9) + 1e-300
        places = along / gap + share
        members = ramp(places, 0.4, 0.6)
    spread = sum(
        np.sqrt(shares @ (group * (places - centre) ** 2) / (shares @ group + 1e-9))
        for centre, group in enumerate((1 - members, members))
    )
    width = gap / (np.linalg.norm(directions, axis=0) + 1e-300)
    spread *= 1 + (_FEW_ROWS * (shares @ shares)) ** 2
    spread *= _FOR_PERIODS ** ramp(np.abs(np.diff(members, axis=0)).sum(axis=0), *_SELDOM)
    clear = ramp(1 / (spread + 1e-9), *_PARTED) * ramp(width, *_WIDELY)
    clear *= ramp(np.minimum(share, 1 - share), *_CROWD)
    smaller = members * ramp(share, 0.5, 0.46) + (1 - members) * ramp(share, 0.5, 0.54)
    return np.max(clear * smaller, axis=1)


def _searched(rows: Array, floor: Array, seed: int) -> list[Array]:
    """Squared distances from cores that are found from random minimal subsets of the rows.

    The subset of least determinant finds scattered outliers and several clusters, but is drawn
    to a single tight one (Rousseeuw and Van Driessen, "A Fast Algorithm for the Minimum Covariance
    Determinant Estimator"). That is what the least outlying rows over many projections avoid.
    """
    n, size = rows.shape
    pool = rows[np.linspace(0, n - 1, min(n, _MOST_ROWS_FOR_SEARCH)).astype(int)]
    draws = np.random.default_rng(seed).random((_SEARCH_TRIALS, len(pool)))
    members = 1.0 * (draws <= np.partition(draws, size)[:, [size]])
    best = _most_compact(pool, members, floor)
    compact = squared_norms(_whitened(rows, *_whitening(pool, best, floor)))

    projected = _lowest(_furthest(rows, pool, _whitening(pool, np.ones(len(pool)), floor), floor))
    return [compact, _furthest(rows, pool, _whitening(rows, projected, floor), floor)]


def _most_compact(pool: Array, members: Array, floor: Array) -> Array:
    """Weights on the pool, from t first subsets `members` (t, n), each of which is concentrated.

    From the rows' outer products, all trials' moments and distances are plain matrix products.
    """
    n, size = pool.shape
    products = (pool[:, :, None] * pool[:, None]).reshape(n, -1)
    for step in range(_CONCENTRATIONS + 1):
        shares = members / members.sum(axis=1, keepdims=True)
        means, moments = shares @ pool, (shares @ products).reshape(-1, size, size) + floor
        covariances = moments - means[:, :, None] * means[:, None]
        if step < _CONCENTRATIONS:
            precisions = np.linalg.inv(covariances)
            pulls = np.einsum("tij,tj->ti", precisions, means)
            distances = precisions.reshape(-1, size**2) @ products.T - 2 * pulls @ pool.T
            members = _lowest(distances + np.vecdot(pulls, means)[:, None])
    # The trials count by their likelihood, so that a tie between two is no jump.
    volumes = np.linalg.slogdet(covariances)[1]
    return np.exp((volumes.min() - volumes) * n / 4) @ members


def _furthest(rows: Array, pool: Array, whitening: tuple[Array, Array], floor: Array) -> Array:
    """Each row's largest median/MAD score along directions that the pool's rows suggest."""
    # Seen from the centre in whitened data, each member of a cluster points at the cluster.
    whitened = _whitened(pool, *whitening)
    directions = whitened[:: -(-len(pool) // _MOST_DIRECTIONS)]
    for _ in range(2):
        directions = _lowest(-directions @ whitened.T, _CLUSTER_SHARE) @ whitened
    directions = directions @ whitening[1]
    return _robust_squares((directions @ rows.T).T, directions**2 @ np.diag(floor)).max(axis=1)


def _whitening(rows: Array, weights: Array, floor: Array) -> tuple[Array, Array]:
    """The weighted mean, and the inverse of the covariance's Cholesky factor."""
    shares = weights / weights.sum()
    centred = (rows - shares @ rows) * np.sqrt(shares)[:, None]
    covariance = centred.T @ centred + floor
    return shares @ rows, np.linalg.inv(np.linalg.cholesky(covariance))


def _whitened(rows: Array, mean: Array, whitener: Array) -> Array:
    return (rows - mean) @ whitener.T
