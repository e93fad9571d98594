"""The shrunk model: factors with held-out eigenvalues, and links for the pairs that they miss."""

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from .evidence import Evidence
from .pair_fit import follow_pairs
from .partners import exact_triples, wrong_pairs
from .scatter import Scatter

# Following this many pairs takes a few seconds.
_MOST_PAIRS = 1000


def fit_factors(scatter: Scatter, least: Array, most: int) -> tuple[FactoredCovariance, int]:
    """The model without links, whose noise is at least `least`, and how many modes were folded."""
    factors, noise, n_folded = scatter.shrink(most)
    return FactoredCovariance(factors.T, np.maximum(noise, least)), n_folded


def add_links(
    factors: FactoredCovariance, scatter: Scatter, evidence: Evidence
) -> FactoredCovariance:
    """The factor model, with links that give the pairs that it misses the sample's correlation."""
    matrix, n = scatter.matrix(), scatter.count
    pairs, strengths = _strongest(wrong_pairs(factors, matrix, n, evidence.counts))
    if strengths.size:
        pairs, strengths = _strongest(
            (pairs, strengths), exact_triples(matrix, pairs, strengths, n)
        )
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
