"""Finding the pairs of features whose relation a model gets wrong."""

import math

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from ..fisher import fisher_freedom
from ..noise_scales import rescaled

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
# The d × d matrices are searched in strips of this many rows, which stay in the cache.
_STRIP = 64


def wrong_pairs(
    model: FactoredCovariance, scatter: Array, n: float, counts: Array
) -> tuple[Array, Array]:
    """The pairs (2, p) whose correlation, given all other features, is not the model's, and
    their squared misfits beyond chance, in standard errors.

    The model has no links. `scatter` is the dense S of `n` samples, which are worth `counts`
    for each feature.
    """
    d, blur = model.noise.size, _BLUR * np.diag(scatter)
    blurred = FactoredCovariance(model.factor, model.noise + blur)
    precision, errors = _precision_and_errors(blurred, scatter, blur)
    # Predicting from the other features takes d degrees of freedom, or fewer once it is shrunk.
    freedom = fisher_freedom(counts) * max(1 - d / n, 0.5)
    found = _misfits(precision, errors, freedom, max(_CHANCE * math.log(d), _LEAST_CHANCE))
    return found[:2].astype(int), found[2]


def exact_triples(scatter: Array, pairs: Array, evidence: Array, n: float) -> tuple[Array, Array]:
    """Further pairs and their evidence, where one of these pairs nearly determines a third feature.

    With c = a + b, all three covariances must be the sample's, although one may look ordinary.
    """
    (i, j), std = pairs, np.sqrt(np.diag(scatter))
    first, second = (scatter[own] / std[own, None] / std for own in (i, j))
    r = first[np.arange(i.size), j][:, None]
    left = 1 - first**2 - (second - r * first) ** 2 / np.maximum(1 - r**2, _BLUR)
    left[np.arange(i.size), i] = left[np.arange(i.size), j] = 1.0
    pair, third = np.nonzero(left < _NEARLY_EXACT)
    gain = n * np.log(_NEARLY_EXACT / np.maximum(left[pair, third], 1 - _NEARLY_ONE))
    sides = np.hstack([[i[pair], j[pair]], [i[pair], third], [j[pair], third]])
    return np.sort(sides, axis=0), np.tile(gain * np.minimum(evidence[pair], 1.0), 3)


def _precision_and_errors(
    model: FactoredCovariance, scatter: Array, blur: Array
) -> tuple[Array, Array]:
    """P = D⁻¹ − WWᵀ and P(S + diag(blur))P, both rescaled so that P has a unit diagonal."""
    low, scale = model.precision_factor, model.precision_diagonal**-0.5
    pulled = scatter @ low + low * blur[:, None]
    cross = (pulled / model.noise[:, None] - low @ (low.T @ pulled) / 2) * scale[:, None]
    low = low * scale[:, None]
    precision, errors = -low @ low.T, rescaled(scatter, scale / model.noise)
    np.einsum("jj->j", precision)[:] += scale**2 / model.noise
    np.einsum("jj->j", errors)[:] += blur * (scale / model.noise) ** 2
    errors -= np.hstack([cross, low]) @ np.hstack([low, cross]).T
    return precision, errors


def _misfits(precision: Array, errors: Array, freedom: Array, chance: float) -> Array:
    """Columns of: two features, and by how much their squared misfit exceeds `chance`.

    `precision` is the model's P, scaled to a unit diagonal, and `errors` is PSP. Once all other
    features have predicted i and j, the model says that the two errors correlate by −Pᵢⱼ.
    """
    found, squares, limit = [], np.diag(errors), np.tanh(np.sqrt(chance / freedom))
    for start in range(0, len(errors), _STRIP):
        part = slice(start, start + _STRIP), slice(start, None)
        p, m = np.clip(precision[part], -_NEARLY_ONE, _NEARLY_ONE), errors[part]
        first, second, shared = squares[part[0], None], squares[part[1]], 2 * p * m
        spread = (first - shared + p * p * second) * (second - shared + p * p * first)
        seen = (m * (1 + p * p) - p * (first + second)) / np.sqrt(np.maximum(spread, 1e-300))
        seen = np.clip(seen, -_NEARLY_ONE, _NEARLY_ONE)
        # tanh(a + b) = (tanh a + tanh b) / (1 + tanh a · tanh b) spares most of the logarithms.
        i, j = np.nonzero(np.abs(seen + p) > limit[part[1]] * (1 + seen * p))
        i, j = i[i < j], j[i < j]
        excess = (np.arctanh(seen[i, j]) + np.arctanh(p[i, j])) ** 2
        excess = excess * np.minimum(freedom[start + i], freedom[start + j]) - chance
        found.append(np.array([start + i, start + j, excess])[:, excess > 0])
    return np.hstack(found)
