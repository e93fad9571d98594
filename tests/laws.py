"""The figures by which the laws are judged, for the tests and for the benchmarks.

`data` is always a DataArray whose first dim is "time". Up to `MOST_FEATURES` of its features are
compared, so that no d × d matrix is needed.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from covrobust import CovrobustWarning, estimate_covariance

MOST_FEATURES = 600
UNSCREENED = {"model": "heavy-tailed"}


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CovrobustWarning)
        return estimate_covariance(data, **options)


def rows_of(data):
    return data.values.reshape(len(data), -1)


def compared_features(data):
    """Pairs of adjacent features that vary, spread evenly."""
    varying = np.flatnonzero(pd.DataFrame(rows_of(data)).std() > 0)
    step = -(-varying.size // MOST_FEATURES)
    return varying[np.arange(varying.size) // 2 % step == 0]


def block(result, features):
    """The variances and the correlation matrix of these flat features."""
    matrix = result._members[0].among(features)
    std = np.sqrt(np.diag(matrix))
    return std**2, matrix / np.outer(std, std)


def persistence(rows):
    """Each column's correlation with itself one step later."""
    rows = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    return (rows[1:] * rows[:-1]).sum(axis=0) / (rows**2).sum(axis=0)


def effective_counts(rows):
    """Bartlett's count of independent samples behind each covariance, for a first-order memory."""
    seen, lagged = 1.0 * ~np.isnan(rows), np.outer(*[persistence(rows)] * 2).clip(0)
    return seen.T @ seen * (1 - lagged) / (1 + lagged)


def worst_correlation(result, data):
    """Law 1: the most standard errors of Fisher's z between a correlation and the sample's."""
    features = compared_features(data)
    rows = rows_of(data)[:, features]
    sample = pd.DataFrame(rows).corr().values if np.isnan(rows).any() else np.corrcoef(rows.T)
    # Beyond this, a pair is an exact relation, which has a law of its own.
    ours, theirs = (np.arctanh(r.clip(-0.999, 0.999)) for r in (block(result, features)[1], sample))
    return np.nanmax(np.abs(ours - theirs) * np.sqrt((effective_counts(rows) - 3).clip(1)))


def group_weights(data):
    """Equal weights on all features, and on each box of a 4 × 4 cut, or each quarter of a list."""
    cuts = [np.arange(size) * 4 // size for size in data.shape[1:]]
    boxes = sum(4**k * cut for k, cut in enumerate(np.meshgrid(*cuts, indexing="ij"))).ravel()
    groups = np.vstack([boxes >= 0, boxes == np.unique(boxes)[:, None]])
    groups &= ~np.isnan(rows_of(data)).any(axis=0) & (np.ptp(rows_of(data), axis=0) > 0)
    return 1.0 * groups[groups.any(axis=1)]


def worst_group(result, data):
    """Law 1: the most standard errors between a group's variance and the sample's."""
    weights = group_weights(data)
    sums = np.nan_to_num(rows_of(data)) @ weights.T
    ours = result.variance_of(weights.reshape(-1, *data.shape[1:])).values
    squares = (sums - sums.mean(axis=0)) ** 2
    excess = np.maximum(squares.var(axis=0) / squares.mean(axis=0) ** 2, 2)  # 2 for a Gaussian
    errors = np.sqrt(excess / np.diag(effective_counts(sums)))
    return np.max(np.abs(np.log(ours / sums.var(axis=0, ddof=1))) / errors, initial=0)


def mean_distance(result, data):
    """Laws 1 and 3: the mean squared Mahalanobis distance, for each feature that a sample has."""
    counts = (data.notnull() & (result.variance > 0)).sum(data.dims[1:])
    return float(result.mahalanobis(data).sum() / counts.sum())


def held_out_loss(result, data):
    """Twice the negative Gaussian log-likelihood for each feature, less log 2π."""
    model = result._members[0]
    return mean_distance(result, data) + model.log_determinant / (model.noise > 0).sum()


def coverage(result, data):
    """Law 3: the share of values in the 90% interval that all others in their sample give."""
    model = result._members[0]
    deviations = rows_of(data) - result.location.values.ravel()
    judged = ~np.isnan(deviations) & (model.noise > 0)
    scores = model.solve(model.completed(deviations)) ** 2
    return float(np.mean((scores <= 1.645**2 * model.precision_diagonal)[judged]))


def step_size(first, second):
    """Between two `block`s: the most change in a correlation, or in the log of a variance."""
    return max(
        np.nanmax(np.abs(np.log(first[0] / second[0]))), np.nanmax(abs(first[1] - second[1]))
    )


def worst_cliff(path, steps=8, halvings=12, bound=0.05, **options):
    """Law 2: what is left of the steps over `bound` along ``path(t)``, 0 ≤ t ≤ 1, once bisected."""
    features = np.intersect1d(*(compared_features(path(t)) for t in (0, 1)))

    def at(t):
        return t, block(fit(path(t), **options), features)

    points, worst = [at(t) for t in np.linspace(0, 1, steps + 1)], 0.0
    for low, high in itertools.pairwise(points):
        for _ in range(halvings):
            if step_size(low[1], high[1]) <= bound:
                break
            middle = at((low[0] + high[0]) / 2)
            halves = (low, middle), (middle, high)
            low, high = max(halves, key=lambda half: step_size(half[0][1], half[1][1]))
        worst = max(worst, step_size(low[1], high[1]))
    return worst


def worst_move(before, after, **options):
    """Law 2: how far the estimate moves between two data sets with the same leading features, over
    the sample's move plus one standard error. Variances and correlations each go by their worst.
    """
    features = np.intersect1d(compared_features(before), compared_features(after))
    results = [fit(data, **options) for data in (before, after)]
    (v, r), (v_after, r_after) = (block(result, features) for result in results)
    frames = [pd.DataFrame(rows_of(data)[:, features]) for data in (before, after)]
    error = np.median(effective_counts(frames[0].values)) ** -0.5
    own_variance = np.abs(np.log(frames[0].var() / frames[1].var())).max() + 2**0.5 * error
    own_correlation = np.nanmax(np.abs(frames[0].corr() - frames[1].corr())) + error
    return max(
        np.abs(np.log(v / v_after)).max() / own_variance,
        np.abs(r - r_after).max() / own_correlation,
    )


def least_share_kept(result, data):
    """Law 4: of a feature's sample variance, of one of three leading modes', or of the sum's."""
    rows = rows_of(data) - np.nanmean(rows_of(data), axis=0)
    sample = np.nanvar(rows, axis=0, ddof=1)
    varies, rows = sample > 0, np.nan_to_num(rows)
    weights = np.vstack([np.linalg.svd(rows, full_matrices=False)[2][:3], np.ones(varies.size)])
    weights = weights * varies
    ours = result.variance_of(weights.reshape(-1, *data.shape[1:])).values
    features = result.variance.values.ravel()[varies] / sample[varies]
    return min(features.min(), (ours / (rows @ weights.T).var(axis=0, ddof=1)).min())


def worst_change(data, chunks=True, **options):
    """Law 5: the most change from a new unit, new orders of samples and features, or chunks."""
    rng, features = np.random.default_rng(0), compared_features(data)
    expected = block(fit(data, **options), features)
    orders = {dim: rng.permutation(size) for dim, size in data.sizes.items()}
    orders = {dim: order for dim, order in orders.items() if dim != "time" or dim in data.indexes}
    flat = xr.DataArray(np.arange(data[0].size).reshape(data.shape[1:]), dims=data.dims[1:])
    moved = np.argsort(flat.isel(orders, missing_dims="ignore").values.ravel())[features]
    variance, correlation = block(fit(data.isel(orders) * 1024, **options), moved)
    changes = [step_size((variance / 1024**2, correlation), expected)]
    if chunks:
        chunked = data.chunk({dim: -(-size // 3) for dim, size in data.sizes.items()})
        changes.append(step_size(block(fit(chunked, **options), features), expected))
    return max(changes)
