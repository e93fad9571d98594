"""A whole pgd call beside one dense gradient, and CVXPY at the edges of its size limit."""

import itertools

import numpy as np
from common import best_seconds, duration, print_machine, print_table

from covrobust import compare_solvers, estimate_covariance, simulate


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


def cvxpy_at_its_limit():
    for n, d in ((12, 4), (60, 6), (28, 10), (7, 20)):
        data = simulate.scenario(n, d, fraction=0.08, distance=5)["data"]
        table = compare_solvers(data, solvers=["cvxpy", "pgd"])
        times = map(duration, table.seconds.values)
        yield f"{n} × {d}", *times, f"{table.distance.max().item():.1e}", table.reference


if __name__ == "__main__":
    print_machine("numpy", "numba", "cvxpy")
    header = ["whole pgd call", "one dense gradient", "ratio", "residual by the dense gradient"]
    print_table("n = 100, d = 200, λ₁ = 3, λ₂ = 1", header, beside_dense_gradient())
    print_table("CVXPY", ["n × d", "cvxpy", "pgd", "distance", "reference"], cvxpy_at_its_limit())
