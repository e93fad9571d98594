"""The terms of `pair_kernels` in plain NumPy, where only the top eigenvalue can be clipped.

That is the usual case: S's eigenvalues lie in (−τ/2, τ]. A clipped root μ of the secular equation
Σ z² / (μ − poles) = 1 is then far from every pole, and needs none of the care in `secular`.
"""

import math

import numpy as np

from .._support import EPS, Array

# Newton's method squares the error, so a step this small leaves only rounding error.
_LAST_STEP = math.sqrt(EPS)


def only_top_is_clipped(poles: Array, tau: float) -> bool:
    return bool(poles[0] >= -tau and 2 * poles[-1] < tau)


def _top_roots(weights: Array, poles: Array, tau: float) -> Array:
    """For each row of `weights`, the root that is known to lie above τ."""
    total = weights.sum(axis=1)
    # Both guesses lie below the root, from where Newton's method on the reciprocal only rises.
    roots = np.maximum(total + (weights @ poles) / total, tau)
    while True:
        inverses = np.reciprocal(roots[:, None] - poles)
        value = np.einsum("ij,ij->i", weights, inverses)
        steps = (value - 1) * (value / np.einsum("ij,ij,ij->i", weights, inverses, inverses))
        roots += steps
        if not (steps > _LAST_STEP * roots).any():
            return roots


def top_terms(
    z: Array, squared_lengths: Array, counted: Array, poles: Array, zero: int, tau: float
) -> tuple[Array, Array, Array, Array]:
    """For the rows z = Qᵀy: scales, losses, and each pair's share s and vector v.

    In the notation of `pair_kernels`, cross is −s·v, and the one vector is √s·v with sign −1.
    """
    weights, half_norm = z * z, poles @ poles / 2
    weights[:, zero] = np.maximum(squared_lengths - weights.sum(axis=1), 0.0)
    unclipped = squared_lengths**2 / 2 + weights @ poles + half_norm
    scales, losses = np.ones(len(z)), unclipped.copy()
    shares, vectors = np.zeros(len(z)), np.zeros(z.shape)

    clipped = np.flatnonzero(weights @ (1 / (tau - poles)) > 1)
    weights = weights[clipped]
    roots = _top_roots(weights, poles, tau)
    inverses = np.reciprocal(roots[:, None] - poles)
    terms = weights * inverses
    slopes = terms * (roots[:, None] * inverses)
    squared_norms = roots * slopes.sum(axis=1)
    scales[clipped] = (tau + slopes @ poles) / squared_norms
    losses[clipped] = (
        tau * (roots - tau / 2) + (terms @ poles) ** 2 / 2 - terms @ poles**2 + half_norm
    )
    shares[clipped] = np.maximum(roots - tau, 0.0) / squared_norms
    vectors[clipped] = z[clipped] * (poles * inverses)
    return scales - counted, np.where(counted, losses - unclipped, losses), shares, vectors
