"""Real data for the benchmarks: from two packages, and from a folder of public files if given."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from skfolio.datasets import load_sp500_dataset


def twenty_stocks():
    return load_sp500_dataset().pct_change().dropna()


def many_stocks(folder):
    return pd.read_csv(folder / "sp500_452_prices.csv").pct_change().dropna()


def dated(folder, name):
    return pd.read_csv(folder / name, index_col=0, parse_dates=True)


def etfs(folder):
    return dated(folder, "etf_returns.csv")


def anomalies(field):
    return (field.groupby("time.month") - field.groupby("time.month").mean()).drop_vars("month")


def ostia():
    path = Path(iris_sample_data.path, "ostia_monthly.nc")
    return anomalies(xr.load_dataset(path).surface_temperature.astype(float))


def as_matrix(field):
    """Samples × features, without the features that have gaps."""
    rows = field.transpose("time", ...).values.reshape(field.sizes["time"], -1).astype(float)
    return rows[:, ~np.isnan(rows).any(axis=0)]


def fields(folder):
    path = Path(iris_sample_data.path, "E1_north_america.nc")
    found = {"OSTIA anomalies": ostia(), "E1 temperature": xr.load_dataset(path).air_temperature}
    if folder:
        found["xmca SST"] = xr.load_dataset(folder / "xmca_sst.nc").sst
        found["xmca rain"] = xr.load_dataset(folder / "xmca_prcp.nc").prcp
    return {name: as_matrix(field) for name, field in found.items()}


def quiet_cases(folder):
    """Data with a small direction, the two features that show it, and their right correlation."""
    rng = np.random.default_rng(0)
    quiet = 0.003 * (rng.standard_normal((504, 1)) + 0.3 * rng.standard_normal((504, 4)))
    mixed = pd.DataFrame(np.hstack([quiet, 0.05 * rng.standard_normal((504, 2))]))
    cases = {"Four quiet features beside two loud ones": (mixed, 0, 1)}
    if folder:
        coins = dated(folder, "crypto_allocation_prices.csv")[["BTC", "ETH"]]
        coins = coins.reindex(etfs(folder).index).pct_change(fill_method=None)
        cases["ETFs with BTC and ETH, 2017"] = (etfs(folder).join(coins).loc["2017"], "AGG", "TLT")
    year = twenty_stocks()[-252:]
    for name, noise in (("A stock listed twice", 0.0), ("The same, with noise on the copy", 5e-4)):
        cases[name] = (year.assign(copy=year.JNJ + noise * rng.standard_normal(252)), "JNJ", "copy")
    return cases
