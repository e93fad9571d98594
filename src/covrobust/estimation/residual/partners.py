"""The links of the shrunk model: the pairs of features whose relation its factors get wrong."""

import math
from collections.abc import Iterator

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from ...linalg.gram import Gram, strips
from ..fisher import fisher_freedom
from .evidence import Evidence
from .pair_fit import follow_pairs
from .scatter import Scatter

# The largest of d²/2 squared normal scores is about 4 log d. A pair's evidence grows from 0
# at this multiple of log d, so that chance gives a few pairs a weak link.
_CHANCE = 2.4
# With few features it takes this much all the same, which one pair in 5,000 reaches by chance.
_LEAST_CHANCE = 14.0
# The model and the sample both get this share of each variance as noise. Without it, one exact
# relation would make every partial correlation a matter of rounding.
_BLUR = 1e-4
# Keeps the logarithms of an exact relation finite.
_NEARLY_ONE = 1 - 1e-12
# A relation is nearly exact if it leaves under this share of a feature's variance.
_NEARLY_EXACT = 0.01
# Following this many pairs takes a few seconds.
_MOST_PAIRS = 1000


def add_links(
    factors: FactoredCovariance, scatter: Scatter, evidence: Evidence
) -> FactoredCovariance:
    """The factor model, with links that give the pairs that it misses the sample's correlation."""
    matrix, n = scatter.matrix(), scatter.count
    pairs, strengths = _strongest(wrong_pairs(factors, matrix, n, evidence.counts))
    if not strengths.size:
        return factors
    pairs, strengths = _strongest((pairs, strengths), exact_triples(matrix, pairs, strengths, n))
    return follow_pairs(factors, matrix, pairs, strengths) if strengths.size else factors


def _strongest(*found: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each pair once, with the sum of its evidence. With too many, the bar rises for all, so that
    none drops out with a jump.
    """
    pairs, same = np.unique(np.hstack([part[0] for part in found]), axis=1, return_inverse=True)
    strengths = np.bincount(same.ravel(), np.concatenate([part[1] for part in found]))
    if strengths.size > _MOST_PAIRS:
        strengths -= np.sort(strengths)[-_MOST_PAIRS - 1]
    return pairs[:, strengths > 0], strengths[strengths > 0]


def wrong_pairs(
    model: FactoredCovariance, scatter: Array | Gram, n: float, counts: Array
) -> tuple[Array, Array]:
    """The pairs (2, p) whose correlation, given all other features, is not the model's, and
    their squared misfits beyond chance, in standard errors.

    The model has no links. `scatter` is the S of `n` samples, which are worth `counts`
    for each feature.
    """
    d = model.noise.size
    # Predicting from the other features takes d degrees of freedom, or fewer once it is shrunk.
    freedom = fisher_freedom(counts) * max(1 - d / n, 0.5)
    chance = max(_CHANCE * math.log(d), _LEAST_CHANCE)
    found, limit = [], np.tanh(np.sqrt(chance / freedom))
    for start, modelled, seen in _partial_correlations(model, scatter):
        # tanh(a − b) = (tanh a − tanh b) / (1 − tanh a · tanh b) spares most of the logarithms.
        i, j = np.nonzero(np.abs(seen - modelled) > limit[start:] * (1 - seen * modelled))
        i, j = i[i < j], j[i < j]
        excess = (np.arctanh(seen[i, j]) - np.arctanh(modelled[i, j])) ** 2
        excess = excess * np.minimum(freedom[start + i], freedom[start + j]) - chance
        found.append(np.array([start + i, start + j, excess])[:, excess > 0])
    table = np.hstack(found)
    return table[:2].astype(int), table[2]


def exact_triples(
    scatter: Array | Gram, pairs: Array, evidence: Array, n: float
) -> tuple[Array, Array]:
    """Further pairs and their evidence, where one of these pairs nearly determines a third feature.

    With c = a + b, all three covariances must be the sample's, although one may look ordinary.
    """
    std, sides, gains = np.sqrt(scatter.diagonal()), [], []
    for part in strips(evidence.size):
        i, j = pairs[:, part]
        first, second = (scatter[own] / std[own, None] / std for own in (i, j))
        r = first[np.arange(i.size), j][:, None]
        left = 1 - first**2 - (second - r * first) ** 2 / np.maximum(1 - r**2, _BLUR)
        left[np.arange(i.size), i] = left[np.arange(i.size), j] = 1.0
        pair, third = np.nonzero(left < _NEARLY_EXACT)
        gain = n * np.log(_NEARLY_EXACT / np.maximum(left[pair, third], 1 - _NEARLY_ONE))
        sides += [[i[pair], j[pair]], [i[pair], third], [j[pair], third]]
        gains += [gain * np.minimum(evidence[part][pair], 1.0)] * 3
    return np.sort(np.hstack(sides), axis=0), np.concatenate(gains)


def _partial_correlations(
    model: FactoredCovariance, scatter: Array | Gram
) -> Iterator[tuple[int, Array, Array]]:
    """How two features' errors correlate once all others have predicted them: by the model, and in
    the sample. They come in strips from the diagonal on, each after its first feature.

    The model's precision P = D⁻¹ − WWᵀ, scaled to a unit diagonal, says −Pᵢⱼ. The sample's follow
    from P(S + diag(blur))P.
    """
    variances = scatter.diagonal()
    blur = _BLUR * variances
    model = FactoredCovariance(model.factor, model.noise + blur)
    low, scale = model.precision_factor, model.precision_diagonal**-0.5
    pulled = scatter @ low + low * blur[:, None]
    cross = (pulled / model.noise[:, None] - low @ (low.T @ pulled) / 2) * scale[:, None]
    low, scale = low * scale[:, None], scale / model.noise
    squares = (variances + blur) * scale**2 - 2 * np.einsum("jk,jk->j", cross, low)
    for rows in strips(scale.size):
        later = slice(rows.start, None)
        p = np.clip(-low[rows] @ low[later].T, -_NEARLY_ONE, _NEARLY_ONE)
        m = scatter[rows, later] * scale[later] * scale[rows, None]
        m -= cross[rows] @ low[later].T + low[rows] @ cross[later].T
        first, second, shared = squares[rows, None], squares[later], 2 * p * m
        spread = (first - shared + p * p * second) * (second - shared + p * p * first)
        seen = (m * (1 + p * p) - p * (first + second)) / np.sqrt(np.maximum(spread, 1e-300))
        yield rows.start, -p, np.clip(seen, -_NEARLY_ONE, _NEARLY_ONE)
