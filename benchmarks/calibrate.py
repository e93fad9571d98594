"""The constants c₁ and c₂ of the default λs, tried on simulated data.

The seeds differ from those in accuracy.py. Each cell gives the geometric mean and the worst of the
error over the oracle's, then the true volatility of the minimum-variance portfolio over the least.
"""

import functools
import itertools
import multiprocessing

import grid
import numpy as np
from common import geometric_mean, prepare_process, print_machine, print_table

from covrobust import estimate_covariance, theory

SEEDS = range(1000, 1020)
C1 = (0.15, 0.2, 0.25, 0.3, 0.4, 0.6)
# Each model's rule, the values of c₂ to try, and the kinds of data that it is meant for.
MODELS = {
    "contamination": (theory.contamination_lambdas, (1, 2, 3, 5), list(grid.KINDS)),
    "heavy-tailed": (
        theory.heavy_tailed_lambdas,
        (0.25, 0.5, 1, 2),
        ["Gaussian", "Student t", "log-normal"],
    ),
}


def excess_volatility(estimate, truth):
    ones = np.ones(len(truth))
    weights = np.linalg.solve(estimate, ones)
    return (
        np.sqrt(weights @ truth @ weights * (ones @ np.linalg.solve(truth, ones))) / weights.sum()
    )


def try_constants(model, cell):
    """For each c₁ and c₂: the error over the oracle's, and the excess volatility."""
    rule, c2_values, _ = MODELS[model]
    totals, oracle_total = np.zeros((len(C1), len(c2_values), 2)), 0.0
    for data, truth, oracle in (grid.draw(cell, seed) for seed in SEEDS):
        oracle_total += oracle
        first = estimate_covariance(data, model=model)
        found = first.diagnostics
        kept = data[~first.is_outlier.values] if found.n_set_aside else data
        for (i, c1), (j, c2) in itertools.product(enumerate(C1), enumerate(c2_values)):
            lambdas = rule(found.pilot_norm, found.pilot_effective_rank, len(kept), c1=c1, c2=c2)
            options = dict(zip(("lambda1", "lambda2"), lambdas, strict=True))
            estimate = estimate_covariance(kept, refit=False, **options).covariance.values
            totals[i, j] += np.linalg.norm(estimate - truth), excess_volatility(estimate, truth)
    return totals / [oracle_total, len(SEEDS)]


def table_rows(results):
    mean = geometric_mean
    for c1, row in zip(C1, results.transpose(1, 2, 3, 0), strict=True):
        yield (
            c1,
            *(
                f"{mean(errors):.3f} / {errors.max():.2f} / {mean(risks):.3f}"
                for errors, risks in row
            ),
        )


if __name__ == "__main__":
    print_machine("numpy")
    with multiprocessing.get_context("spawn").Pool(initializer=prepare_process) as pool:
        for model, (_, c2_values, kinds) in MODELS.items():
            cells = [cell for cell in grid.CELLS if cell[2] in kinds]
            results = np.array(
                pool.map(functools.partial(try_constants, model), cells, chunksize=1)
            )
            print_table(model, ["c₁", *(f"c₂ = {c2}" for c2 in c2_values)], table_rows(results))
