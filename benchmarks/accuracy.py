"""Accuracy beside peers, on simulated and real data, and where the estimate breaks down."""

import argparse
import functools
import multiprocessing
from pathlib import Path

import grid
import numpy as np
import pandas as pd
import portfolios
import xarray as xr
from common import geometric_mean, prepare_process, print_machine, print_table
from peers import ESTIMATORS, SLOW, can_run, ours

from covrobust import estimate_covariance, simulate

RUNS, SLOW_RUNS = 50, 10
WITH_CV = {'covrobust, "cv"': functools.partial(ours, lambda1="cv"), **ESTIMATORS}


def figure(value):
    return "–" if np.isnan(value) else f"{value:.2f}" if value < 10 else f"{value:,.0f}"


def grid_cell(cell):
    samples = [grid.draw(cell, seed) for seed in range(RUNS)]
    return [
        grid.error_ratio(estimator, samples[: SLOW_RUNS if name in SLOW else RUNS])
        if can_run(name, cell[0])
        else np.nan
        for name, estimator in ESTIMATORS.items()
    ]


def grid_tables(pool):
    ratios = np.array(pool.map(grid_cell, grid.CELLS, chunksize=1))
    rows = [
        (f"{n} × {d}", spectrum, kind, *map(figure, row))
        for ((n, d), spectrum, kind), row in zip(grid.CELLS, ratios, strict=True)
    ]
    print_table("Error over the oracle's", ["n × d", "spectrum", "data", *ESTIMATORS], rows)
    tall = np.array([shape[0] > shape[1] for shape, _, _ in grid.CELLS])
    summary = [
        ("geometric mean", *(figure(geometric_mean(column)) for column in ratios.T)),
        ("worst cell", *map(figure, ratios.max(axis=0))),
        ("geometric mean, 300 × 30", *(figure(geometric_mean(c)) for c in ratios[tall].T)),
    ]
    print_table("The grid in short", ["", *ESTIMATORS], summary)
    clean = (grid.draw(c, k)[0] for c in grid.CELLS if c[2] == "Gaussian" for k in range(RUNS))
    flags = np.concatenate([estimate_covariance(data).is_outlier for data in clean])
    print(f"\nClean Gaussian rows set aside: {flags.sum()} of {flags.size:,} ({flags.mean():.3%})")


def flat_spectrum():
    samples = [np.random.default_rng(seed).standard_normal((100, 200)) for seed in range(20)]
    for name, estimator in WITH_CV.items():
        if can_run(name, (100, 200)):
            yield (
                name,
                figure(np.mean([np.linalg.norm(estimator(x) - np.eye(200)) for x in samples])),
            )


def portfolio_cell(name, panels):
    if not can_run(name, (portfolios.WINDOW, panels[0].shape[1])):
        return "–"
    try:
        return f"{np.mean([portfolios.volatility(WITH_CV[name], r) for r in panels]):.2%}"
    except np.linalg.LinAlgError:
        return "fails"


def portfolio_rows(pool, folder):
    for label, panels in portfolios.panels(folder).items():
        yield label, *pool.starmap(portfolio_cell, [(n, panels) for n in WITH_CV], chunksize=1)


def published_outliers(folder):
    sets = {
        "hbk": (pd.read_csv(folder / "hbk.csv").iloc[:, :3], list(range(1, 15))),
        "octane": (pd.read_csv(folder / "octane.csv").drop(columns="y"), [25, 26, 36, 37, 38, 39]),
    }
    for name, (data, published) in sets.items():
        found = (np.flatnonzero(estimate_covariance(data).is_outlier) + 1).tolist()
        yield name, ", ".join(map(str, found)), "yes" if found == published else "no"


def small_clusters():
    root = np.linalg.cholesky(0.9 + 0.1 * np.eye(5))

    def exact(clusters, distance, seed):
        rng = np.random.default_rng(seed)
        white = rng.standard_normal((40, 5))
        for members in np.array_split(np.arange(12), clusters):
            shift = rng.standard_normal(5)
            white[members] += distance * shift / np.linalg.norm(shift)
        return (estimate_covariance(white @ root.T).is_outlier == (np.arange(40) < 12)).all()

    for clusters in (1, 2, 3):
        shares = (np.mean([exact(clusters, far, k) for k in range(100)]) for far in (6, 8, 10, 15))
        yield clusters, *(f"{share:.0%}" for share in shares)


def snowfall(folder):
    data = xr.load_dataset(folder / "prsn_day_CanESM5.nc").prsn.astype(float)
    for model in ("heavy-tailed", "contamination"):
        result = estimate_covariance(data, model=model)
        kept = (result.eigenvalues.sum() + result.residual_variance.sum()) / data.var("time").sum()
        yield model, f"{kept.item():.0%}", f"{result.diagnostics.n_set_aside:,}"


def missing_values():
    for n, d in ((500, 20), (250, 50), (100, 200)):
        for pattern in ("20% at random", "half listed late"):
            rows = []
            for seed in range(20):
                sample = simulate.scenario(n, d, seed=seed)
                complete, truth = sample["data"].to_pandas(), sample.covariance.values
                gaps = np.random.default_rng(seed + 1000).random((n, d)) < 0.2
                late = np.outer(np.arange(n) < n // 2, np.arange(d) < d // 2)
                frame = complete.mask(gaps if "random" in pattern else late)
                estimates = ours(frame), frame.cov(), frame.dropna().cov()
                errors = [np.linalg.norm(c - truth) / np.linalg.norm(truth) for c in estimates]
                rows.append([*errors, np.trace(estimates[0]) / complete.var().sum()])
            *errors, variance = np.mean(rows, axis=0)
            yield (
                f"{n} × {d}",
                pattern,
                *(f"{e:.3f}".replace("nan", "–") for e in errors),
                f"{variance:.1%}",
            )


DISTANCES = (0.5, 1, 1.5, 2, 5, 30)


def breakdown_row(shape, fraction):
    def ratio(distance):
        options = {"fraction": fraction, "distance": distance}
        return grid.error_ratio(ours, [grid.simulated(shape, k, **options) for k in range(20)])

    return f"{shape[0]} × {shape[1]}", f"{fraction:.0%}", *(figure(ratio(x)) for x in DISTANCES)


def wide_ogk(folder):
    pair = [ESTIMATORS[name] for name in ("covrobust", "robpy OGK")]
    samples = [grid.draw(cell, 0) for cell in grid.CELLS if cell[0][0] < cell[0][1]]
    means = (geometric_mean([grid.error_ratio(fit, [s]) for s in samples]) for fit in pair)
    yield "100 × 200 cells, one run each: geometric mean", *map(figure, means)
    if folder:
        returns = portfolios.panels(folder)["452 stocks"][0]
        yield "452 stocks: volatility", *(f"{portfolios.volatility(f, returns):.2%}" for f in pair)


def main(folder):
    with multiprocessing.get_context("spawn").Pool(initializer=prepare_process) as pool:
        grid_tables(pool)
        print_table("Σ = I, 100 × 200", ["estimator", "Frobenius error"], flat_spectrum())
        print_table(
            "Minimum-variance volatility", ["panel", *WITH_CV], portfolio_rows(pool, folder)
        )
        cases = [(shape, f) for shape in grid.SHAPES for f in (0.05, 0.2, 0.3, 0.4, 0.45, 0.5)]
        header = ["n × d", "outliers", *(f"at {distance}" for distance in DISTANCES)]
        print_table(
            "Breakdown: error over the oracle's", header, pool.starmap(breakdown_row, cases)
        )
    header = ["clusters", "at 6", "at 8", "at 10", "at 15"]
    print_table("40 × 5: runs where exactly the clusters are flagged", header, small_clusters())
    header = ["n × d", "gaps", "covrobust", "pairwise", "dropping rows", "variance kept"]
    print_table("Missing values: relative error", header, missing_values())
    if folder:
        print_table(
            "Published outliers", ["data", "flagged", "as published"], published_outliers(folder)
        )
        print_table("Snowfall", ["model", "variance kept", "days set aside"], snowfall(folder))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--wide-ogk", action="store_true", help="only OGK where d > n (40 minutes)")
    arguments = parser.parse_args()
    prepare_process()
    print_machine("numpy", "scikit-learn", "skfolio", "robpy")
    if arguments.wide_ogk:
        print_table("OGK where d > n", ["", "covrobust", "robpy OGK"], wide_ogk(arguments.data))
    else:
        main(arguments.data)
