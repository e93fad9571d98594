"""Ledoit and Wolf's estimator from *Quadratic Shrinkage for Large Covariance Matrices* (2022)."""

import numpy as np


def qis(data):
    """Quadratic-inverse shrinkage of the sample covariance's eigenvalues."""
    freedom, d = len(data) - 1, data.shape[1]
    values, vectors = np.linalg.eigh(np.cov(data.T))
    concentration = d / freedom
    # Anomalies and running means have fewer positive eigenvalues than their shape suggests.
    rank = min(freedom, np.count_nonzero(values > 1e-12 * values[-1]))
    inverses = 1 / values[-rank:]
    bandwidth = min(concentration, 1 / concentration) ** 0.7 / d**0.35
    # The smoothed Stein shrinker and its conjugate, as one complex function.
    kernel = inverses / (inverses - inverses[:, None] - 1j * bandwidth * inverses)
    stein = kernel.mean(axis=1)
    share = min(concentration, 1.0)
    shrunk = 1 / (inverses * np.abs(1 - share + share * stein) ** 2)
    if rank < d:
        shrunk = np.r_[np.full(d - rank, 1 / ((d / rank - 1) * inverses.mean())), shrunk]
    return (vectors * shrunk * values.sum() / shrunk.sum()) @ vectors.T
