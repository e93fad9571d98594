"""Changing a factor model as little as possible, so that some pairs have the sample's correlation.

The least change, in Kullback–Leibler divergence, adds to the precision a matrix Λ that is 0 but at
those pairs and their diagonal (Dempster, *Covariance Selection*). The problem is convex, so its
answer is continuous in the data, and does not depend on the order of the features.
"""

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from ...linalg.gram import Gram, strips
from ...linalg.links import Links
from ...linalg.spectral import Eigenpairs, rescaled

# The stiffness is (exp(evidence / _GRADUAL) − 1) / 2. A sharper onset follows more chance pairs,
# and raises the risk of minimum-variance portfolios.
_GRADUAL = 8.0
# An exact relation keeps about 1/√stiffness of its features' variance.
_MOST_STIFFNESS = 1e12
# Newton's method doubles Λ at each step towards an exact relation, then converges at once.
_MOST_STEPS = 60
# It ends when it expects to gain no more than this in divergence.
_TOLERANCE = 1e-13
# Below this, the whole step is safe, and the objective's rounding could no longer confirm it.
_NEAR_THE_LEAST = 0.01


def follow_pairs(
    model: FactoredCovariance, scatter: Array | Gram, pairs: Array, evidence: Array
) -> FactoredCovariance:
    """`model` has no links, and the diagonal of `scatter`. `pairs` is (2, p).

    A pair's `evidence` is its squared misfit beyond chance, in standard errors. From 0, it takes
    the pair gradually to the sample's correlation: half of the way at 9, and nearly all from 30 on.
    """
    involved, ends = _in_narrow_order(pairs)
    std = np.sqrt(model.variance[involved])
    sample = rescaled(scatter[np.ix_(involved, involved)], 1 / std)
    # A correlation's standard error is (1 − r²)/√n.
    stiffness = np.expm1(np.minimum(evidence / _GRADUAL, np.log(_MOST_STIFFNESS))) / 2
    stiffness /= np.maximum(1 - sample[tuple(ends)] ** 2, 1 / _MOST_STIFFNESS) ** 2
    own = np.arange(involved.size)
    entries = np.hstack([ends, [own, own]])
    stiffness = np.append(stiffness, np.bincount(ends.ravel(), np.tile(stiffness, 2)))
    start = rescaled(model.among(involved), 1 / std)
    change = _least_change(start, sample, entries, np.minimum(stiffness, _MOST_STIFFNESS))
    return _with_added_precision(model, involved, rescaled(change, 1 / std))


def _in_narrow_order(pairs: Array) -> tuple[Array, Array]:
    """The features, in an order that needs few links, and the pairs' positions among them."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    involved, ends = np.unique(pairs, return_inverse=True)
    ends = ends.reshape(2, -1).astype(np.int32)
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(involved.size,) * 2)
    order = reverse_cuthill_mckee(graph)[::-1]
    return involved[order], np.argsort(order)[ends]


def _least_change(start: Array, sample: Array, entries: Array, stiffness: Array) -> Array:
    """The Λ on these entries that minimises tr ΛS − log det(Σ⁻¹ + Λ) + Σᵢⱼ Λᵢⱼ² / (2 stiffness)."""
    (i, j), root = entries, Eigenpairs.of(start).positive_factor()
    times, values = np.where(i == j, 1.0, 2.0), np.zeros(i.size)

    def matrix(values: Array) -> Array:
        change = np.zeros_like(start)
        change[i, j] = change[j, i] = values
        return change

    def evaluate(values: Array) -> tuple[float, Array]:
        """The objective and (Σ⁻¹ + Λ)⁻¹. Σ may be near singular, so it is never inverted."""
        try:
            lower = np.linalg.cholesky(np.eye(root.shape[1]) + root.T @ matrix(values) @ root)
        except np.linalg.LinAlgError:
            return np.inf, start
        half = np.linalg.inv(lower) @ root.T
        linear = times * values @ (sample[i, j] + values / (2 * stiffness))
        return float(linear - 2 * np.log(np.diag(lower)).sum()), half.T @ half

    def hessian(fitted: Array) -> Array:
        whole = np.diag(times / stiffness)
        for part in strips(i.size):
            first, second = fitted[i[part]] * times[part, None] / 2, fitted[j[part]]
            whole[part] += (first[:, i] * second[:, j] + first[:, j] * second[:, i]) * times
        return whole

    objective, fitted = evaluate(values)
    for _ in range(_MOST_STEPS):
        gradient = times * (sample[i, j] - fitted[i, j] + values / stiffness)
        step = -np.linalg.solve(hessian(fitted), gradient)
        if (gain := -gradient @ step) < _TOLERANCE:
            break
        # The objective is self-concordant, so a step that is 1 + √gain times shorter is safe.
        for length in (1.0, 0.5, 1 / (1 + np.sqrt(gain))):
            trial = evaluate(values + length * step)
            if trial[0] < objective + _NEAR_THE_LEAST * (gain < _NEAR_THE_LEAST):
                values, (objective, fitted) = values + length * step, trial
                break
        else:
            break
    return matrix(values)


def _with_added_precision(
    model: FactoredCovariance, involved: Array, change: Array
) -> FactoredCovariance:
    """(Σ⁻¹ + Λ)⁻¹ = GGᵀ + Q⁻¹, where Q = D⁻¹ + Λ has the Cholesky factors AᵀD⁻¹A of the new model.

    By Woodbury's identity, G = Q⁻¹D⁻¹F (I + FᵀΛQ⁻¹D⁻¹F)^−½.
    """
    root, own = np.sqrt(model.noise[involved]), model.factor[involved]
    scaled = np.eye(involved.size) + rescaled(change, root)
    lower = np.linalg.cholesky(scaled[::-1, ::-1])[::-1, ::-1].T
    pivots = np.diag(lower)
    weights = -np.tril(lower / pivots[:, None], -1) * root[:, None] / root
    neighbours = np.broadcast_to(involved, weights.shape)
    noise, factor = model.noise.copy(), model.factor.copy()
    noise[involved] /= pivots**2
    factor[involved] = np.linalg.solve(scaled, own / root[:, None]) * root[:, None]
    inner = np.eye(own.shape[1]) + (change @ own).T @ factor[involved]
    factor = factor @ np.linalg.inv(np.linalg.cholesky((inner + inner.T) / 2)).T
    links = Links.of_table(involved, neighbours, weights, noise.size)
    return FactoredCovariance(factor, noise, links)
