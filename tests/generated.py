"""Small data sets with a known covariance, and the measures that tests judge estimates by."""

import functools

import numpy as np
import pandas as pd


def sectors(n, d, rng):
    """Gaussian samples of a market, six sectors and unequal noise, and their covariance."""
    betas, sector = rng.uniform(0.5, 1.5, d), np.arange(d) % 6
    loadings = np.column_stack([betas, np.sqrt(0.5) * (sector[:, None] == np.arange(6))])
    noise = rng.uniform(0.5, 4, d)
    samples = rng.normal(size=(n, 7)) @ loadings.T + rng.normal(size=(n, d)) * np.sqrt(noise)
    return samples, (loadings @ loadings.T + np.diag(noise) if d <= 1000 else None)


def smooth_field(n, d, rng):
    """Samples of a Matérn field along a line, with a small nugget, and their covariance."""
    apart = np.abs(np.arange(d)[:, None] - np.arange(d)) * 12 / d
    truth = (1 + apart) * np.exp(-apart) + 0.01 * np.eye(d)
    return rng.normal(size=(n, d)) @ np.linalg.cholesky(truth).T, truth


def quiet_beside_loud(rng):
    """Four quiet features with a correlation of 1/1.09, beside two loud ones."""
    quiet = 0.003 * (rng.normal(size=(504, 1)) + 0.3 * rng.normal(size=(504, 4)))
    return np.hstack([quiet, 0.05 * rng.normal(size=(504, 2))])


def monthly_anomalies(samples):
    frame = pd.DataFrame(samples)
    return (frame - frame.groupby(frame.index % 12).transform("mean")).to_numpy()


def with_gaps(samples, share, rng):
    return np.where(rng.random(samples.shape) < share, np.nan, samples)


def with_wild_cells(samples, share, size, rng):
    """The samples with a share of cells moved by ±`size` standard deviations, and which."""
    wild = rng.random(samples.shape) < share
    return samples + wild * size * samples.std(axis=0) * rng.choice([-1, 1], samples.shape), wild


@functools.cache
def _stock_returns():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


def stock_returns(days=252):
    return _stock_returns()[-days:].copy()


def listed_cells(result, shape):
    """`outlier_cells` of a fit to a plain array, as a mask."""
    cells, mask = result.outlier_cells, np.zeros(shape, dtype=bool)
    (sample,), (feature,) = result.is_outlier.dims, result.variance.dims
    mask[cells[sample].values, cells[feature].values] = True
    return mask


def kl(estimate, truth):
    ratio = np.linalg.solve(np.asarray(estimate), truth)
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / len(truth) - 1


def assert_same_covariance(result, expected, tolerance=1e-6):
    """In each feature's own units, and without forming a large matrix."""
    np.testing.assert_allclose(result.variance, expected.variance, rtol=tolerance)
    (dim,), d = expected.variance.dims, expected.variance.size
    for place in range(0, d, -(-d // 6)):
        found, wanted = (
            r.correlation_with({dim: r.variance[dim].values[place]}) for r in (result, expected)
        )
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)
