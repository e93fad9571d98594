"""Minsker and Wang's four experiments: 200 runs each, with their λs and with the defaults."""

import argparse
import multiprocessing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import prepare_process, print_machine, print_table

from covrobust import SPGD, estimate_covariance, simulate

RUNS = 200
SOLVERS = {"pgd": "pgd", "paper's SPGD": SPGD(schedule="paper")}
NORMS = {"Frobenius": "fro", "operator": 2}
# The λs, then the paper's mean errors of Ŝ and of the sample covariance, in each norm.
EXPERIMENTS = {
    "constant": ((3, 1), (0.3246, 0.2700), (58.51, 58.81)),
    "spherical": ((3, 1), (0.2842, 0.2676), (34.59, 22.93)),
    "erasing": ((0.4, 0.4), (0.1716, 0.1652), (72.93, 72.71)),
    "orthogonal": ((3, 1), (0.3038, 0.2573), (11.14, 11.20)),
}


def run(kind, seed, as_printed):
    """Relative errors by estimator and norm, and the default spgd's distance from pgd."""
    sample = simulate.paper_experiment(kind, seed=seed, as_printed=as_printed)
    truth, (lambda1, lambda2) = sample.covariance.values, EXPERIMENTS[kind][0]

    def fit(solver):
        options = {"lambda1": lambda1, "lambda2": lambda2, "refit": False, "seed": seed}
        return estimate_covariance(sample["data"], solver=solver, **options).low_rank.values

    solvers = ["pgd"] if as_printed else SOLVERS.values()
    default = estimate_covariance(sample["data"], refit=False).low_rank.values
    estimates = [*map(fit, solvers), default, np.cov(sample["data"].T)]
    # As printed, both errors are divided by the operator norm.
    errors = [
        [
            np.linalg.norm(c - truth, o) / np.linalg.norm(truth, 2 if as_printed else o)
            for o in NORMS.values()
        ]
        for c in estimates
    ]
    return errors, np.linalg.norm(fit("spgd") - estimates[0]) / np.linalg.norm(estimates[0])


def run_all(pool, as_printed):
    runs = {
        kind: pool.starmap(run, [(kind, k, as_printed) for k in range(RUNS)])
        for kind in EXPERIMENTS
    }
    worst = max(distance for results in runs.values() for _, distance in results)
    return {
        kind: np.array([errors for errors, _ in results]) for kind, results in runs.items()
    }, worst


def table_rows(errors):
    for kind, (_, estimator, sample) in EXPERIMENTS.items():
        for k, norm in enumerate(NORMS):
            *ours, their_sample = errors[kind][:, :, k].mean(axis=0)
            yield (
                kind,
                norm,
                estimator[k],
                *(f"{e:.3f}" for e in ours),
                sample[k],
                f"{their_sample:.1f}",
            )


def draw_histograms(errors, path):
    figure, grid = plt.subplots(4, 4, figsize=(13, 9), layout="constrained")
    for axes, (kind, (_, estimator, sample)) in zip(grid, EXPERIMENTS.items(), strict=True):
        for k, norm in enumerate(NORMS):
            robust, plain = axes[2 * k : 2 * k + 2]
            robust.hist(errors[kind][:, :2, k], bins=20, label=list(SOLVERS))
            plain.hist(errors[kind][:, -1, k], bins=20, color="0.6")
            for ax, name, mean in ((robust, "Ŝ", estimator[k]), (plain, "sample", sample[k])):
                ax.axvline(mean, color="black", linestyle="--", label="paper's mean")
                ax.set_title(f"{kind}: {name}, {norm}", fontsize="medium")
    grid[0, 0].legend(fontsize="small")
    figure.supxlabel("relative error")
    figure.supylabel("runs")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, nargs="?", default=Path("build/paper.png"))
    path = parser.parse_args().figure
    print_machine("numpy", "numba")
    with multiprocessing.get_context("spawn").Pool(initializer=prepare_process) as pool:
        (corrected, worst), (printed, _) = (
            run_all(pool, as_printed) for as_printed in (False, True)
        )
    labels, tail = ["outliers", "norm", "paper: Ŝ"], ["default λs", "paper: sample", "sample"]
    print_table("Corrected set-up", [*labels, *SOLVERS, *tail], table_rows(corrected))
    print_table("Set-up as printed", [*labels, "pgd", *tail], table_rows(printed))
    draw_histograms(corrected, path)
    print(f"\nThe default spgd is at most {worst:.1e} from pgd. The histograms are in {path}.")
