"""The reference solver: the double-penalised problem as the paper writes it, handed to CVXPY.

It shares no numerics with the fast solvers, since it is what they are checked against.
"""

import importlib.metadata
import itertools
import math
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from .._support import check_integer, check_positive
from .protocol import Problem, Solution

# At these limits a solve takes 10 to 30 s, and past them soon minutes.
_MOST_SAMPLES = 60
_MOST_FEATURES = 20
_MOST_WORK = 4_000_000


@dataclass(frozen=True)
class CVXPY:
    """The exact reference: one semidefinite program in S and every Uᵢⱼ.

    Use it to check other solvers on small problems. It takes at most 60 samples and 20 features,
    with n(n−1)/2 · d⁴ at most 4 million: 60 × 6, 28 × 10 or 7 × 20. The Uᵢⱼ come back as
    ``diagnostics.pair_corrections``.

    Parameters
    ----------
    tol : float
        The feasibility and duality-gap tolerance of the interior-point solver, Clarabel.
    max_iter : int
        The most interior-point steps.
    """

    _: KW_ONLY
    tol: float = 1e-11
    max_iter: int = 200
    # The reference gets the features as they are, so that it also checks the reduction to a span.
    needs_features: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_positive("tol", self.tol)
        check_integer("max_iter", self.max_iter, 1)

    def check_size(self, n_samples: int, n_features: int) -> None:
        """Refuse a problem that would take minutes."""
        if not fits(n_samples, n_features):
            raise ValueError(
                f"{n_samples:,} samples of {n_features:,} features are too many for "
                f'solver="cvxpy". It takes at most {_MOST_SAMPLES} samples and {_MOST_FEATURES} '
                f"features, with n(n−1)/2 · d⁴ up to {_MOST_WORK:,}. "
                'Use solver="pgd", which solves the same problem.'
            )

    def solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Solve `problem`. An interior-point method has no use for `start`."""
        n, d = problem.shape
        self.check_size(n, d)
        warn_of_mixed_cvxpy()
        import cvxpy as cp

        samples, pairs = problem.samples, list(itertools.combinations(range(n), 2))
        differences = np.array([samples[i] - samples[j] for i, j in pairs]) / math.sqrt(2)
        lengths = (differences**2).sum(axis=1)
        unit = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        weights = np.ones(n) if problem.sample_weight is None else problem.sample_weight
        effective = weights.sum() ** 2 / (weights @ weights)
        root_count = math.sqrt(effective * (effective - 1))
        shares = np.array([weights[i] * weights[j] for i, j in pairs])
        shares /= shares.sum()

        def symmetric_variable() -> tuple[Any, Any]:
            """A symmetric matrix, and an expression whose least value is its nuclear norm."""
            plus, minus = cp.Variable((d, d), PSD=True), cp.Variable((d, d), PSD=True)
            return plus - minus, cp.trace(plus) + cp.trace(minus)

        # The variables are S and √(n(n−1))·Uᵢⱼ, both in the data's typical squared length. By
        # symmetry Uⱼᵢ = Uᵢⱼ, so each pair is written once and counted twice.
        estimate, estimate_norm = symmetric_variable()
        corrections, correction_norms = zip(*(symmetric_variable() for _ in pairs), strict=True)
        misfits = [
            math.sqrt(share) * (np.outer(y, y) / unit - estimate - correction)
            for y, correction, share in zip(differences, corrections, shares, strict=True)
        ]
        objective = (
            cp.sum_squares(cp.vstack(misfits))
            + problem.lambda1 / unit * estimate_norm
            + problem.lambda2 / unit * root_count * (shares @ cp.hstack(correction_norms))
        )
        program = self._minimise(len(pairs) * objective)

        values, vectors = np.linalg.eigh(estimate.value)
        # An interior-point method approaches zero eigenvalues without reaching them.
        kept = np.abs(values) > 1e-6 * max(np.abs(values).max(), min(problem.lambda1 / unit, 1.0))
        every_correction = np.zeros((n, n, d, d))
        for (i, j), correction in zip(pairs, corrections, strict=True):
            every_correction[i, j] = every_correction[j, i] = correction.value * unit / root_count
        return Solution(
            values[kept] * unit,
            vectors[:, kept],
            converged=program.status != cp.USER_LIMIT,
            n_iter=int(program.solver_stats.num_iters),
            objective=float(objective.value) * unit**2 / 2,  # the paper's objective is 2·L(S)
            pair_corrections=every_correction,
        )

    def _minimise(self, objective: Any) -> Any:
        import cvxpy as cp

        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), self.tol)
        try:
            with warnings.catch_warnings():
                # An answer short of `tol` is usually far better than needed; its residual decides.
                warnings.filterwarnings("ignore", "Solution may be inaccurate|.*subexpressions")
                program = cp.Problem(cp.Minimize(objective))
                program.solve(solver=cp.CLARABEL, max_iter=self.max_iter, **tolerances)
            status = program.status
        except cp.SolverError:
            status = "solver_error"
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            raise RuntimeError(
                f"CVXPY stopped with status {status!r}, which happens when some samples are "
                'orders of magnitude larger than the rest. Use solver="pgd".'
            )
        return program


def warn_of_mixed_cvxpy() -> None:
    """skfolio needs cvxpy-base, which overwrites cvxpy's files, and pip does not notice.

    Patch releases of one series can stand in for each other, and do not always come in pairs.
    """
    try:
        whole, base = (importlib.metadata.version(name) for name in ("cvxpy", "cvxpy-base"))
    except importlib.metadata.PackageNotFoundError:
        return
    if (series := whole.split(".")[:2]) != base.split(".")[:2]:
        wanted = ".".join([*series, "*"])
        warnings.warn(
            f"cvxpy {whole} and cvxpy-base {base} are installed in the same folder, so one has "
            f"overwritten the other. To keep cvxpy {whole}, run: "
            f'pip install "cvxpy-base=={wanted}" && '
            f"pip install --force-reinstall --no-deps cvxpy=={whole}",
            stacklevel=2,
        )


def fits(n_samples: int, n_features: int) -> bool:
    work = math.comb(n_samples, 2) * n_features**4
    return n_samples <= _MOST_SAMPLES and n_features <= _MOST_FEATURES and work <= _MOST_WORK
