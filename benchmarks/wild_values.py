"""Single wild values, and real extremes that must be kept."""

import time

import numpy as np
import pandas as pd
import real_data
import structures
import xarray as xr
from common import duration, print_table, run_sections, seconds
from peers import ours

from covrobust import estimate_covariance

RUNS = 10
CORRUPTIONS = [(0.01, 6), (0.05, 6), (0.1, 6), (0.02, 1000)]


def corrupted(data, truth, rng, share, size):
    """`share` of the cells are moved by ±`size` standard deviations."""
    shifts = size * np.sqrt(np.diag(truth)) * rng.choice([-1, 1], data.shape)
    return data + shifts * (rng.random(data.shape) < share)


def grid_rows():
    for shape in structures.SHAPES:
        for name in ("sectors", "field"):
            draws = [structures.draw((shape, name), seed) for seed in range(RUNS)]
            clean = np.mean([structures.kl(ours(x), truth) for x, truth, _ in draws])
            losses = [
                np.mean([structures.kl(ours(corrupted(*x, *kind)), x[1]) for x in draws])
                for kind in CORRUPTIONS
            ]
            yield f"{shape[0]} × {shape[1]}", name, *(f"{loss / clean:.2f}" for loss in losses)


def grid(_):
    header = ["n × d", "Σ", *(f"{share:.0%} at ±{size}σ" for share, size in CORRUPTIONS)]
    print_table("KL over that of the uncorrupted data", header, grid_rows())
    counts = [
        estimate_covariance(structures.draw(cell, seed)[0]).diagnostics.n_outlier_cells
        / np.prod(cell[0])
        for cell in structures.CELLS
        for seed in range(RUNS)
    ]
    print(f"\nClean Gaussian cells masked: {np.mean(counts):.5%}, and at most {max(counts):.4%}")


def cell_mcd(data):
    from robpy.covariance import CellMCD

    return CellMCD().fit(data).covariance_


def ddc(data):
    """The sample covariance of what DDC imputes, shrunk as the best peer on clean data would."""
    from qis import qis
    from robpy.outliers import DDC

    frame = pd.DataFrame(data)
    return qis(np.asarray(DDC().fit(frame).impute(frame)))


def peer_rows():
    for shape in ((400, 20), (250, 40)):
        for name in ("sectors", "field"):
            data, truth, rng = structures.draw((shape, name), 0)
            bad, cells = corrupted(data, truth, rng, 0.05, 6), []
            own = seconds(lambda bad=bad: ours(bad))
            for peer in (cell_mcd, ddc):
                began = time.perf_counter()
                try:
                    loss = f"{structures.kl(peer(bad), truth):.3f}"
                except (ValueError, TypeError) as error:
                    loss = f"fails ({type(error).__name__})"
                cells += [loss, f"{(time.perf_counter() - began) / own:,.0f}×"]
            loss = f"{structures.kl(ours(bad), truth):.3f}"
            yield f"{shape[0]} × {shape[1]}", name, loss, duration(own), *cells


def peers(_):
    header = ["n × d", "Σ", "covrobust", "time", "CellMCD", "its time", "DDC + QIS", "its time"]
    print_table("KL with 5% of the cells at ±6σ, beside robpy", header, peer_rows())


def splits(folder):
    if not folder:
        return
    returns = real_data.many_stocks(folder)
    result = estimate_covariance(returns.to_numpy())
    found = np.zeros(returns.shape, dtype=bool)
    found[result.outlier_cells["sample"], result.outlier_cells["feature"]] = True
    halved = (np.abs(returns + 0.5) < 0.05).to_numpy()
    too_high = result.std.values > 1.2 * returns.where(returns.abs() < 0.3).std().to_numpy()
    rows = [
        ("Returns near −50% that are found", f"{found[halved].sum()} of {halved.sum()}"),
        ("Volatilities over 20% too high", too_high.sum()),
        ("Cells masked", f"{found.sum()} ({found.mean():.3%})"),
        ("Days set aside", result.diagnostics.n_set_aside),
    ]
    print_table("Unadjusted splits in 452 stocks", ["", ""], rows)


def real_files(folder):
    yield from real_data.fields(folder).items()
    yield "skfolio's 20 stocks", real_data.twenty_stocks().to_numpy()
    if folder:
        factors = real_data.dated(folder, "ff5.csv").drop(columns="RF")
        yield "ETFs", real_data.etfs(folder).to_numpy()
        yield "Five factors", factors.to_numpy()
        yield "Five factors, 1987", factors.loc["1987"].to_numpy()
        for name, file, variable in (
            ("Rain at three stations", "ahccd_1950-2013.nc", "pr"),
            ("Their temperature", "ahccd_1950-2013.nc", "tasmax"),
            ("Niño Decembers", "nino_decembers.nc", "sst"),
            ("Snowfall", "prsn_day_CanESM5.nc", "prsn"),
        ):
            field = xr.load_dataset(folder / file)[variable].transpose("time", ...)
            yield name, field.values.reshape(len(field), -1).astype(float)


def extreme_rows(folder):
    for name, data in real_files(folder):
        result = estimate_covariance(data)
        kept, found = result.variance.values / np.nanvar(data, axis=0, ddof=1), result.diagnostics
        masking = result.variance / estimate_covariance(data, cells=False).variance
        yield (
            name,
            found.n_set_aside,
            found.n_outlier_cells,
            f"{1 - masking.median().item():.1%}",
            f"{np.nanmedian(kept):.0%}",
            f"{np.nanmin(kept):.0%}",
            "yes" if any("may be real" in w or "set aside" in w for w in found.warnings) else "no",
        )


def extremes(folder):
    header = ["data", "samples set aside", "wild cells", "median lost to masking"]
    header += ["median variance kept", "least kept", "warns"]
    print_table("Real extremes under the default", header, extreme_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [grid, splits, extremes, peers], "scikit-learn")
