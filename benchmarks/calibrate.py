"""The constants c₁ and c₂ of the default λs, tried on simulated data.

The seeds differ from those in accuracy.py. Each cell gives the geometric mean and the worst of the
error over the oracle's, then the true volatility of the minimum-variance portfolio over the least.
"""

import functools
import itertools
import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass

import grid
import numpy as np
from common import geometric_mean, prepare_process, print_machine, print_table

from covrobust import estimate_covariance, theory


@dataclass(frozen=True)
class Trial:
    """A rule for the λs, the fit that uses it, and the constants and data that it is tried on."""

    rule: Callable
    options: dict
    c2: tuple
    c1: tuple = (0.15, 0.2, 0.25, 0.3, 0.4, 0.6)
    kinds: tuple = tuple(grid.KINDS)
    seeds: range = range(1000, 1020)


TRIALS = {
    "contamination": Trial(theory.contamination_lambdas, {}, c2=(1, 2, 3, 5)),
    "heavy-tailed": Trial(
        theory.heavy_tailed_lambdas,
        {"model": "heavy-tailed"},
        c2=(0.25, 0.5, 1, 2),
        kinds=("Gaussian", "Student t", "log-normal"),
    ),
    # Outliers that are left in make each fit slow.
    "contamination, refit=False": Trial(
        theory.contamination_lambdas,
        {"refit": False},
        c2=(0.25, 0.5, 0.75, 1, 1.5, 2, 3),
        c1=(0.1, 0.2, 0.4, 0.8),
        seeds=range(1000, 1003),
    ),
}


def excess_volatility(estimate, truth):
    ones = np.ones(len(truth))
    weights = np.linalg.solve(estimate, ones)
    return (
        np.sqrt(weights @ truth @ weights * (ones @ np.linalg.solve(truth, ones))) / weights.sum()
    )


def try_constants(trial, cell):
    """For each c₁ and c₂: the error over the oracle's, and the excess volatility."""
    totals, oracle_total = np.zeros((len(trial.c1), len(trial.c2), 2)), 0.0
    for data, truth, oracle in (grid.draw(cell, seed) for seed in trial.seeds):
        oracle_total += oracle
        first = estimate_covariance(data, **trial.options)
        found = first.diagnostics
        kept = data[~first.is_outlier.values] if found.n_set_aside else data
        for (i, c1), (j, c2) in itertools.product(enumerate(trial.c1), enumerate(trial.c2)):
            lambdas = trial.rule(
                found.pilot_norm, found.pilot_effective_rank, len(kept), c1=c1, c2=c2
            )
            options = dict(zip(("lambda1", "lambda2"), lambdas, strict=True))
            estimate = estimate_covariance(kept, refit=False, **options).covariance.values
            totals[i, j] += np.linalg.norm(estimate - truth), excess_volatility(estimate, truth)
    return totals / [oracle_total, len(trial.seeds)]


def table_rows(trial, results):
    mean = geometric_mean
    for c1, row in zip(trial.c1, results.transpose(1, 2, 3, 0), strict=True):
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
        for name, trial in TRIALS.items():
            cells = [cell for cell in grid.CELLS if cell[2] in trial.kinds]
            results = np.array(
                pool.map(functools.partial(try_constants, trial), cells, chunksize=1)
            )
            header = ["c₁", *(f"c₂ = {c2}" for c2 in trial.c2)]
            print_table(name, header, table_rows(trial, results))
