"""The solvers' sections of `speed.py`: beside a dense gradient, CVXPY and a fresh eigh."""

import itertools
import math

import numpy as np
from common import best_seconds, duration, print_table

from covrobust import compare_solvers, estimate_covariance, simulate
from covrobust.linalg.rank_one import update_eigenpairs


def dense_target(samples, estimate, tau):
    """T(S) as the paper's algorithm gets it: one eigendecomposition for each pair i < j."""
    total, n = np.zeros_like(estimate), len(samples)
    for first, second in itertools.combinations(samples, 2):
        values, vectors = np.linalg.eigh(np.outer(first - second, first - second) / 2 - estimate)
        total += (vectors * np.clip(values, -tau, tau)) @ vectors.T
    return estimate + total / (n * (n - 1) / 2)


def beside_dense_gradient():
    data = simulate.paper_experiment()["data"]

    def fit():
        return estimate_covariance(data, lambda1=3, lambda2=1, refit=False, solver="pgd")

    estimate, targets = fit().low_rank.values, []
    ours = best_seconds(fit, most=30)
    dense = best_seconds(lambda: targets.append(dense_target(data.values, estimate, 9900**0.5 / 2)))
    values, vectors = np.linalg.eigh(targets[0])
    stepped = (vectors * np.sign(values) * np.maximum(np.abs(values) - 1.5, 0)) @ vectors.T
    residual = np.linalg.norm(stepped - estimate) / np.linalg.norm(estimate)
    yield duration(ours), duration(dense), f"{dense / ours:,.0f}×", f"{residual:.1e}"


def dense_gradient(_):
    header = ["whole pgd call", "one dense gradient", "ratio", "residual by the dense gradient"]
    print_table("n = 100, d = 200, λ₁ = 3, λ₂ = 1", header, beside_dense_gradient())


def cvxpy_at_its_limit():
    for n, d in ((12, 4), (28, 10)):
        data = simulate.scenario(n, d, fraction=0.08, distance=5)["data"]
        table = compare_solvers(data, solvers=["cvxpy", "pgd"])
        times = map(duration, table.seconds.values)
        yield f"{n} × {d}", *times, f"{table.distance.max().item():.1e}", table.reference


def reference(_):
    print_table("CVXPY", ["n × d", "cvxpy", "pgd", "distance", "reference"], cvxpy_at_its_limit())


def beside_eigh(d):
    rng = np.random.default_rng(d)
    matrix, b = rng.standard_normal((d, d)), rng.standard_normal(d)
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    updated = matrix + matrix.T + np.outer(b, b)
    new_values, new_vectors = update_eigenpairs(values, vectors, 1.0, b, fast_from=0)
    error = np.abs((new_vectors * new_values) @ new_vectors.T - updated).max() / new_values[-1]
    skew = np.abs(new_vectors.T @ new_vectors - np.eye(d)).max()
    fresh = best_seconds(lambda: np.linalg.eigh(updated))
    times = [
        best_seconds(lambda limit=limit: update_eigenpairs(values, vectors, 1.0, b, limit))
        for limit in (math.inf, 0)
    ]
    cells = (f"{duration(time)} ({fresh / time:.1f}×)" for time in times)
    return d, duration(fresh), *cells, f"{max(error, skew):.0e}"


def rank_one(_):
    header = ["d", "eigh", "update, GEMM", "update, treecode", "treecode's error"]
    print_table("Rank-one update", header, map(beside_eigh, (200, 700, 2000)))
