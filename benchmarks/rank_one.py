"""The rank-one update beside a fresh eigh, with and without the fast Cauchy product."""

import math

import numpy as np
from common import best_seconds, duration, print_machine, print_table

from covrobust.linalg.rank_one import update_eigenpairs


def compare(d):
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


if __name__ == "__main__":
    print_machine("numpy", "numba")
    header = ["d", "eigh", "update, GEMM", "update, treecode", "treecode's error"]
    print_table("Rank-one update", header, map(compare, (200, 500, 700, 1000, 2000, 4000)))
