"""The robust climatology beside the plain one, on clean and spoilt records; and drawn fields."""

from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from common import print_table, run_sections

from covrobust import estimate_covariance, robust_climatology

WILD_SHARE = 0.02
# In each feature's standard deviations of anomalies.
WILD_SIZE = 10
LIMIT = 0.1
HARMONICS = 4
PLANTED_SHARE, PLANTED_SIZE = 1e-3, 10.0
DRAWS, MOST_CELLS = 4000, 500
# A name, its file and variable, and the first years to use, if not all.
RECORDS = [
    ("Kaplan SST", "kaplan_sst", "kaplan", None),
    ("xmca SST", "xmca_sst", "sst", None),
    ("xmca SST, 5 years", "xmca_sst", "sst", 5),
    ("xmca SST, 3 years", "xmca_sst", "sst", 3),
    ("Surface temperature, 8 years", "surface_temperature", "ts", None),
    ("Colorado maxima", "colorado_tmax", "co_tmax", None),
    ("Daily station maxima", "ahccd_1950-2013", "tasmax", None),
    ("Daily city temperature, 4 years", "daily_surface_cancities_1990-1993", "tas", None),
    ("Colorado rain", "colorado_rain", "co_ppt", None),
    ("xmca rain", "xmca_prcp", "prcp", None),
    ("xmca rain, 5 years", "xmca_prcp", "prcp", 5),
    ("Monthly rain, 3 years", "monthly_rain", "regpre", None),
    ("Daily station rain", "ahccd_1950-2013", "pr", None),
    ("Daily city rain, 4 years", "daily_surface_cancities_1990-1993", "pr", None),
    ("Daily snowfall", "prsn_day_CanESM5", "prsn", None),
    ("Sea ice, 10 years", "sea_ice_fraction", "fice", None),
]


def ostia():
    path = Path(iris_sample_data.path, "ostia_monthly.nc")
    return xr.load_dataset(path).surface_temperature.astype(float)


def records(folder):
    """Each as time × features, with those that vary."""
    found = {"OSTIA, 4½ years": ostia()}
    for name, file, variable, years in RECORDS if folder else ():
        field = xr.load_dataset(folder / f"{file}.nc")[variable]
        found[name] = field.isel(time=slice(years and 12 * years))
    for name, field in found.items():
        rows = field.transpose("time", ...).values.reshape(field.sizes["time"], -1).astype(float)
        table = xr.DataArray(rows, {"time": field.time.values}, ("time", "feature"))
        table = table[:, table.notnull().any("time")]
        yield name, table[:, (table - plain(table)).std("time") > 1e-9 * table.std("time")]


def plain(table):
    """Monthly means, or least squares on harmonics for daily data. NaN in the data's gaps."""
    if table.time.dt.day.to_series().nunique() < 28:
        means = table.groupby("time.month").mean().sel(month=table.time.dt.month)
        return means.drop_vars("month").where(table.notnull())
    phases = ((table.time.dt.dayofyear - 1) / table.time.dt.days_in_year).values
    angles = 2 * np.pi * np.outer(phases, np.arange(1, HARMONICS + 1))
    terms = np.column_stack([np.ones(phases.size), np.cos(angles), np.sin(angles)])
    means = np.full(table.shape, np.nan)
    for column, mean in zip(table.values.T, means.T, strict=True):
        seen = ~np.isnan(column)
        mean[seen] = terms[seen] @ np.linalg.lstsq(terms[seen], column[seen])[0]
    return table.copy(data=means)


def distance(first, second, anomalies):
    """The root mean square difference over the anomalies', in all and for each feature."""
    squares = ((first - second) ** 2).where(anomalies.notnull())
    each = np.sqrt(squares.mean("time") / (anomalies**2).mean("time"))
    return float(np.sqrt(squares.mean() / (anomalies**2).mean())), each


def described(first, second, anomalies):
    whole, each = distance(first, second, anomalies)
    return f"{whole:.3f} ({float((each < LIMIT).mean()):.0%})"


def record_row(name, table):
    rng, ordinary, robust = np.random.default_rng(0), plain(table), robust_climatology(table)
    anomalies, wild = table - ordinary, rng.random(table.shape) < WILD_SHARE
    errors = WILD_SIZE * anomalies.std("time").values * wild
    signed, upward = table + errors * rng.choice([-1, 1], table.shape), table + errors
    level = float(robust.where(table.notnull()).mean() / table.mean())
    spoilt = [robust_climatology(x) for x in (signed, upward, table + 100 * errors)]
    return (
        name,
        described(robust, ordinary, anomalies),
        f"{level:.3f}" if any(word in name for word in ("rain", "snow", "ice")) else "",
        *(described(moved, robust, anomalies) for moved in spoilt),
        f"{distance(plain(signed), ordinary, anomalies)[0]:.3f}",
        f"{distance(plain(table.where(~wild)), ordinary, anomalies)[0]:.3f}",
    )


def agreement(folder):
    header = ["Record", "Clean", "Mean kept", "±10σ", "+10σ", "+1000σ", "Plain, ±10σ", "Best"]
    rows = (record_row(*record) for record in records(folder))
    print_table("Differences over the anomalies' σ (features within a tenth)", header, rows)


def planted_row(name, record, seed):
    """Errors of 10 °C, of either sign, in one of each thousand values."""
    rng = np.random.default_rng(seed)
    planted = record.notnull().values & (rng.random(record.shape) < PLANTED_SHARE)
    spoilt = record + PLANTED_SIZE * planted * rng.choice([-1, 1], record.shape)
    cells = []
    for data in (spoilt, spoilt - plain(spoilt), spoilt - robust_climatology(spoilt)):
        changed = (estimate_covariance(data).clean(data) != data).values & data.notnull().values
        cells.append(f"{(changed & planted).sum()} ({(changed & ~planted).sum()})")
    return name, f"{record.isnull().mean():.0%}", planted.sum(), *cells


def planted(folder):
    if not folder:
        return
    whole = xr.load_dataset(folder / "colorado_tmax.nc").co_tmax.astype(float)
    normal = whole.sel(time=slice("1961", "1990"))
    networks = {
        "Colorado 1961–90, stations with 80%": normal[:, normal.notnull().mean("time") >= 0.8],
        "Colorado, all": whole,
    }
    header = ["Network", "Gaps", "Planted", "Raw", "Plain anomalies", "Robust anomalies"]
    rows = (planted_row(*network, seed=0) for network in networks.items())
    print_table("Errors of 10 °C that are found (other values replaced)", header, rows)


def draws_row(name, anomalies):
    """Sampling errors are in standard errors, so chance alone gives a root mean square of 1."""
    estimate = estimate_covariance(anomalies)
    draws, cells = estimate.sample(DRAWS, seed=0), np.flatnonzero(estimate.variance > 0)
    cells = cells[:: -(-cells.size // MOST_CELLS)]
    size = estimate.variance.size
    wanted = estimate.covariance.values.reshape(size, size)[np.ix_(cells, cells)]
    found = np.cov(draws.values.reshape(DRAWS, size)[:, cells].T)
    errors = (found - wanted) / np.sqrt((np.outer(*[np.diag(wanted)] * 2) + wanted**2) / DRAWS)

    def roughness(field):
        return float((field.diff(field.dims[-1]) ** 2).mean() / field.var(field.dims[0]).mean())

    rms = np.sqrt(np.mean(errors**2))
    return name, f"{rms:.2f}", f"{roughness(anomalies):.4f}", f"{roughness(draws):.4f}"


def draws(folder):
    fields = {"OSTIA": ostia()}
    for name, file, variable, _ in RECORDS[:2] if folder else ():
        fields[name] = xr.load_dataset(folder / f"{file}.nc")[variable].astype(float)
    header = ["Field", "Covariance error", "Roughness of the data", "Of the draws"]
    rows = (draws_row(name, x - robust_climatology(x)) for name, x in fields.items())
    print_table(f"{DRAWS:,} draws", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, [agreement, planted, draws], "xarray")
