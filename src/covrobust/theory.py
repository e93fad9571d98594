"""The formulas of Minsker and Wang's *Robust Estimation of Covariance Matrices*.

Throughout, ``norm`` is the operator norm ‖Σ‖, ``rk`` the effective rank tr Σ / ‖Σ‖ and ``n`` the
number of samples. The forms are the paper's. The default constants `c1` and `c2` are not: the paper
leaves them open, and they are calibrated here by simulation. Those of `contamination_lambdas` suit
data whose outliers have been set aside. With ``refit=False``, a fit takes ``c2=0.75`` instead.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._support import check_integer, check_positive, is_number
from .linalg.blocks import MemoryBlocks
from .linalg.span import coordinates_for
from .linalg.spectral import Eigenpairs
from .solvers.protocol import Problem

__all__ = [
    "contamination_lambdas",
    "contamination_rate",
    "effective_rank",
    "heavy_tailed_lambdas",
    "heavy_tailed_rate",
    "lambda1_max",
    "operator_norm_bound",
    "operator_norm_lambda_range",
    "truncation_level",
]


def _check(n: float, **positive: float) -> None:
    # Weighted samples have an effective n, which need not be whole.
    if not (is_number(n) and n >= 2):
        raise ValueError(f"n must be a number of at least 2, not {n!r}.")
    for name, value in positive.items():
        check_positive(name, value)


def effective_rank(covariance: ArrayLike) -> float:
    """rk(Σ) = tr Σ / ‖Σ‖, from a symmetric matrix or from its eigenvalues. 0 for Σ = 0.

    Examples
    --------
    >>> effective_rank([10.0, 1.0, 1.0])
    1.2
    """
    values = np.asarray(covariance, dtype=float)
    square = values.ndim == 2 and values.shape[0] == values.shape[1]
    if not (square or values.ndim == 1) or not np.isfinite(values).all():
        raise ValueError("covariance must be a finite square matrix, or a vector of eigenvalues.")
    if square:
        values = np.linalg.eigvalsh(values)
    return float(values.sum() / np.abs(values).max()) if values.any() else 0.0


def contamination_lambdas(
    norm: float, rk: float, n: float, *, c1: float = 0.2, c2: float = 3.0
) -> tuple[float, float]:
    """λ₁ = c₁‖Σ‖√((rk + t)/n) and λ₂ = c₂‖Σ‖(rk + log n + t)/n, with t = log n."""
    _check(n, norm=norm, rk=rk, c1=c1, c2=c2)
    t = math.log(n)
    return c1 * norm * math.sqrt((rk + t) / n), c2 * norm * (rk + 2 * t) / n


def heavy_tailed_lambdas(
    norm: float, rk: float, n: float, *, c1: float = 0.2, c2: float = 1.0, a: float = 1.0
) -> tuple[float, float]:
    """λ₁ = c₁‖Σ‖√(rk(log rk + log n)/n) and λ₂ = c₂‖Σ‖√(rk·log n/(A·n)), with `a` for A."""
    _check(n, norm=norm, rk=rk, c1=c1, c2=c2, a=a)
    return (
        c1 * norm * math.sqrt(rk * math.log(rk * n) / n),
        c2 * norm * math.sqrt(rk * math.log(n) / (a * n)),
    )


def operator_norm_lambda_range(sigma: float, n: int, t: float) -> tuple[float, float]:
    """The largest λ₁, (σ/4)√(n/t), and the smallest λ₂, σ/√((n−1)t), of the operator-norm theorem.

    σ² bounds ‖E(yyᵀ − Σ)²‖, and is at most K·rk·‖Σ‖² where no kurtosis exceeds K.
    """
    _check(n, sigma=sigma, t=t)
    return sigma / 4 * math.sqrt(n / t), sigma / math.sqrt((n - 1) * t)


def operator_norm_bound(lambda1: float, lambda2: float, sigma: float, n: int, t: float) -> float:
    """The bound ‖Ŝ − Σ‖ ≤ (20λ₁ + 80σ√(t/n) + 40λ₂t)/39.

    For large enough n it holds with probability 1 − (8·r_H/3 + 1)e⁻ᵗ, where r_H is the effective
    rank of E(yyᵀ − Σ)². The λs must lie in `operator_norm_lambda_range`.
    """
    largest, smallest = operator_norm_lambda_range(sigma, n, t)
    if not (0 <= lambda1 <= largest and lambda2 >= smallest):
        raise ValueError(
            f"The theorem needs 0 ≤ lambda1 ≤ {largest:.4g} and lambda2 ≥ {smallest:.4g}, "
            f"not {lambda1!r} and {lambda2!r}."
        )
    return (20 * lambda1 + 80 * sigma * math.sqrt(t / n) + 40 * lambda2 * t) / 39


def truncation_level(norm: float, rk: float, n: int) -> float:
    """R = (tr Σ·‖Σ‖·n / (log rk + log n))^¼: a longer y counts as an outlier under heavy tails."""
    _check(n, norm=norm, rk=rk)
    return math.sqrt(norm) * (rk * n / math.log(rk * n)) ** 0.25


def contamination_rate(norm: float, rk: float, n: int, rank: int, n_outliers: int = 0) -> float:
    """The bound on ‖Ŝ − Σ‖²_F under contamination, without its constant.

    ‖Σ‖²·((rk + log n)·rank/n + (rk + log n)²·n_outliers²/n²), where Σ has the given rank.
    """
    _check(n, norm=norm, rk=rk, rank=rank)
    check_integer("n_outliers", n_outliers, 0)
    complexity = (rk + math.log(n)) / n
    return norm**2 * (complexity * rank + (complexity * n_outliers) ** 2)


def heavy_tailed_rate(norm: float, rk: float, n: int, rank: int, *, a: float = 1.0) -> float:
    """The bound on ‖Ŝ − Σ‖²_F under heavy tails, without its constant.

    ‖Σ‖²·(rk(log rk + log n)·rank/n + A·rk²·log³n/n), where Σ has the given rank.
    """
    _check(n, norm=norm, rk=rk, rank=rank, a=a)
    return norm**2 * (rk * math.log(rk * n) * rank + a * rk**2 * math.log(n) ** 3) / n


def lambda1_max(samples: ArrayLike, lambda2: float) -> float:
    """The smallest λ₁ that gives Ŝ = 0, which is 2‖mean ρ′(yyᵀ)‖. Rows are samples.

    Examples
    --------
    >>> round(lambda1_max([[0.0], [2.0]], lambda2=100.0), 9)
    4.0
    """
    rows = Problem(np.asarray(samples), 0.0, lambda2).samples
    centred = rows - np.median(rows, axis=0)
    if not centred.any():
        return 0.0
    problem = Problem(coordinates_for(MemoryBlocks(centred)).points, 0.0, lambda2)
    zero = Eigenpairs.zero(problem.shape[1])
    return 2 * float(np.linalg.eigvalsh(problem.target(zero.values, zero.vectors))[-1])
