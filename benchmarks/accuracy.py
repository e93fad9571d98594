"""The Frobenius error beside peers when rows are corrupted, and where the estimate breaks down."""

import grid
import numpy as np
import pandas as pd
from common import geometric_mean, print_table, run_sections, worker_pool
from peers import ESTIMATORS, SLOW, can_run, ours

from covrobust import estimate_covariance

RUNS, SLOW_RUNS = 50, 10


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
    for label, kinds in (("Gaussian", ["Gaussian"]), ("heavy tails", ["Student t", "log-normal"])):
        cells = ratios[[kind in kinds for _, _, kind in grid.CELLS]]
        summary.append((f"geometric mean, {label}", *map(figure, geometric_mean(cells))))
    corrupted = tall & np.array(["%" in kind for _, _, kind in grid.CELLS])
    summary.append(("300 × 30 with bad rows", *map(figure, geometric_mean(ratios[corrupted]))))
    print_table("The grid in short", ["", *ESTIMATORS], summary)
    clean = (grid.draw(c, k)[0] for c in grid.CELLS if c[2] == "Gaussian" for k in range(RUNS))
    flags = np.concatenate([estimate_covariance(data).is_outlier for data in clean])
    print(f"\nClean Gaussian rows set aside: {flags.sum()} of {flags.size:,} ({flags.mean():.3%})")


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


DISTANCES = (0.5, 1, 1.5, 2, 5, 30)


def breakdown_row(shape, fraction):
    def ratio(distance):
        options = {"fraction": fraction, "distance": distance}
        return grid.error_ratio(ours, [grid.simulated(shape, k, **options) for k in range(20)])

    return f"{shape[0]} × {shape[1]}", f"{fraction:.0%}", *(figure(ratio(x)) for x in DISTANCES)


def frobenius(_):
    with worker_pool() as pool:
        grid_tables(pool)


def breakdown(folder):
    with worker_pool() as pool:
        cases = [(shape, f) for shape in grid.SHAPES for f in (0.05, 0.2, 0.3, 0.4, 0.45, 0.5)]
        header = ["n × d", "outliers", *(f"at {distance}" for distance in DISTANCES)]
        rows = pool.starmap(breakdown_row, cases)
    print_table("Breakdown: error over the oracle's", header, rows)
    header = ["clusters", "at 6", "at 8", "at 10", "at 15"]
    print_table("40 × 5: runs where exactly the clusters are flagged", header, small_clusters())
    if folder:
        header = ["data", "flagged", "as published"]
        print_table("Published outliers", header, published_outliers(folder))


if __name__ == "__main__":
    run_sections(__doc__, [frobenius, breakdown], "scikit-learn", "skfolio", "robpy")
