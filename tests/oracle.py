"""The paper's formulas, written the slow and obvious way: one eigendecomposition per pair."""

import itertools

import numpy as np


def tau_of(n, lambda2):
    return np.sqrt(n * (n - 1)) * lambda2 / 2


def _pair_spectra(samples, estimate):
    for i, j in itertools.combinations(range(len(samples)), 2):
        y = (samples[i] - samples[j]) / np.sqrt(2)
        yield np.linalg.eigh(np.outer(y, y) - estimate)


def target(samples, estimate, tau):
    pulls = [(v * np.clip(w, -tau, tau)) @ v.T for w, v in _pair_spectra(samples, estimate)]
    return estimate + np.mean(pulls, axis=0)


def loss(samples, estimate, tau):
    sizes = np.abs([w for w, _ in _pair_spectra(samples, estimate)])
    return np.where(sizes <= tau, sizes**2 / 2, tau * sizes - tau**2 / 2).sum(axis=1).mean()


def objective(samples, estimate, lambda1, lambda2):
    nuclear = np.abs(np.linalg.eigvalsh(estimate)).sum()
    return loss(samples, estimate, tau_of(len(samples), lambda2)) + lambda1 / 2 * nuclear


def soft_threshold(matrix, threshold):
    w, v = np.linalg.eigh(matrix)
    return (v * np.sign(w) * np.maximum(np.abs(w) - threshold, 0)) @ v.T


def residual(samples, estimate, lambda1, lambda2):
    pulled = target(samples, estimate, tau_of(len(samples), lambda2))
    move = np.linalg.norm(estimate - soft_threshold(pulled, lambda1 / 2))
    return move / (np.linalg.norm(estimate) or np.linalg.norm(pulled) or 1.0)


def distance(estimate, truth):
    """Relative Frobenius distance."""
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
