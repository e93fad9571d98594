"""The links of the shrunk model, for the pairs that its factors miss."""

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from .evidence import Evidence
from .pair_fit import follow_pairs
from .partners import exact_triples, wrong_pairs
from .scatter import Scatter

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
