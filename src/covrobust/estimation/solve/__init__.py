"""The fourth stage: the λs, and the paper's Ŝ on the rows that are kept."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.points import Points
from ...linalg.span import FeatureSpace
from ...linalg.spectral import Eigenpairs
from ...solvers.protocol import Problem, Solution, huber_threshold
from ...solvers.registry import solver_for_size
from ...solvers.running import run_solver
from ..prepare.scaling import subsample
from ..screen import Screened
from ..settings import Settings
from .cross_validation import cross_validate
from .pilot import Pilot, estimate_pilot


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """Ŝ over the features, the diagonal of T(Ŝ), and how they were found."""

    low_rank: Eigenpairs
    variance: Array
    location: Array
    lambda1: float
    lambda2: float
    pilot: Pilot
    solver: str
    solution: Solution
    cv_path: tuple[Array, Array]


def solve(
    screened: Screened, settings: Settings, gap_covariance: Array | None, start: Eigenpairs | None
) -> Solved:
    """`start`, over the features, warms up the solver."""
    space, kept = screened.space, screened.kept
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
    if gap_covariance is not None and gap_covariance.ndim == 2:
        low_rank = Eigenpairs.of(solution.target + gap_covariance).shrunk(lambda1 / 2)
        variance += np.diag(gap_covariance)
    elif gap_covariance is not None:
        variance += gap_covariance
    low_rank = low_rank.subset(low_rank.values != 0).descending()
    return Solved(
        low_rank=Eigenpairs(low_rank.values, space.lift(low_rank.vectors)),
        variance=variance,
        location=_location(screened.data, space.points.squared_radii, kept, problem.tau),
        lambda1=lambda1,
        lambda2=lambda2,
        pilot=pilot,
        solver=name,
        solution=solution,
        cv_path=cv_path,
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
