"""Real fields and networks: filled gaps, climatologies and EOFs, beside the usual methods."""

import catalogue
import numpy as np
import pandas as pd
import peers
import xarray as xr
from common import geometric_mean, print_table
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from covrobust import estimate_covariance, robust_climatology, robust_eofs

HIDDEN = 0.2
# A patch is about this share of the region's length across.
PATCH = 1 / 12
# Error bars take longer than means, so they are judged on about this many values.
MOST_FOR_BARS = 60_000

HARMONICS = 4
# In each feature's standard deviations.
ERROR_SIZE = 10
WRONG_IN_CLIMATOLOGY = 0.02
PLANTED_SHARE, PLANTED_DEGREES = 1e-3, 10.0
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

N_MODES, N_LEADING, SEEDS = 10, 3, 5
BAD_MONTHS, WILD_CELLS, GAPS = 0.05, 0.01, 0.10
EOF_FIELDS = ("OSTIA", "OSTIA anomalies", "A1B", "xmca SST", "xmca SST anomalies")


def read(folder, file, variable):
    return xr.load_dataset(folder / f"{file}.nc")[variable].astype(float)


def rows_of(data):
    return data.values.reshape(len(data), -1)


def fields_to_fill(folder):
    """The peers treat all features as one variable, so the cities' six are left out."""
    for name, load in catalogue.fields(folder).items():
        if name != "Five cities, six variables":
            yield name, load()
    if folder:
        yield "Colorado tmax, all", read(folder, "colorado_tmax", "co_tmax")
        yield "Colorado rain, all", read(folder, "colorado_rain", "co_ppt")
        yield "Alboran SST", read(folder, "alboran_cloudy_sst", "alboran")


def points_of(data):
    """On the sphere if there are latitudes, else on the grid or by the stations' coordinates."""
    if (points := catalogue.on_sphere(data)) is not None:
        return points
    if data.ndim > 2:
        return np.indices(data.shape[1:]).reshape(data.ndim - 1, -1).T.astype(float)
    axes = [c.values for c in data[0].coords.values() if c.ndim and c.dtype.kind == "f"]
    return np.column_stack(axes) if axes else None


def scattered(data, rng):
    return rng.random(data.shape) < HIDDEN


def patches(data, rng):
    """Where a smooth random field is highest."""
    clouds = rng.standard_normal(data.shape)
    if data.ndim > 2:
        clouds = gaussian_filter(
            clouds, (0, *(PATCH * size for size in data.shape[1:])), mode="wrap"
        )
    elif (points := points_of(data)) is not None:
        apart = cdist(points, points)
        kernel = np.exp(-((apart / (PATCH * apart.max())) ** 2) / 2)
        clouds = clouds @ (kernel / np.linalg.norm(kernel, axis=0))
    return clouds > np.quantile(clouds, 1 - HIDDEN)


def filled_by_peers(data):
    """By inverse distances of anomalies and of values, and by DINEOF. NaN where one cannot run."""
    rows, points = rows_of(data), points_of(data)
    live = ~np.isnan(rows).all(axis=0)
    known, means = rows[:, live], np.nanmean(rows[:, live], axis=0)
    filled = np.full((3, *rows.shape), np.nan)
    if points is not None:
        filled[0][:, live] = peers.inverse_distance(known, points[live], means)
        filled[1][:, live] = peers.inverse_distance(known, points[live], 0.0)
    if min(known.shape) > peers.FEWEST_FOR_DINEOF:
        filled[2][:, live] = peers.dineof(known, means)
    return filled


def coverage(result, data, truth):
    """Of 90% intervals, in evenly spaced samples. Constant features have no interval."""
    rows = np.flatnonzero((data.isnull() & truth.notnull()).any(data.dims[1:]))
    rows = rows[:: -(-rows.size * int(result.variance.count()) // MOST_FOR_BARS)]
    found = result.conditional(data[rows])
    misses = abs(found["mean"] - truth[rows]).where(found["std"] > 0)
    return float((misses <= 1.645 * found["std"]).sum() / misses.count())


def filling_scores(truth, pattern):
    """Cells that the fit masked are not judged."""
    data = truth.where(~pattern(truth, np.random.default_rng(0)))
    result = estimate_covariance(data)
    theirs = peers.cached("fillings", lambda: filled_by_peers(data), data)
    errors = np.array([rows_of(result.clean(data)), *theirs]) - rows_of(truth)
    judged = np.isnan(rows_of(data)) & ~np.isnan(errors[0])
    own, *by_distance, dineof = np.sqrt(np.nanmean(errors[:, judged] ** 2, axis=1))
    return own, min(by_distance), dineof, coverage(result, data, truth)


def gaps(folder):
    for pattern in (scattered, patches):
        found = {name: filling_scores(data, pattern) for name, data in fields_to_fill(folder)}
        table = pd.DataFrame(found, ["`clean`", "IDW", "DINEOF", "in 90% intervals"]).T
        texts = table.map(lambda value: "–" if np.isnan(value) else f"{value:.3g}")
        print_table(f"Error in gaps: {pattern.__name__}", ["data", *table], texts.itertuples())
        rows = []
        for peer in ("IDW", "DINEOF"):
            ratio = (table["`clean`"] / table[peer]).dropna()
            wins, worst = f"{(ratio < 1).sum()} of {ratio.size}", f"{ratio.max():.2f}"
            rows.append([peer, wins, f"{geometric_mean(ratio):.2f}", worst, ratio.idxmax()])
        header = ["peer", "wins", "geometric mean", "worst", "on"]
        print_table("Our error over each peer's", header, rows)


def records(folder):
    """Each as time × features, with those that vary."""
    found = {"OSTIA, 4½ years": catalogue.fields(None)["OSTIA"]()}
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


def moves(table):
    """Differences between climatologies, over the anomalies, both as root mean squares."""
    rng, ordinary, robust = np.random.default_rng(0), plain(table), robust_climatology(table)
    departures, wild = table - ordinary, rng.random(table.shape) < WRONG_IN_CLIMATOLOGY
    errors = ERROR_SIZE * departures.std("time").values * wild
    signed = table + errors * rng.choice([-1, 1], table.shape)
    spoilt = (robust_climatology(x) for x in (signed, table + errors, table + 100 * errors))
    differences = [
        robust - ordinary,
        *(moved - robust for moved in spoilt),
        plain(signed) - ordinary,
        plain(table.where(~wild)) - ordinary,
    ]
    squares = np.array([(x**2).where(table.notnull()).mean() for x in differences])
    return np.sqrt(squares / float((departures**2).mean()))


def planted_row(record):
    """Errors of either sign, in one of each thousand values."""
    rng = np.random.default_rng(0)
    planted = record.notnull().values & (rng.random(record.shape) < PLANTED_SHARE)
    spoilt = record + PLANTED_DEGREES * planted * rng.choice([-1, 1], record.shape)
    yield planted.sum()
    for data in (spoilt, spoilt - robust_climatology(spoilt)):
        changed = (estimate_covariance(data).clean(data) != data).values & data.notnull().values
        yield f"{(changed & planted).sum()} ({(changed & ~planted).sum()})"


def climatology(folder):
    columns = ["clean, from plain", "±10σ", "+10σ", "+1000σ", "plain, ±10σ", "plain, without them"]
    table = pd.DataFrame({name: moves(record) for name, record in records(folder)}, columns).T
    texts = pd.concat([table, table.agg(["median", "max"])]).map("{:.3f}".format)
    print_table("How far errors move a climatology", ["record", *columns], texts.itertuples())
    if folder:
        row = [*planted_row(read(folder, "colorado_tmax", "co_tmax"))]
        title = "Errors of 10 °C in Colorado's maxima that `clean` replaces (other values)"
        print_table(title, ["planted", "raw", "anomalies"], [row])


def fit_xeofs(field, n_modes, solver="auto"):
    import xeofs

    return xeofs.single.EOF(n_modes, solver=solver, random_state=0).fit(field, "time")


def flat(patterns, field):
    """Modes × the cells that have values."""
    cells = field.notnull().any("time")
    return patterns.reindex_like(cells).transpose("mode", *cells.dims).values[:, cells.values]


def correlations(first, second):
    return np.array([abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(first, second, strict=True)])


def agreement(field):
    """With xeofs's exact solver, on the variance fractions and on the patterns."""
    ours, theirs = robust_eofs(field, n_modes=N_MODES), fit_xeofs(field, N_MODES, "full")
    fractions = ours.variance_fraction.values / theirs.explained_variance_ratio().values
    patterns = correlations(flat(ours.patterns, field), flat(theirs.components(), field))
    return f"{np.abs(fractions - 1).max():.2%}", f"{patterns.min():.4f}"


def spoil(field, seed):
    """Bad months get an offset over a third of the longitudes, or noise all over, in turn."""
    rng, values, std = np.random.default_rng(seed), field.values.copy(), field.std("time").values
    n, width = len(values), values.shape[-1]
    months = rng.choice(n, round(BAD_MONTHS * n), replace=False)
    for k, month in enumerate(months):
        sector = np.roll(np.arange(width) < width // 3, rng.integers(width))
        fault = rng.normal(size=std.shape) if k % 2 else rng.choice([-1, 1]) * sector
        values[month] += ERROR_SIZE * std * fault
    wild = rng.random(values.shape) < WILD_CELLS
    values += wild * rng.choice([-ERROR_SIZE, ERROR_SIZE], values.shape) * std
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


def eof_rows(folder):
    fields = catalogue.fields(folder)
    for name in (name for name in EOF_FIELDS if name in fields):
        field = fields[name]().reset_coords(drop=True)
        truth, draws = by_xeofs(field), [spoil(field, seed) for seed in range(SEEDS)]
        # The first is the limit for any method: what the loss of the bad months alone does.
        found = [[by_xeofs(field.drop_isel(time=months)) for _, months in draws]]
        found += [[by(x) for x, _ in draws] for by in (by_covrobust, by_xeofs, by_robpca)]
        matches = ([correlations(x, truth).min() for x in patterns] for patterns in found)
        yield name, *agreement(field), *(f"{np.median(x):.3f} ({min(x):.3f})" for x in matches)


def eofs(folder):
    header = ["field", "clean: worst fraction", "worst pattern", "without the bad months"]
    title = "EOFs beside xeofs's, then spoilt: the worst of three patterns, median (least)"
    print_table(title, [*header, "covrobust", "xeofs", "ROBPCA"], eof_rows(folder))


SECTIONS = [gaps, climatology, eofs]
