"""The fifth stage: the correlations of all directions, also of those too small for Ŝ."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import MemoryBlocks
from ...linalg.spectral import column_variances, squared_norms
from ..gaps.result import Filled, Unseen
from ..noise_scales import VARIANCE_FLOOR
from ..solve import Solved
from .tall import fold_scatters, shrink_tall
from .wide import WideScatter

# Past this, the weakest factors are folded into the diagonal. A few are kept at any size.
MOST_FACTOR_BYTES = 2**28
_FEWEST_FACTORS = 10
# Within this many samples of d, taking anomalies can leave tall data short of full rank, which
# only the Gram matrix tells from duplicate features.
_NEARLY_SQUARE = 25
# Below this share of its mean square, a variance is rounding error.
_NO_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Residual:
    """The correlation matrix is factorsᵀ · factors + diag(noise)."""

    factors: Array
    noise: Array
    n_folded: int = 0


def estimate_residual(filled: Filled, solved: Solved) -> Residual:
    """Each row counts as far as the Huber threshold lets it, so this is as robust as Ŝ."""
    (n, d), weights = filled.data.shape, filled.samples.shares * solved.pulls
    most = max(MOST_FACTOR_BYTES // (8 * d), _FEWEST_FACTORS)
    nearly_square = n - d < min(d, _NEARLY_SQUARE) and filled.unseen is None
    run = _from_gram if filled.data.axis == 1 or nearly_square else _from_scatter
    varies, factors, noise, n_folded = run(filled, weights, solved.location, most)

    explained = squared_norms(factors.T)
    noise = np.maximum(noise, VARIANCE_FLOOR * explained)
    factors /= np.sqrt(explained + noise)
    if varies.all():
        return Residual(factors, noise / (explained + noise), n_folded)
    residual = Residual(np.zeros((len(factors), d)), np.ones(d), n_folded)
    residual.factors[:, varies], residual.noise[varies] = factors, noise / (explained + noise)
    return residual


def _from_scatter(
    filled: Filled, weights: Array, location: Array, most: int
) -> tuple[Array, Array, Array, int]:
    scatters = fold_scatters(filled, weights, location)
    varies = np.einsum("kjj->j", scatters) > _NO_VARIANCE * location**2
    if not varies.all():
        scatters = scatters[:, varies][:, :, varies]
    if varies.sum() < 2:
        return _uncorrelated(varies)
    factors, noise = shrink_tall(scatters, filled.samples.effective_count)
    kept = np.ascontiguousarray(factors[:most])
    return varies, kept, noise + squared_norms(factors[most:].T), len(factors) - len(kept)


def _from_gram(
    filled: Filled, weights: Array, location: Array, most: int
) -> tuple[Array, Array, Array, int]:
    data, unseen = filled.data, filled.unseen
    data = data if data.axis == 1 else MemoryBlocks(data.load(), axis=1)
    variances = data.concatenate(column_variances, (weights,))
    if unseen is not None:
        variances += unseen.variance
    varies = variances > _NO_VARIANCE * location**2
    if varies.sum() < 2:
        return _uncorrelated(varies)
    if unseen is not None:
        unseen = Unseen(unseen.variance[varies], over_samples=unseen.over_samples)
    scatter = WideScatter(
        data.select(varies, 1), filled.samples, weights, variances[varies], unseen
    )
    return varies, *scatter.shrink(most)


def _uncorrelated(varies: Array) -> tuple[Array, Array, Array, int]:
    return varies, np.zeros((0, varies.sum())), np.ones(varies.sum()), 0
