"""Holding every correlation within a few standard errors of the sample's.

Held-out samples can ask for more shrinkage than chance explains, where the covariance drifts, and
neither model can hold every matrix. This is the check behind both, and seldom changes anything.
"""

import math

import numpy as np

from ..._support import EPS, Array, ramp
from ...linalg.factored import FactoredCovariance
from ...linalg.spectral import Eigenpairs, rescaled
from ..fisher import fisher_z
from .evidence import Evidence
from .scatter import Scatter

# In standard errors of Fisher's z. The promise is 6, and the final variances move a little more.
_ALLOWED = 4.9
# The correction is dense, and takes about a second for this many features.
MOST_FEATURES = 1500
# The check holds this many d × d matrices at once.
_MATRICES_HELD = 5
# The correction ends within this many standard errors of the bound.
_TOLERANCE = 0.1
# Each of its steps costs d², so it takes at most this many for each feature.
_STEPS_PER_FEATURE = 2
# This many features stand for the typical one.
_PROBED = 100


def agreement_bytes(d: int) -> int:
    """The memory that `follow_sample` takes for d features, however few the samples."""
    return 8 * _MATRICES_HELD * d**2 if d <= MOST_FEATURES else 0


def follow_sample(
    model: FactoredCovariance, scatter: Scatter, evidence: Evidence
) -> FactoredCovariance:
    """The model, changed by the least divergence that brings its correlations within the bound."""
    if scatter.variances.size > MOST_FEATURES:
        return model
    sample, matrix = rescaled(scatter.matrix()[:], scatter.variances**-0.5), model.correlation()
    # tanh(a − b) = (tanh a − tanh b) / (1 − tanh a · tanh b), and no error is under 1/√n.
    suspects = np.abs(sample - matrix) > math.tanh(_ALLOWED / math.sqrt(scatter.count)) * (
        1 - sample * matrix
    )
    np.fill_diagonal(suspects, False)
    rows = np.flatnonzero(suspects.any(axis=1))
    misfits = np.abs(fisher_z(matrix[rows]) - fisher_z(sample[rows]))
    if (misfits <= (_ALLOWED + _TOLERANCE) * evidence.fisher_errors(scatter.count, rows)).all():
        return model
    sample, errors = fisher_z(sample), evidence.fisher_errors(scatter.count, slice(None))
    steps = _STEPS_PER_FEATURE * len(matrix)
    while steps > 0:
        std = np.sqrt(np.diag(matrix))
        misfits = np.triu(np.abs(fisher_z(rescaled(matrix, 1 / std)) - sample) / errors, 1)
        pairs = np.argwhere(misfits > _ALLOWED + _TOLERANCE)
        if not pairs.size:
            break
        pairs = pairs[np.argsort(-misfits[tuple(pairs.T)])[:steps]]
        for i, j in pairs:
            _bound_pair(matrix, [i, j], sample[i, j], _ALLOWED * errors[i, j])
        steps -= len(pairs)
    return factored_like(rescaled(matrix, np.sqrt(model.variance)), model)


def misses_neighbours(model: FactoredCovariance, scatter: Scatter, evidence: Evidence) -> float:
    """How surely the typical feature has a correlation that the model misses beyond chance."""
    d, std = model.noise.size, np.sqrt(scatter.variances)
    probed = np.argsort(evidence.events)[:: -(-d // _PROBED)]
    sample = scatter.matrix()[probed] / std[probed, None] / std
    own = np.sqrt(model.variance)
    modelled = model.product(np.arange(d) == probed[:, None]) / own[probed, None] / own
    errors = evidence.fisher_errors(scatter.count, probed)
    worst = (np.abs(fisher_z(sample) - fisher_z(modelled)) / errors).max(axis=1)
    # The largest of d normal scores is usually a little under √(2 log d).
    return float(ramp(np.median(worst) / math.sqrt(2 * math.log(d)), 0.95, 1.05))


def _bound_pair(matrix: Array, pair: list[int], sample: float, allowed: float) -> None:
    """Sets the pair's own block, and keeps the regression of all other features on the two.

    That is a step of iterative proportional scaling (Speed and Kiiveri, *Gaussian Markov
    Distributions over Finite Graphs*), which keeps the matrix positive definite.
    """
    block = matrix[np.ix_(pair, pair)]
    scale = np.sqrt(block[0, 0] * block[1, 1])
    own = fisher_z(block[0, 1] / scale)
    if abs(own - sample) > allowed:
        shift = scale * np.tanh(np.clip(own, sample - allowed, sample + allowed)) - block[0, 1]
        slopes = np.linalg.solve(block, matrix[pair])
        matrix += slopes.T @ (shift * slopes[::-1])


def factored_like(matrix: Array, model: FactoredCovariance) -> FactoredCovariance:
    """`matrix` with the model's links, as much of its noise as fits, and factors for the rest."""
    links, root = model.links, np.sqrt(model.noise)
    pairs = Eigenpairs.of(rescaled(links.apply(links.apply(matrix).T), 1 / root)).descending()
    floor = max(pairs.values[-1], EPS * pairs.values[0])
    factor = Eigenpairs(pairs.values - floor, pairs.vectors).positive_factor() * root[:, None]
    return FactoredCovariance(links.solve(factor.T).T, floor * model.noise, links)
