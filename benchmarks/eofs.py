"""EOFs beside xeofs and robpy's ROBPCA: agreement on clean fields, error on spoilt ones, time."""

import argparse
import itertools
import time
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
import xeofs
from common import best_seconds, duration, prepare_process, print_machine, print_table
from real_data import anomalies

from covrobust import robust_eofs

N_MODES, N_LEADING = 10, 3
ROTATED = (3, 5, 10, 20)
SEEDS = 5
BAD_MONTHS, WILD_CELLS, GAPS = 0.05, 0.01, 0.10
# In each cell's standard deviations.
FAULT_SIZE, WILD_SIZE = 10, 10


def real_fields(folder):
    iris = Path(iris_sample_data.path)
    ostia = xr.load_dataset(iris / "ostia_monthly.nc").surface_temperature
    a1b = xr.load_dataset(iris / "A1B_north_america.nc").air_temperature
    fields = {"OSTIA": ostia, "OSTIA anomalies": anomalies(ostia.astype(float)), "A1B": a1b}
    if folder:
        sst = xr.load_dataset(folder / "xmca_sst.nc").sst
        fields |= {"xmca SST": sst, "xmca SST anomalies": anomalies(sst.astype(float))}
    return {name: field.astype(float).reset_coords(drop=True) for name, field in fields.items()}


def fit_xeofs(field, n_modes, solver="auto", **options):
    return xeofs.single.EOF(n_modes, solver=solver, random_state=0, **options).fit(field, "time")


def flat(patterns, field):
    """Modes × the cells that have values."""
    cells = field.notnull().any("time")
    return patterns.reindex_like(cells).transpose("mode", *cells.dims).values[:, cells.values]


def correlations(first, second):
    return np.array([abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(first, second, strict=True)])


def clean_row(name, field, weighted, standardize):
    ours = robust_eofs(field, weights="coslat" if weighted else None, standardize=standardize)
    theirs = fit_xeofs(field, N_MODES + 1, "full", use_coslat=weighted, standardize=standardize)
    # North's rule on xeofs's own spectrum, without serial correlation, which admits the most modes.
    variance = theirs.explained_variance().values
    steps = np.append(np.inf, -np.diff(variance))
    apart = np.minimum(steps[:-1], steps[1:]) > variance[:-1] * np.sqrt(2 / field.sizes["time"])
    fractions = ours.variance_fraction.values / theirs.explained_variance_ratio().values[:N_MODES]
    patterns = correlations(flat(ours.patterns, field), flat(theirs.components(), field)[:N_MODES])
    pcs = correlations(ours.pcs.values.T, theirs.scores().transpose("mode", ...).values[:N_MODES])
    return (
        name,
        ", ".join(["coslat"] * weighted + ["standardised"] * standardize) or "none",
        int(ours.pcs.set_aside.sum()),
        ours.estimate.diagnostics.n_outlier_cells,
        f"{np.abs(fractions - 1).max():.2%}",
        apart.sum(),
        f"{patterns[apart].min():.4f}",
        f"{pcs[apart].min():.4f}",
    )


def rotated_row(name, field, **options):
    """Each pattern is set beside its likest, since modes of nearly equal variance change places."""
    worst = dict.fromkeys(ROTATED, 1.0)
    for weighted, n_modes in itertools.product((False, True), ROTATED):
        eofs = robust_eofs(field, None, n_modes, weights="coslat" if weighted else None, **options)
        model = fit_xeofs(field, n_modes, "full", use_coslat=weighted)
        theirs = flat(xeofs.single.EOFRotator(n_modes).fit(model).components(), field)
        both = np.corrcoef(flat(eofs.rotate().patterns, field), theirs)[:n_modes, n_modes:]
        worst[n_modes] = min(worst[n_modes], np.abs(both).max(axis=0).min())
    wild = eofs.estimate.diagnostics.n_outlier_cells
    yield name, wild, *(f"{value:.4f}" for value in worst.values())
    if wild:
        yield from rotated_row(f"{name}, `cells=False`", field, cells=False)


def spoil(field, seed):
    """Bad months get an offset over a third of the longitudes, or noise all over, in turn."""
    rng, values, std = np.random.default_rng(seed), field.values.copy(), field.std("time").values
    n, width = len(values), values.shape[-1]
    months = rng.choice(n, round(BAD_MONTHS * n), replace=False)
    for k, month in enumerate(months):
        sector = np.roll(np.arange(width) < width // 3, rng.integers(width))
        fault = rng.normal(size=std.shape) if k % 2 else rng.choice([-1, 1]) * sector
        values[month] += FAULT_SIZE * std * fault
    wild = rng.random(values.shape) < WILD_CELLS
    values += wild * rng.choice([-WILD_SIZE, WILD_SIZE], values.shape) * std
    values[rng.random(values.shape) < GAPS] = np.nan
    return field.copy(data=values), months


def mean_filled(field):
    """Neither peer takes gaps."""
    return field.fillna(field.mean("time"))


def by_covrobust(field):
    return flat(robust_eofs(field, n_modes=N_LEADING).patterns, field)


def by_xeofs(field):
    return flat(fit_xeofs(mean_filled(field), N_LEADING).components(), field)


def by_robpca(field):
    from robpy.pca import ROBPCA

    rows = flat(mean_filled(field).rename(time="mode"), field)
    return ROBPCA(n_components=N_LEADING, random_seed=0).fit(rows).components_.T


METHODS = {"covrobust": by_covrobust, "xeofs": by_xeofs, "ROBPCA": by_robpca}


def spoilt_row(name, field, methods, seeds):
    truth, draws = by_xeofs(field), [spoil(field, seed) for seed in range(seeds)]

    def summary(patterns):
        matches = [correlations(found, truth).min() for found in patterns]
        return f"{np.median(matches):.3f} ({min(matches):.3f})"

    # The limit for any method: what the loss of the bad months alone does to the patterns.
    cells = [summary(by_xeofs(field.drop_isel(time=months)) for _, months in draws)]
    for method in methods:
        patterns, times = [], []
        for spoilt, _ in draws:
            began = time.perf_counter()
            patterns.append(METHODS[method](spoilt))
            times.append(time.perf_counter() - began)
        cells += [summary(patterns), duration(np.median(times))]
    return name, *cells


def timed(n, d):
    """The seconds for ten modes of 20 factors plus noise: ours, and those of xeofs."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(n, 20)) / np.arange(1, 21) @ rng.normal(size=(20, d))
    coords = {"time": np.arange(n), "cell": np.arange(d)}
    field = xr.DataArray(signal + 0.3 * rng.normal(size=(n, d)), coords)
    ours = best_seconds(lambda: robust_eofs(field, n_modes=N_MODES), budget=6.0)
    return ours, best_seconds(lambda: fit_xeofs(field, N_MODES))


def main():
    tables = ("clean", "rotated", "spoilt")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds xmca_sst.nc")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=SEEDS)
    arguments = parser.parse_args()
    prepare_process()
    print_machine("numpy", "xeofs", *["robpy"] * ("ROBPCA" in arguments.methods))
    fields, flags = real_fields(arguments.data), (False, True)
    if "clean" in arguments.tables:
        header = ["Field", "Options", "Set aside", "Wild cells", "Worst variance fraction"]
        header += ["Separated modes", "Worst pattern", "Worst PC"]
        cases = itertools.product(fields.items(), flags, flags)
        rows = (clean_row(*field, *options) for field, *options in cases)
        print_table("Clean fields, against xeofs", header, rows)
    if "rotated" in arguments.tables:
        header = ["Field", "Wild cells", *(f"{n_modes} modes" for n_modes in ROTATED)]
        rows = (row for field in fields.items() for row in rotated_row(*field))
        print_table("Varimax, against xeofs: the worst pattern", header, rows)
    if "spoilt" in arguments.tables:
        header = ["Field", "Clean, less the bad months"]
        header += [text for method in arguments.methods for text in (method, "Time")]
        rows = (spoilt_row(*field, arguments.methods, arguments.seeds) for field in fields.items())
        print_table("Spoilt fields: the worst of three patterns, median (least)", header, rows)


if __name__ == "__main__":
    main()
