"""The paper's formulas, written the slow and obvious way: one eigendecomposition per pair."""

import itertools

import numpy as np


def tau_of(n, lambda2, weights=None):
    n = n if weights is None else np.sum(weights) ** 2 / np.sum(np.square(weights))
    return np.sqrt(n * (n - 1)) * lambda2 / 2


def _pair_spectra(samples, estimate):
    for i, j in itertools.combinations(range(len(samples)), 2):
        y = (samples[i] - samples[j]) / np.sqrt(2)
        yield np.linalg.eigh(np.outer(y, y) - estimate)


def _pair_weights(weights):
    return None if weights is None else [a * b for a, b in itertools.combinations(weights, 2)]


def target(samples, estimate, tau, weights=None):
    pulls = [(v * np.clip(w, -tau, tau)) @ v.T for w, v in _pair_spectra(samples, estimate)]
    return estimate + np.average(pulls, axis=0, weights=_pair_weights(weights))


def loss(samples, estimate, tau, weights=None):
    sizes = np.abs([w for w, _ in _pair_spectra(samples, estimate)])
    losses = np.where(sizes <= tau, sizes**2 / 2, tau * sizes - tau**2 / 2).sum(axis=1)
    return np.average(losses, weights=_pair_weights(weights))


def objective(samples, estimate, lambda1, lambda2, weights=None):
    nuclear = np.abs(np.linalg.eigvalsh(estimate)).sum()
    tau = tau_of(len(samples), lambda2, weights)
    return loss(samples, estimate, tau, weights) + lambda1 / 2 * nuclear


def soft_threshold(matrix, threshold):
    w, v = np.linalg.eigh(matrix)
    return (v * np.sign(w) * np.maximum(np.abs(w) - threshold, 0)) @ v.T


def residual(samples, estimate, lambda1, lambda2):
    pulled = target(samples, estimate, tau_of(len(samples), lambda2))
    move = np.linalg.norm(estimate - soft_threshold(pulled, lambda1 / 2))
    return move / (np.linalg.norm(estimate) or np.linalg.norm(pulled) or 1.0)


def minimiser(samples, lambda1, lambda2, weights=None):
    """Ŝ, by plain proximal gradient steps until nothing moves."""
    tau, estimate = tau_of(len(samples), lambda2, weights), np.zeros((samples.shape[1],) * 2)
    for _ in range(2000):
        previous = estimate
        estimate = soft_threshold(target(samples, estimate, tau, weights), lambda1 / 2)
        if np.linalg.norm(estimate - previous) <= 1e-11 * np.linalg.norm(estimate):
            return estimate
    raise AssertionError("The oracle did not converge.")


def distance(estimate, truth):
    """Relative Frobenius distance."""
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
