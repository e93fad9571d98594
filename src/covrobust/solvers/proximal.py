"""The proximal step, the optimality residual that it yields, and the loop that repeats it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._progress import steps
from .._support import EPS
from ..linalg.pair_sums import Evaluation
from ..linalg.partial import soft_threshold
from ..linalg.spectral import Eigenpairs
from .protocol import MOST_SAMPLES_FOR_ALL_PAIRS, Problem, Solution

# While a plain step shrinks the residual this much, momentum only gets in the way.
_FAST_CONTRACTION = 0.25
_CERTIFYING_BATCH = 2**18


@dataclass(frozen=True, eq=False)
class Step:
    """An iterate S with T(S), the proximal step γ(T(S)), and the residual between the two."""

    iterate: Eigenpairs
    evaluation: Evaluation
    following: Eigenpairs
    residual: float

    def solution(self, lambda1: float, converged: bool, history: list[float]) -> Solution:
        values = self.iterate.values
        return Solution(
            values,
            self.iterate.vectors,
            converged=converged,
            n_iter=len(history),
            residual=self.residual,
            objective=self.evaluation.loss + lambda1 / 2 * float(np.abs(values).sum()),
            target=self.evaluation.target,
            history=np.array(history),
            subsampled=() if self.evaluation.exact else ("residual", "objective"),
        )


def take_step(
    iterate: Eigenpairs, evaluation: Evaluation, lambda1: float, following: Eigenpairs | None = None
) -> Step:
    """The step from `iterate`. `following` is γ(T(S)), if that is known."""
    target = evaluation.target
    if following is None:
        following = soft_threshold(target, lambda1 / 2)
    move = float(np.linalg.norm(following.dense() - iterate.dense()))
    size = float(np.linalg.norm(iterate.values))
    if move <= 64 * EPS * np.linalg.norm(target) and size <= 1e-6 * np.linalg.norm(target):
        residual = 0.0  # Ŝ is too near zero for a relative residual to be resolved
    else:
        residual = move / size if size else 1.0
    return Step(iterate, evaluation, following, residual)


def descend(
    evaluate: Callable[[Eigenpairs], Evaluation],
    start: Eigenpairs,
    lambda1: float,
    *,
    tol: float,
    max_iter: int,
    accelerate: bool = True,
    polish: bool = False,
) -> Solution:
    """Proximal gradient steps, with FISTA's momentum and restarts, until the residual is small.

    Where the loss is nearly flat, the minimiser is further off than the residual says. With
    `polish`, a slow descent goes on for up to half as long again to make up for that.
    """
    step = take_step(start, evaluate(start), lambda1)
    opening, goal, deadline = step.residual, tol, max_iter
    if start.values.size and step.residual <= tol:
        return step.solution(lambda1, True, [step.residual])
    history: list[float] = []
    behind, momentum, t = start, 0.0, 1.0
    # At low rank, refining the last eigenvectors is much cheaper than a full eigendecomposition.
    # That serves while it converges fast; the step that ends the loop is always a full one.
    refine = accelerate and 0 < 4 * step.following.values.size < len(start.vectors)
    for count in steps(range(1, max_iter + 1), "solving", known_length=False):
        ahead = step.following
        # An extrapolated point is not thresholded, so the answer is always a plain step.
        plain = momentum == 0 or step.residual <= goal or count >= deadline
        point = ahead if plain else _extrapolate(ahead, behind, momentum)
        previous, evaluation = step, evaluate(point)
        if count == 1 and np.array_equal(evaluation.target, previous.evaluation.target):
            step = take_step(point, evaluation, lambda1, ahead)  # no pair is clipped
        elif refine:
            iterated = evaluation.target @ (evaluation.target @ point.vectors)
            rough = Eigenpairs.within(evaluation.target, iterated).shrunk(lambda1 / 2)
            step = take_step(point, evaluation, lambda1, rough)
            refine = (
                tol < step.residual < _FAST_CONTRACTION * previous.residual and count < max_iter
            )
            step = step if refine else take_step(point, evaluation, lambda1)
        else:
            step = take_step(point, evaluation, lambda1)
        history.append(step.residual)
        if polish and 0 < step.residual <= tol < opening:
            # With momentum, the residual falls at a rate that is the root of the least curvature.
            goal = tol * min(math.log(opening / step.residual) / count, 1.0) ** 2
            polish, deadline = False, min(count + count // 2, max_iter)
        if plain and step.residual <= (tol if count >= deadline else goal):
            return step.solution(lambda1, True, history)
        behind = ahead
        if not accelerate or (t == 1 and step.residual < _FAST_CONTRACTION * previous.residual):
            continue
        landed = step.following.dense()
        if np.vdot(point.dense() - landed, landed - ahead.dense()) > 0:
            momentum, t = 0.0, 1.0
        else:
            t, earlier = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            momentum = (earlier - 1) / t
    return step.solution(lambda1, False, history)


def _extrapolate(ahead: Eigenpairs, behind: Eigenpairs, momentum: float) -> Eigenpairs:
    return Eigenpairs.of_product(
        np.hstack([ahead.vectors, behind.vectors]),
        np.concatenate([(1 + momentum) * ahead.values, -momentum * behind.values]),
    ).shrunk(0.0)


def starting_point(problem: Problem, start: Solution | None) -> Eigenpairs:
    if start is None:
        return Eigenpairs.zero(problem.shape[1])
    return Eigenpairs(start.eigenvalues, start.eigenvectors)


def measured_step(problem: Problem, iterate: Eigenpairs) -> Step:
    """With T(S) exact, or from a seeded subsample where the pairs are too many."""
    batch = None if problem.shape[0] <= MOST_SAMPLES_FOR_ALL_PAIRS else _CERTIFYING_BATCH
    evaluation = problem.evaluate(iterate.values, iterate.vectors, batch)
    return take_step(iterate, evaluation, problem.lambda1)
