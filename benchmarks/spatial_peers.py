"""What a spatial statistician would use, each tuned on the very samples that judge it."""

import numpy as np
from peers import ledoit_wolf
from qis import qis
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from sklearn.covariance import graphical_lasso

MOST_FOR_LASSO = 200
LASSO_PENALTIES = (0.2, 0.06, 0.02)


def on_sphere(data):
    """Each flat feature's point, or None without latitudes and longitudes."""
    for names in (("lat", "lon"), ("latitude", "longitude")):
        if set(names) <= set(data.coords):
            grid = (data[name].variable.set_dims(data[0].sizes) for name in names)
            lat, lon = (np.deg2rad(axis.values.ravel().astype(float)) for axis in grid)
            return np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
    return None


def gaspari_cohn(r):
    """Their fifth-order function of distance over length, which is 0 from r = 2 on."""
    r = np.minimum(r, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, far)


def dense_loss(covariance, deviations):
    """As `laws.held_out_loss`, and infinite if the matrix is singular."""
    try:
        lower = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.inf
    seen, filled = ~np.isnan(deviations), np.nan_to_num(deviations)
    if not seen.all():
        precision = np.linalg.inv(covariance)
        for row, gaps in zip(filled, ~seen, strict=True):
            row[gaps] = -np.linalg.solve(precision[np.ix_(gaps, gaps)], precision[gaps] @ row)
    distance = (solve_triangular(lower, filled.T, lower=True) ** 2).sum() / seen.sum()
    return distance + 2 * np.log(np.diag(lower)).mean()


def best_taper(sample, points, deviations):
    """Lengths halve from twice the region's, until the loss has clearly passed its least."""
    apart, losses = cdist(points, points), []
    for length in 2 * apart.max() / 2 ** np.arange(12):
        losses.append(dense_loss(sample * gaspari_cohn(apart / length), deviations))
        if losses[-1] > min(losses) + 0.1:
            break
    return min(losses)


def best_lasso(sample, deviations):
    scales, losses = np.outer(*[np.sqrt(np.diag(sample))] * 2), [np.inf]
    for penalty in LASSO_PENALTIES:
        try:
            fitted = graphical_lasso(sample / scales, penalty, max_iter=50)[0]
        except FloatingPointError:  # it gives up on ill-conditioned data
            continue
        losses.append(dense_loss(fitted * scales, deviations))
    return min(losses)


def losses(training, test, points):
    """Each peer's held-out loss, or infinity where it cannot run. Gaps get the feature's mean."""
    mean = np.nanmean(training, axis=0)
    rows, deviations = np.nan_to_num(training - mean), test - mean
    sample = np.cov(rows.T)
    return {
        "Ledoit-Wolf": dense_loss(ledoit_wolf(rows), deviations),
        "QIS": dense_loss(qis(rows), deviations),
        "taper": np.inf if points is None else best_taper(sample, points, deviations),
        "lasso": best_lasso(sample, deviations) if len(mean) <= MOST_FOR_LASSO else np.inf,
    }
