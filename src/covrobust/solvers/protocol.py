"""What a solver receives and returns."""

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from .._support import Array, check_positive, is_number
from ..linalg.pair_sums import Evaluation, PairSums
from ..linalg.points import Points
from ..linalg.spectral import Eigenpairs

# Up to here, an exact solve that visits every pair takes seconds.
MOST_SAMPLES_FOR_ALL_PAIRS = 10_000


class Problem:
    """Minimise L(S) = mean over pairs of tr ρ(yyᵀ − S) + (λ₁/2)‖S‖₁, with y = (xᵢ − xⱼ)/√2.

    Parameters
    ----------
    samples : ndarray of shape (n, m)
        Finite rows, centred near the origin. With more features than samples they are coordinates
        in the samples' span, and the answer is mapped back afterwards.
    lambda1, lambda2 : float
        The penalties, on the paper's scale.
    seed : int
        For solvers that draw random numbers.
    sample_weight : ndarray of shape (n,), optional
        Positive weights w. The pair (i, j) then counts wᵢwⱼ in the mean, and (Σw)²/Σw² takes the
        place of n in τ.
    """

    def __init__(
        self,
        samples: Array | Points,
        lambda1: float,
        lambda2: float,
        seed: int = 0,
        *,
        sample_weight: Array | None = None,
    ) -> None:
        if not (is_number(lambda1) and lambda1 >= 0):
            raise ValueError(f"lambda1 must be a finite number of at least 0, not {lambda1!r}.")
        check_positive("lambda2", lambda2)
        if not isinstance(samples, Points):
            rows = np.asarray(samples, dtype=float)
            if rows.ndim != 2 or len(rows) < 2 or not np.isfinite(rows).all():
                raise ValueError("samples must be a finite 2-D array with at least two rows.")
            samples = Points.of(rows)
        if sample_weight is not None:
            weights = np.array(sample_weight, dtype=float)
            if (
                weights.shape != samples.rows.shape[:1]
                or not (np.isfinite(weights) & (weights > 0)).all()
            ):
                raise ValueError("sample_weight must be one finite number above 0 for each row.")
            samples = samples.weighted(weights / weights.max())
        self._points = samples
        self.lambda1, self.lambda2, self.seed = float(lambda1), float(lambda2), seed

    @property
    def shape(self) -> tuple[int, int]:
        """(n, m), the shape of `samples`."""
        return self._points.rows.shape

    @property
    def samples(self) -> Array:
        """The samples, read-only. Asking for them loads data that would otherwise be streamed."""
        view = self._points.rows.load().view()
        view.flags.writeable = False
        return view

    @property
    def sample_weight(self) -> Array | None:
        """The samples' weights, with the largest 1, or None if all count alike."""
        weights = self._points.weights
        return None if weights is None else weights.copy()

    @property
    def tau(self) -> float:
        """Where the Huber function ρ turns linear: √(n(n−1))·λ₂/2."""
        return huber_threshold(effective_count(self.shape[0], self._points.weights), self.lambda2)

    def target(self, eigenvalues: Array, eigenvectors: Array) -> Array:
        """T(S) = S + mean ρ′(yyᵀ − S), exactly. The smooth part's gradient is S − T(S)."""
        return self.evaluate(eigenvalues, eigenvectors).target

    def evaluate(
        self,
        eigenvalues: Array,
        eigenvectors: Array,
        batch: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> Evaluation:
        """T(S) as ``.target``, the mean Huber ``.loss``, and whether the two are ``.exact``.

        With `batch`, no more than that many of the `open_pairs` are visited, drawn by `rng`, and
        the two are unbiased estimates.
        """
        iterate = Eigenpairs(np.asarray(eigenvalues, float), np.asarray(eigenvectors, float))
        if batch is None:
            return self._sums.exact(iterate)
        return self._sums.sampled(iterate, batch, rng or np.random.default_rng(self.seed))

    def open_pairs(self, eigenvalues: Array) -> int:
        """How many pairs may be clipped at such an S. The rest are summed in closed form."""
        return self._sums.count_open(np.asarray(eigenvalues, float))

    def draw_pairs(self, count: int, rng: np.random.Generator) -> Array:
        """`count` random y, as rows, with each pair as likely as it counts in L."""
        n, weights = self.shape[0], self._points.weights
        if weights is None:
            first = rng.integers(n, size=count)
            second = (first + rng.integers(1, n, size=count)) % n
        else:
            ends, others = np.cumsum(weights), weights.sum() - weights
            first = rng.choice(n, count, p=weights * others / (weights @ others))
            # A point among the others' weights, counted on from the end of the first's own.
            points = (ends[first] + rng.random(count) * others[first]) % ends[-1]
            second = np.searchsorted(ends, points, side="right")
        return self._points.differences(first, second) * math.sqrt(0.5)

    @cached_property
    def _sums(self) -> PairSums:
        return PairSums(self._points, self.tau)


def effective_count(n: int, weights: Array | None) -> float:
    return n if weights is None else float(weights.sum() ** 2 / (weights @ weights))


def huber_threshold(n_samples: float, lambda2: float) -> float:
    return math.sqrt(n_samples * (n_samples - 1)) * lambda2 / 2


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. Only the first four fields are needed; the rest is computed if left out.

    Parameters
    ----------
    eigenvalues : ndarray of shape (r,)
        The non-zero eigenvalues of Ŝ, in any order.
    eigenvectors : ndarray of shape (m, r)
        Their orthonormal eigenvectors.
    converged : bool
        Whether the solver met its own tolerance.
    n_iter : int
        The number of steps taken.
    residual : float, optional
        ‖Ŝ − γ(T(Ŝ))‖_F / ‖Ŝ‖_F, which is 0 at the minimiser alone.
    objective : float, optional
        L(Ŝ).
    target : ndarray of shape (m, m), optional
        T(Ŝ).
    history : ndarray, optional
        The residual at each step.
    subsampled : tuple of str
        Which quantities come from a subsample of the pairs.
    pair_corrections : ndarray of shape (n, n, m, m), optional
        The paper's Uᵢⱼ.
    """

    eigenvalues: Array
    eigenvectors: Array
    _: KW_ONLY
    converged: bool
    n_iter: int
    residual: float | None = None
    objective: float | None = None
    target: Array | None = None
    history: Array = field(default_factory=lambda: np.zeros(0))
    subsampled: tuple[str, ...] = ()
    pair_corrections: Array | None = None


@runtime_checkable
class Solver(Protocol):
    """A frozen dataclass of options with this one method.

    Two members are optional. ``check_size(n_samples, n_features)`` may raise a ValueError before
    any work is done. With ``needs_features = True``, wide data is not reduced to the samples' span.
    """

    def solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Solve `problem`. `start`, the answer to a similar problem, may be used or ignored."""
        ...
