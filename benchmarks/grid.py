"""The accuracy grid: two shapes, three spectra and seven kinds of data."""

import itertools

import numpy as np

from covrobust import simulate

SHAPES = [(100, 200), (300, 30)]
SPECTRA = ["spiked", "factors", "decaying"]
KINDS = {
    "Gaussian": {},
    "5% far": {"fraction": 0.05, "distance": 30},
    "20% far": {"fraction": 0.2, "distance": 30},
    "10% near": {"fraction": 0.1, "distance": 2},
    "10% noisy": {"fraction": 0.1, "outliers": "noise", "distance": 5},
    "Student t": {"distribution": "student"},
    "log-normal": {"distribution": "lognormal"},
}
CELLS = list(itertools.product(SHAPES, SPECTRA, KINDS))


def draw(cell, seed):
    shape, spectrum, kind = cell
    return simulated(shape, seed, spectrum=spectrum, **KINDS[kind])


def simulated(shape, seed, **options):
    """The data, its true covariance, and the oracle's Frobenius error."""
    sample = simulate.scenario(*shape, seed=seed, **options)
    data, truth = sample["data"].values, sample.covariance.values
    return data, truth, np.linalg.norm(np.cov(data[~sample.is_outlier.values].T) - truth)


def error_ratio(estimator, samples):
    """The estimator's mean Frobenius error over the oracle's."""
    errors = [np.linalg.norm(estimator(data) - truth) for data, truth, _ in samples]
    return np.mean(errors) / np.mean([oracle for _, _, oracle in samples])
