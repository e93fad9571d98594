"""The fit to a centred matrix without gaps: outliers, λs, the solver, and the diagonal."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..linalg.blocks import Blocks, MemoryBlocks
from ..linalg.points import Points
from ..linalg.span import FeatureSpace, coordinates_for
from ..linalg.spectral import Eigenpairs
from ..solvers.cvxpy import CVXPY
from ..solvers.protocol import Problem, Solution, huber_threshold
from ..solvers.registry import run_solver, solver_for_size
from .cross_validation import cross_validate
from .outliers import outlier_scores
from .pilot import Pilot, estimate_pilot
from .scaling import subsample
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Gaps:
    """What imputation left out of the data.

    `covariance` is the imputed cells' mean conditional covariance: a matrix for tall data, and
    just its diagonal for wide data.
    """

    share_per_row: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class CompleteFit:
    low_rank: Eigenpairs
    variance: Array
    location: Array
    scores: Array
    kept: Array
    lambda1: float
    lambda2: float
    pilot: Pilot
    solver: str
    solution: Solution
    cv_path: tuple[Array, Array]


def fit_complete(
    data: Blocks,
    settings: Settings,
    *,
    gaps: Gaps | None = None,
    scores: Array | None = None,
    start: Eigenpairs | None = None,
) -> CompleteFit:
    """Fit `data`. Given `scores` are reused; `start`, over the features, warms up the solver."""
    n, d = data.shape
    # The reference solver gets the features as they are, so that it also checks the reduction.
    is_reference = isinstance(settings.solver, CVXPY)
    space = coordinates_for(MemoryBlocks(data.load(), axis=0) if is_reference else data)
    gap_matrix = gaps.covariance if gaps is not None and gaps.covariance.ndim == 2 else None
    if scores is None:
        share = np.zeros(n) if gaps is None else gaps.share_per_row
        scores = outlier_scores(space.points, d, settings.seed, share, gap_matrix)
    kept = scores <= 1 if settings.refit else np.ones(n, dtype=bool)
    points = space.points.select(kept)
    count = points.rows.shape[0]

    expect_outliers = settings.model == "contamination" and not settings.refit
    pilot = estimate_pilot(points.rows.take(_pilot_rows(points, settings.seed)), expect_outliers)
    lambda1, lambda2 = pilot.lambdas(settings.model, count)
    lambda2 = settings.lambda2 or lambda2
    cv_path = (np.zeros(0), np.zeros(0))
    if settings.lambda1 == "cv":
        cv_path = cross_validate(space, points, huber_threshold(count, lambda2), settings.seed)
        lambda1 = float(cv_path[0][cv_path[1].argmin()])
    elif settings.lambda1 is not None:
        lambda1 = float(settings.lambda1)

    name, solver = settings.solver_name, settings.solver
    if solver is None:
        name, solver = solver_for_size(count)
    problem = Problem(points, lambda1, lambda2, settings.seed)
    solution = run_solver(solver, problem, _warm_start(space, start))
    assert solution.target is not None

    low_rank = Eigenpairs(solution.eigenvalues, solution.eigenvectors)
    variance = space.diagonal(solution.target)
    if gap_matrix is not None:
        low_rank = Eigenpairs.of(solution.target + gap_matrix).shrunk(lambda1 / 2)
        variance += np.diag(gap_matrix)
    elif gaps is not None:
        variance += gaps.covariance
    low_rank = low_rank.subset(low_rank.values != 0).descending()
    return CompleteFit(
        Eigenpairs(low_rank.values, space.lift(low_rank.vectors)),
        variance,
        _location(data, space.points.squared_radii, kept, problem.tau),
        scores,
        kept,
        lambda1,
        lambda2,
        pilot,
        name,
        solution,
        cv_path,
    )


def _pilot_rows(points: Points, seed: int) -> Array:
    chosen = subsample(points.rows.shape[0], seed)
    # In very sparse data, a subsample can hold nothing but the centre.
    radii = points.squared_radii
    return chosen if radii[chosen].any() else np.append(chosen, radii.argmax())


def _warm_start(space: FeatureSpace, start: Eigenpairs | None) -> Solution | None:
    if start is None or start.values.size == 0:
        return None
    projected = Eigenpairs.of_product(space.project(start.vectors), start.values).shrunk(0.0)
    return Solution(projected.values, projected.vectors, converged=False, n_iter=0)


def _location(data: Blocks, squared_radii: Array, kept: Array, tau: float) -> Array:
    """The mean of the kept rows, where a row beyond the Huber threshold counts ever less."""
    reach = max(min(2 * tau, squared_radii.max()), 4 * np.median(squared_radii))
    weights = kept * (reach / np.maximum(squared_radii, reach))
    return data.gather(1, lambda block, shares: shares @ block, (weights / weights.sum(),))
