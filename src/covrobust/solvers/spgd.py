"""Stochastic proximal gradient descent: Minsker and Wang's Algorithm 1."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from .._progress import steps
from .._support import Array, check_choice, check_integer, check_positive
from ..linalg.rank_one import update_eigenpairs
from ..linalg.spectral import Eigenpairs
from .protocol import Problem, Solution
from .proximal import descend, measured_step, starting_point, take_step

_GROWTH = 4
# A pair this much longer than S and τ has reached its limiting gradient to seven digits, and a
# longer one would drown S in the rank-one update's rounding error.
_LONGEST_PAIR = 1e7


@dataclass(frozen=True)
class SPGD:
    """Stochastic proximal gradient descent on mini-batches of pairs.

    Prefer it when the samples are too many to visit all their pairs. The same `seed` in
    `estimate_covariance` gives the same answer.

    Parameters
    ----------
    schedule : {"adaptive", "paper"}
        "adaptive" sums the pairs that cannot be clipped in closed form and samples only the rest,
        in growing batches; steps of 1/k then average out the noise that is left. "paper" is
        Algorithm 1 as the paper runs it: uniform pairs, a fixed batch, steps of 1/k, and always
        `max_iter` of them.
    tol : float
        The relative accuracy that counts as converged.
    max_iter : int, optional
        The most steps to take: by default 5000, and 500 for "paper".
    batch_size : int, optional
        Pairs in the first batch: by default 128, and 1 for "paper".
    """

    _: KW_ONLY
    schedule: str = "adaptive"
    tol: float = 5e-3
    max_iter: int | None = None
    batch_size: int | None = None
    _largest_batch: ClassVar[int] = 2**17

    def __post_init__(self) -> None:
        check_choice("schedule", self.schedule, ("adaptive", "paper"))
        check_positive("tol", self.tol)
        for name in ("max_iter", "batch_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)

    def solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Solve `problem`, from `start` if one is given."""
        run = self._run_paper if self.schedule == "paper" else self._run_adaptive
        return run(problem, starting_point(problem, start), np.random.default_rng(problem.seed))

    def _run_adaptive(
        self, problem: Problem, iterate: Eigenpairs, rng: np.random.Generator
    ) -> Solution:
        lambda1 = problem.lambda1
        budget, batch = self.max_iter or 5000, self.batch_size or 128
        history: list[float] = []
        while (
            batch < min(problem.open_pairs(iterate.values), self._largest_batch)
            and len(history) < budget - 1
        ):
            step = take_step(
                iterate, problem.evaluate(iterate.values, iterate.vectors, batch, rng), lambda1
            )
            iterate, batch = step.following, batch * _GROWTH
            history.append(step.residual)
        subsampled = ("start",) if history else ()

        # Diminishing steps stall where τ is small, so first settle on one fixed batch.
        batch, seed = max(self.batch_size or 0, self._largest_batch), rng.integers(2**63)
        settled = descend(
            lambda point: problem.evaluate(
                point.values, point.vectors, batch, np.random.default_rng(seed)
            ),
            iterate,
            lambda1,
            tol=self.tol / (1000 if problem.open_pairs(iterate.values) <= batch else 50),
            max_iter=budget - len(history),
        )
        history.extend(settled.history)
        solution = settled
        if settled.subsampled and settled.converged:
            solution = self._average(problem, settled, batch, budget - len(history), rng)
            history.extend(solution.history)
        return replace(
            solution,
            n_iter=len(history),
            history=np.array(history),
            subsampled=subsampled + solution.subsampled,
        )

    def _average(
        self, problem: Problem, start: Solution, batch: int, budget: int, rng: np.random.Generator
    ) -> Solution:
        """Steps of 1/k on fresh batches, taken on T so that thresholding adds no bias."""
        assert start.target is not None
        iterate, mean_target = starting_point(problem, start), start.target
        solution = replace(start, converged=False, history=np.zeros(0))
        history: list[float] = []
        for k in steps(range(2, budget + 2), "averaging", known_length=False):
            evaluation = problem.evaluate(iterate.values, iterate.vectors, batch, rng)
            step = take_step(iterate, evaluation, problem.lambda1)
            history.append(step.residual)
            # One batch's residual is mostly that batch's noise; the iterate averages k − 1 batches.
            converged = step.residual <= self.tol * math.sqrt(k)
            solution = step.solution(problem.lambda1, converged, history)
            solution = replace(solution, target=mean_target)
            if converged:
                break
            mean_target = mean_target + (evaluation.target - mean_target) / k
            iterate = Eigenpairs.of(mean_target).shrunk(problem.lambda1 / 2)
        return solution

    def _run_paper(
        self, problem: Problem, iterate: Eigenpairs, rng: np.random.Generator
    ) -> Solution:
        batch, count = self.batch_size or 1, self.max_iter or 500
        opening = measured_step(problem, iterate)
        iterate = opening.following
        pairs = problem.draw_pairs(count * batch, rng)
        for k in steps(range(1, count + 1), "solving"):
            pulls = [_pull(iterate, y, problem.tau) for y in pairs[(k - 1) * batch : k * batch]]
            iterate = Eigenpairs.of_product(
                np.hstack([iterate.vectors, *(pull.vectors for pull in pulls)]),
                np.concatenate([iterate.values, *(pull.values / (k * batch) for pull in pulls)]),
            ).shrunk(problem.lambda1 / (2 * k))
        step = measured_step(problem, iterate)
        solution = step.solution(problem.lambda1, step.residual <= self.tol, [])
        subsampled = () if opening.evaluation.exact else ("start",)
        return replace(solution, n_iter=count, subsampled=subsampled + solution.subsampled)


def _pull(iterate: Eigenpairs, y: Array, tau: float) -> Eigenpairs:
    """ρ′(yyᵀ − S), from a rank-one update of −S."""
    longest = _LONGEST_PAIR * np.abs(iterate.values).max(initial=tau)
    rho = longest / max(y @ y, longest)
    values, vectors = update_eigenpairs(-iterate.values, iterate.vectors, rho, y)
    return Eigenpairs(np.clip(values, -tau, tau), vectors)
