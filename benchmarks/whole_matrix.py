"""Whether the small directions are right too: KL and correlations, beside peers."""

from pathlib import Path

import numpy as np
import real_data
import structures
import xarray as xr
from common import geometric_mean, print_table, run_sections, worker_pool
from peers import ledoit_wolf, ours
from qis import qis

from covrobust import estimate_covariance

RUNS = 10
FAR_SHARE, FAR_DISTANCE = 0.1, 30


def with_far_rows(data, truth, rng):
    n, d = data.shape
    shift = rng.standard_normal(d)
    far = data[: round(FAR_SHARE * n)] + FAR_DISTANCE * np.sqrt(np.trace(truth) / d) * shift
    return np.insert(data, rng.integers(n, size=len(far)), far, axis=0)


COLUMNS = {
    "covrobust": lambda data, *_: ours(data),
    "QIS": lambda data, *_: qis(data),
    "Ledoit-Wolf": lambda data, *_: ledoit_wolf(data),
    '"diagonal"': lambda data, *_: ours(data, residual="diagonal"),
    "covrobust, 10% far rows": lambda *drawn: ours(with_far_rows(*drawn)),
    "covrobust, 20% missing": lambda x, _, rng: ours(
        np.where(rng.random(x.shape) < 0.2, np.nan, x)
    ),
}


def grid_cell(cell):
    draws = [structures.draw(cell, seed) for seed in range(RUNS)]
    return [np.mean([structures.kl(fit(*x), x[1]) for x in draws]) for fit in COLUMNS.values()]


def grid(_):
    with worker_pool() as pool:
        losses = np.array(pool.map(grid_cell, structures.CELLS, chunksize=1))
    names = [(f"{n} × {d}", name) for (n, d), name in structures.CELLS] + [("", "geometric mean")]
    rows = zip(names, [*losses, geometric_mean(losses)], strict=True)
    print_table(
        "KL on the structure grid",
        ["n × d", "Σ", *COLUMNS],
        [(*name, *(f"{value:.4f}" for value in row)) for name, row in rows],
    )
    draw_figure(losses, Path("build", "accuracy.png"))


def placed_rows():
    for cell in (cell for cell in structures.CELLS if structures.places(cell, 0)):
        losses = []
        for seed in range(RUNS):
            data, truth, _ = structures.draw(cell, seed)
            placed = xr.DataArray(data, structures.places(cell, seed), ("time", "feature"))
            matrices = ours(placed), ours(data), ours(data, residual="shrunk"), qis(data)
            losses.append([structures.kl(matrix, truth) for matrix in matrices])
        yield "{} × {}".format(*cell[0]), cell[1], *(f"{x:.3f}" for x in np.mean(losses, axis=0))


def with_places(_):
    header = ["n × d", "Σ", "with places", "without", '"shrunk"', "QIS"]
    print_table("KL where the features have places", header, placed_rows())


def draw_figure(losses, path):
    import matplotlib.pyplot as plt

    names = list(structures.STRUCTURES)
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
    panels = losses.reshape(len(structures.SHAPES), len(names), -1)
    for ax, (n, d), panel in zip(axes, structures.SHAPES, panels, strict=True):
        for column, (label, marker) in enumerate(zip(COLUMNS, "osx", strict=False)):
            size = 7 if column == 0 else 4
            ax.semilogx(panel[:, column], names, marker, markersize=size, label=label)
        ax.set(title=f"{n} samples of {d} features", xlabel="KL (lower is better)")
        ax.grid(axis="y", color="0.9")
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nThe figure is in {path}")


def quiet_rows(folder):
    rng = np.random.default_rng(1)
    for name, (frame, first, second) in real_data.quiet_cases(folder).items():
        pair = [frame.columns.get_loc(first), frame.columns.get_loc(second)]
        gappy = frame.mask(rng.random(frame.shape) < 0.2)
        matrices = frame.cov().values, ours(frame), ours(gappy), ours(frame, residual="diagonal")
        blocks = [matrix[np.ix_(pair, pair)] for matrix in matrices]
        yield name, *(f"{b[0, 1] / np.sqrt(b[0, 0] * b[1, 1]):.2f}" for b in blocks)
        if "noise" in name:
            spreads = [np.sqrt([1, -1] @ block @ [1, -1]) for block in blocks]
            yield "Its spread's volatility", *(f"{s / spreads[0]:.2f}×" for s in spreads)
    sst = real_data.ostia()
    cells = [(row, column) for row in range(3, 18, 5) for column in range(0, 431, 10)]
    results = (
        estimate_covariance(sst),
        estimate_covariance(sst.where(rng.random(sst.shape) > 0.2)),
        estimate_covariance(sst, residual="diagonal"),
    )
    plain = [np.corrcoef(sst[:, i, j], sst[:, i, j + 1])[0, 1] for i, j in cells]
    fitted = [
        [
            result.correlation_with(latitude=sst.latitude[i], longitude=sst.longitude[j])[i, j + 1]
            for i, j in cells
        ]
        for result in results
    ]
    yield "OSTIA's neighbouring cells", *(f"{np.nanmedian(c):.2f}" for c in (plain, *fitted))


def quiet_features(folder):
    header = ["correlation", "sample", "covrobust", "with 20% missing", '"diagonal"']
    print_table("Small directions", header, quiet_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [grid, with_places, quiet_features], "scikit-learn")
