"""The third stage: the λs, and the paper's Ŝ on the rows that are kept."""

from dataclasses import dataclass

import numpy as np

from ..._support import EPS, Array, median
from ...linalg.blocks import Blocks
from ...linalg.graded import soft_threshold_graded
from ...linalg.partial import soft_threshold
from ...linalg.points import Points
from ...linalg.span import FeatureSpace
from ...linalg.spectral import Eigenpairs, squared_norms
from ...solvers.protocol import Problem, Solution, huber_threshold
from ...solvers.registry import solver_for_size
from ...solvers.running import run_solver
from ..mend.result import Filled
from ..prepare.samples import Samples
from ..settings import Settings
from .cross_validation import cross_validate
from .pilot import Pilot, estimate_pilot

# However small τ is, rows within this many times the median squared length count in full.
_ALWAYS_IN_FULL = 4.0
# An eigendecomposition leaves four digits of a variance that is this share of the largest.
_RESOLVED = 1e4 * EPS


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """Ŝ over the features, the diagonal of T(Ŝ), and how they were found.

    `pulls` is how much each row counts: 1, or less beyond the Huber threshold. `target` is T(Ŝ) in
    the coordinates of `space`.
    """

    low_rank: Eigenpairs
    variance: Array
    location: Array
    pulls: Array
    space: FeatureSpace
    target: Array
    lambda1: float
    lambda2: float
    pilot: Pilot
    solver: str
    solution: Solution
    cv_path: tuple[Array, Array]


def solve(filled: Filled, settings: Settings, start: Eigenpairs | None) -> Solved:
    """`start`, over the features, warms up the solver."""
    space, samples = filled.space(getattr(settings.solver, "needs_features", False)), filled.samples
    points, count = space.points.weighted(samples.weights), samples.effective_count
    pilot = _pilot(points, samples, settings)
    lambda1, lambda2 = pilot.lambdas(settings.model, count, settings.expects_outliers)
    lambda2 = settings.lambda2 or lambda2
    tau, cv_path = huber_threshold(count, lambda2), (np.zeros(0), np.zeros(0))
    if settings.lambda1 == "cv":
        cv_path = cross_validate(space, points, samples, tau, settings.seed)
        lambda1 = float(cv_path[0][cv_path[1].argmin()])
    elif settings.lambda1 is not None:
        lambda1 = float(settings.lambda1)

    name, solver = settings.solver_name, settings.solver
    if solver is None:
        name, solver = solver_for_size(points, tau if settings.refit else None)
    problem = Problem(points, lambda1, lambda2, settings.seed)
    solution = run_solver(solver, problem, _warm_start(space, start))
    assert solution.target is not None

    low_rank = Eigenpairs(solution.eigenvalues, solution.eigenvectors)
    variance = space.diagonal(solution.target)
    target = solution.target
    if (unseen := filled.unseen) is not None:
        variance += unseen.variance
        if filled.unseen_by_fold is not None:
            target = target + filled.unseen_by_fold.sum(axis=0)
            low_rank = soft_threshold(target, lambda1 / 2)
    if _is_lost_in_rounding(low_rank, np.diag(target), lambda1):
        low_rank = soft_threshold_graded(target, lambda1 / 2)
    pulls = _pulls(points, samples, problem.tau, settings.refit)
    shares = samples.shares * pulls
    low_rank = low_rank.subset(low_rank.values != 0).descending()
    return Solved(
        low_rank=Eigenpairs(low_rank.values, space.lift(low_rank.vectors)),
        variance=variance,
        location=_weighted_sum(filled.data, shares / shares.sum()),
        pulls=pulls,
        space=space,
        target=solution.target,
        lambda1=lambda1,
        lambda2=lambda2,
        pilot=pilot,
        solver=name,
        solution=solution,
        cv_path=cv_path,
    )


def _is_lost_in_rounding(low_rank: Eigenpairs, diagonal: Array, lambda1: float) -> bool:
    """Whether Ŝ lacks the smallest features' modes, or gives them more than their variance."""
    least = _RESOLVED * diagonal.max()
    if not (tiny := (diagonal > 0) & (diagonal < least)).any():
        return False
    explained = low_rank.vectors[tiny] ** 2 @ low_rank.values
    return lambda1 / 2 < least or bool((explained > diagonal[tiny]).any())


def _pilot(points: Points, samples: Samples, settings: Settings) -> Pilot:
    chosen, drawn = samples.weighted_subsample(settings.seed)
    shares, radii = drawn.shares, points.squared_radii
    if not radii[chosen].any():  # in very sparse data, a subsample can hold only the centre
        chosen, shares = np.append(chosen, radii.argmax()), np.append(shares, shares.min())
    return estimate_pilot(
        points.rows.take(chosen), shares, settings.expects_outliers, settings.refit
    )


def _warm_start(space: FeatureSpace, start: Eigenpairs | None) -> Solution | None:
    if start is None or start.values.size == 0:
        return None
    projected = Eigenpairs.of_product(space.project(start.vectors), start.values).shrunk(0.0)
    return Solution(projected.values, projected.vectors, converged=False, n_iter=0)


def _pulls(points: Points, samples: Samples, tau: float, about_mean: bool) -> Array:
    """After the refit, lengths are about the mean, in which no row that was set aside has a say."""
    lengths = points.squared_radii
    # A shift to the mean adds at most the root mean square length to each.
    if about_mean and (np.sqrt(lengths.max()) + np.sqrt(samples.shares @ lengths)) ** 2 > 2 * tau:
        mean = _weighted_sum(points.rows, samples.shares)
        lengths = points.rows.concatenate(lambda block: squared_norms(block - mean))
    if lengths.max() <= 2 * tau:
        return np.ones(lengths.size)
    reach = max(2 * tau, _ALWAYS_IN_FULL * median(lengths))
    return reach / np.maximum(lengths, reach)


def _weighted_sum(data: Blocks, weights: Array) -> Array:
    return data.gather(1, lambda block, own: own @ block, (weights,))
