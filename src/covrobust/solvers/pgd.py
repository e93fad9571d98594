"""Proximal gradient descent on the exact gradient."""

from dataclasses import KW_ONLY, dataclass

from .._support import check_flag, check_integer, check_positive
from .protocol import Problem, Solution
from .proximal import descend, starting_point


@dataclass(frozen=True)
class PGD:
    """Proximal gradient descent with the exact gradient over all pairs.

    Prefer it up to about ten thousand samples, with any number of features. It starts from the
    paper's one-step estimate and usually needs fewer than ten steps.

    Parameters
    ----------
    tol : float
        Stop when the optimality residual ‖S − γ(T(S))‖_F / ‖S‖_F is at most this. A slow
        accelerated descent goes on a little, since its residual understates its error.
    max_iter : int
        Stop, and warn, after this many steps.
    accelerate : bool
        Use momentum with restarts where plain steps are slow. False gives the paper's plain PGD.
    """

    _: KW_ONLY
    tol: float = 3e-8
    max_iter: int = 10_000
    accelerate: bool = True

    def __post_init__(self) -> None:
        check_positive("tol", self.tol)
        check_integer("max_iter", self.max_iter, 1)
        check_flag("accelerate", self.accelerate)

    def solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Solve `problem`, from `start` if one is given."""
        return descend(
            lambda point: problem.evaluate(point.values, point.vectors),
            starting_point(problem, start),
            problem.lambda1,
            tol=self.tol,
            max_iter=self.max_iter,
            accelerate=self.accelerate,
            polish=self.accelerate,
        )
