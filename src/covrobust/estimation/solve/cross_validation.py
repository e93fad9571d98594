"""Choosing λ₁ by cross-validation over contiguous folds, which persistence cannot leak across."""

import numpy as np

from ..._progress import steps
from ..._support import Array
from ...linalg.pair_sums import PairSums
from ...linalg.points import Points
from ...linalg.span import FeatureSpace
from ...linalg.spectral import Eigenpairs, quadratic_forms, squared_norms
from ...solvers.proximal import descend
from ..prepare.refusals import TooLittleData
from ..prepare.samples import FOLDS, Samples

# The search takes about a hundred solves, so it uses no more samples than this.
_MOST_ROWS = 2000
# The λ₁ that are tried, as shares of the one that leaves rank 0.
_PATH = np.geomspace(1.0, 1e-3, 22)


def cross_validate(
    space: FeatureSpace, points: Points, samples: Samples, tau: float, seed: int
) -> tuple[Array, Array]:
    """A descending path of λ₁, and each one's mean held-out loss.

    The loss is the squared Frobenius distance to the held-out fold's one-step estimate, in which
    no pair counts for more than τ. It leaves out the diagonal, which is restored afterwards.
    """
    n, size = points.rows.shape
    if n < 2 * FOLDS:
        raise TooLittleData(
            f'lambda1="cv" needs at least {2 * FOLDS} samples, and {n} are left. Give lambda1 a '
            "number, or leave it at its default."
        )
    chosen, drawn = samples.weighted_subsample(seed, _MOST_ROWS)
    points = points.subset(chosen).weighted(drawn.weights)
    folds = drawn.folds(FOLDS)
    if np.bincount(folds, minlength=2).min() < 2:  # very uneven weights can deny a fold a pair
        folds = Samples(drawn.order.argsort()).folds(FOLDS)
    zero = Eigenpairs.zero(size)
    path = 2 * np.linalg.eigvalsh(PairSums(points, tau).exact(zero).target)[-1] * _PATH
    losses = np.zeros(path.size)
    for label in steps(range(folds.max() + 1), "cross-validating"):
        fold, training = np.flatnonzero(folds == label), np.flatnonzero(folds != label)
        held_out = PairSums(points.subset(fold), tau).exact(zero).target
        sums, iterate, factors = PairSums(points.subset(training), tau), zero, []
        # The paper's λ₁ falls as 1/√n, so a training set needs a larger one than the whole.
        larger = np.sqrt(samples.effective_count / drawn.select(training).effective_count)
        for lambda1 in path * larger:
            solution = descend(sums.exact, iterate, lambda1, tol=1e-4, max_iter=200)
            iterate = Eigenpairs(solution.eigenvalues, solution.eigenvectors)
            factors.append(iterate.positive_factor())
        losses += _off_diagonal_losses(space, factors, held_out) / (folds.max() + 1)
    return path, losses


def _off_diagonal_losses(space: FeatureSpace, factors: list[Array], held_out: Array) -> Array:
    def diagonal_losses(basis: Array) -> Array:
        variances = quadratic_forms(basis, held_out)
        return np.array([np.sum((squared_norms(basis @ w) - variances) ** 2) for w in factors])

    whole = np.array([np.sum((w @ w.T - held_out) ** 2) for w in factors])
    return whole - space.sum_over_basis(diagonal_losses)
