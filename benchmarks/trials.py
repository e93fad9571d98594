"""One score for the screening and the filling: real files, spoilt in known ways.

The third quarter of each file is held out as it is. The rest is spoilt, and fitted at the defaults.
With --data there are twelve files, and without it three. Low is good throughout.

variance  the RMS log ratio of the fitted variances to those before spoiling, each capped at 3
repair    the RMS error that `clean` leaves in spoilt and hidden values, in σ, each capped at 5
loss      a Student-like loss on the held-out samples, for each feature
missed    the percentage of bad samples that are not flagged and still wrong after `clean`
lost      the percentage of good samples that are flagged
altered   the percentage of the good samples' good values that `clean` changes
time      the fit's processor time on one thread, in thin SVDs of the same data

The lasting faults are scored apart, so that the last table stays that of the first eight kinds.

listed    the percentage of faults of 3σ or more that are in `outlier_periods`, with both ends
          within a tenth of their length or one sample, in files with places. Every stuck sensor
          counts, however near the truth it stays
faults    how many such faults there are. Each has the same weight in `listed`
false     the percentage of unspoilt features that have a period
"""

import argparse
import functools
import time
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import real_data
import xarray as xr
from catalogue import BUNDLED
from common import geometric_mean, prepare_process, print_machine, print_table
from scipy import stats

from covrobust import estimate_covariance


def flat(values, **places):
    """As (time, feature), without the features that have gaps or next to no spread."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    std = values.std(axis=0)
    used = std > np.median(std[std > 0]) / 100
    coords = {name: ("feature", place.astype(float).ravel()) for name, place in places.items()}
    return xr.DataArray(values, coords, ("time", "feature"))[:, used]


def read_field(path, name, part, as_anomalies=False):
    field = xr.load_dataset(path, decode_times=False)[name][part].astype(float)
    field = field.rename(
        {"latitude": "lat", "longitude": "lon"} if "latitude" in field.dims else {}
    )
    values, months = field.values, np.arange(len(field)) % 12
    if as_anomalies:
        values = values - np.array([values[months == k].mean(axis=0) for k in range(12)])[months]
    sizes = field[0].sizes
    return flat(values, **{x: field[x].variable.set_dims(sizes).values for x in ("lat", "lon")})


def loaders(folder):
    def field(*arguments):
        return functools.partial(read_field, *arguments)

    def table(file):
        return pd.read_csv(folder / file, index_col=0)

    part = np.s_
    ostia = field(BUNDLED / "ostia_monthly.nc", "surface_temperature", part[..., 180:330:2])
    if folder is None:
        return {
            "ostia": ostia,
            "e1": field(BUNDLED / "E1_north_america.nc", "air_temperature", part[:, ::2, ::2]),
            "stocks": lambda: flat(real_data.twenty_stocks()[-1300:]),
        }
    return {
        "ostia": ostia,
        "surface": field(folder / "surface_temperature.nc", "ts", part[:, 4:-4:2, ::2]),
        "xmca": field(folder / "xmca_sst.nc", "sst", part[:], True),
        "kaplan": field(folder / "kaplan_sst.nc", "kaplan", part[1260:1740]),
        "ice": field(folder / "sea_ice_fraction.nc", "fice", part[..., ::2]),
        "rain": field(folder / "monthly_rain.nc", "regpre", part[:, ::2, ::2]),
        "snow": field(folder / "prsn_day_CanESM5.nc", "prsn", part[:2000]),
        "colorado": field(folder / "colorado_tmax.nc", "co_tmax", part[900:1080], True),
        "dow": lambda: flat(np.log(table("dow30_prices.csv")).diff().tail(1300)),
        "etf": lambda: flat(table("etf_returns.csv").head(2000)),
        "curve": lambda: flat(table("treasury_yields.csv").diff().iloc[3000:4000]),
        "octane": lambda: flat(np.delete(table("octane.csv"), [24, 25, *range(35, 39)], axis=0)),
    }


class Damage:
    """A copy of some values, and the ways to spoil it. Sizes are in each feature's σ."""

    def __init__(self, values, rng):
        self.values, self.rng, self.std = values.copy(), rng, values.std(axis=0)
        self.n, self.d = values.shape
        self.bad_rows, self.faults = np.zeros(self.n, dtype=bool), []

    def _errors(self, least, most, shape=()):
        sizes = np.exp(self.rng.uniform(*np.log([least, most]), shape))
        return sizes * self.rng.choice([-1, 1], shape)

    def _some(self, total, count):
        return self.rng.choice(total, count, replace=False)

    def _adjacent_features(self, count):
        return (self.rng.integers(self.d) + np.arange(count)) % self.d

    def spikes(self, share=0.01, sizes=(4, 12)):
        hit = self.rng.random(self.values.shape) < share
        self.values += hit * self._errors(*sizes, hit.shape) * self.std

    def _stretches(self, longest=0.1, to_the_end=False):
        """In a few features, from a tenth of the time up to the `longest` share."""
        for feature in self._some(self.d, max(self.d // 30, 1)):
            length = int(self.n * self.rng.uniform(0.1, longest)) if longest > 0.1 else self.n // 10
            start = self.n - length if to_the_end else self.rng.integers(self.n - length)
            self.faults.append((feature, start, start + length))
            yield self.values[start : start + length, feature], self.std[feature]

    def runs(self):
        for values, std in self._stretches():
            values += self._errors(4, 8) * std

    def stuck(self):
        for values, _ in self._stretches(0.3):
            values[:] = values[0]

    def unit_change(self):
        """From Celsius to Fahrenheit, from inches to centimetres, or by a decimal place."""
        for values, _ in self._stretches(0.4):
            factor, offset = [(1.8, 32), (2.54, 0), (10, 0)][self.rng.integers(3)]
            values[:] = factor * values + offset

    def step(self):
        for values, std in self._stretches(0.4, to_the_end=True):
            values += self._errors(3, 8) * std

    def drift(self):
        """It grows to 3–8σ, and is then put right."""
        for values, std in self._stretches(0.3):
            values += self._errors(3, 8) * std * np.arange(1, values.size + 1) / values.size

    def rows(self):
        """In turn, a third of a sample is offset, or all of it is noisy."""
        for count, row in enumerate(np.sort(self._some(self.n, max(self.n // 20, 2)))):
            self.bad_rows[row] = True
            if count % 2:
                self.values[row] += 10 * self.std * self.rng.standard_normal(self.d)
            else:
                third = self._adjacent_features(max(self.d // 3, 1))
                self.values[row, third] += 10 * self.std[third]

    def gaps(self, share):
        self.values[self.rng.random(self.values.shape) < share] = np.nan

    def blocks(self):
        """A quarter of the features start late, and a third of the samples have a hole."""
        for feature in self._some(self.d, self.d // 4):
            self.values[: self.rng.integers(self.n // 2), feature] = np.nan
        for row in self._some(self.n, self.n // 3):
            self.values[row, self._adjacent_features(self.d // 5)] = np.nan


KINDS = {
    "none": [],
    "spikes": [Damage.spikes],
    "gross": [functools.partial(Damage.spikes, share=0.003, sizes=(20, 1000))],
    "runs": [Damage.runs],
    "rows": [Damage.rows],
    "scattered": [functools.partial(Damage.gaps, share=0.2)],
    "blocks": [Damage.blocks],
    "all": [Damage.spikes, Damage.rows, functools.partial(Damage.gaps, share=0.1)],
}
LASTING = {
    "stuck": [Damage.stuck],
    "unit change": [Damage.unit_change],
    "step": [Damage.step],
    "drift": [Damage.drift],
}
ALL_KINDS = KINDS | LASTING


def split(data):
    """To fit and to hold out, without the features that vary mostly in the held-out part."""
    is_held = np.isin(np.arange(len(data)), np.array_split(np.arange(len(data)), 4)[2])
    data = data[:, data.values[~is_held].std(axis=0) > 0.3 * data.values.std(axis=0)]
    return data[~is_held], data[is_held]


def timed(function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def capped_rms(values, cap):
    """A NaN counts as the worst."""
    return np.sqrt(np.mean(np.fmin(np.abs(values), cap) ** 2)) if values.size else np.nan


def percentage(flags):
    return 100 * flags.mean() if flags.size else np.nan


def held_out_loss(result, held, std):
    """With the features in units of `std`. Its tails are heavy, so no one sample decides."""
    d, distances = std.size, result.mahalanobis(held).values
    # The Gaussian likelihood gives the determinant without forming the matrix.
    log_volume = np.median(-result.log_likelihood(held).values - distances / 2)
    log_volume -= np.log(np.sqrt(2 * np.pi) * std).sum()
    return log_volume / d + 2.5 * np.log1p(distances / (4 * d)).mean()


def period_scores(result, damage, truth, has_places):
    """A drift's size is its last, and a stuck sensor's does not matter."""
    periods, listed = result.outlier_periods, []
    features, starts, ends = (periods[name].values for name in ("feature", "start", "end"))
    for j, start, stop in damage.faults if has_places else []:
        errors = (damage.values - truth)[start:stop, j] / damage.std[j]
        is_stuck = np.ptp(damage.values[start:stop, j]) == 0 and errors.any()
        if is_stuck or np.sqrt(np.mean(errors**2)) >= 3 or np.abs(errors[-2:]).min() >= 3:
            off = np.maximum(np.abs(starts - start), np.abs(ends + 1 - stop))[features == j]
            listed.append((off <= max((stop - start) / 10, 1)).any())
    unspoilt = np.setdiff1d(np.arange(damage.d), [j for j, *_ in damage.faults])
    return {
        "listed": percentage(np.array(listed)),
        "faults": len(listed),
        "false": percentage(np.isin(unspoilt, features)),
    }


def by_covrobust(spoilt, held, damage, truth):
    """The seconds, the variances, the cleaned values, the flagged samples and further scores."""
    seconds, result = timed(estimate_covariance, spoilt, progress=False)
    scores = {"loss": held_out_loss(result, held, truth.std(axis=0, ddof=1))}
    scores |= period_scores(result, damage, truth, "lat" in spoilt.coords)
    cleaned = result.clean(spoilt).values
    return seconds, result.variance.values, cleaned, result.is_outlier.values, scores


# The peers give no loss, since their matrices can be singular, and list no periods.
UNSCORED = {"loss": np.nan, "listed": np.nan, "faults": 0, "false": np.nan}


def by_wrapping(spoilt, *_):
    """robpy's, with gaps at the median. It flags no samples.

    Its own scale is the raw MAD, which would make its variances too low. So the scale and the
    variances are both made right for a Gaussian.
    """
    from robpy.preprocessing.utils import wrapping_transformation

    scale = functools.partial(stats.median_abs_deviation, scale="normal")
    wrap = functools.partial(wrapping_transformation, scale_estimator=scale, rescale=False)
    values = spoilt.fillna(spoilt.median("time")).values
    seconds, covariance = timed(lambda: np.cov(wrap(values).T))
    kept = wrap(stats.norm.ppf(np.linspace(0, 1, 10_001)[1:-1, None])).var()
    flagged = np.zeros(len(values), dtype=bool)
    return seconds, np.diag(covariance) / kept, wrap(values), flagged, dict(UNSCORED)


def by_ddc(spoilt, *_):
    """robpy's. The variances are those of the imputed samples that it does not flag."""
    from robpy.outliers import DDC

    # It rounds its predictions to three decimals, whatever the unit.
    unit = spoilt.std("time").values / 1e6
    frame = pd.DataFrame(spoilt.values / unit)
    seconds, fitted = timed(DDC().fit, frame)
    cleaned, flagged = fitted.impute(frame).to_numpy() * unit, fitted.row_outliers_
    return seconds, cleaned[~flagged].var(axis=0, ddof=1), cleaned, flagged, dict(UNSCORED)


def by_min_cov_det(spoilt, *_):
    """scikit-learn's, with gaps at the median. It flags samples, and changes no values."""
    from sklearn.covariance import MinCovDet

    values, unit = spoilt.fillna(spoilt.median("time")).values, spoilt.std("time").values
    seconds, fitted = timed(MinCovDet(random_state=0).fit, values / unit)
    scores = UNSCORED | {"repair": np.nan, "altered": np.nan}
    return seconds, np.diag(fitted.covariance_) * unit**2, values, ~fitted.support_, scores


PEERS = {"wrapping": by_wrapping, "ddc": by_ddc, "mincovdet": by_min_cov_det}


def middle(data, count):
    """That many adjacent features from the middle, or all if `count` is None."""
    return data[:, max((data.shape[1] - count) // 2, 0) :][:, :count] if count else data


def trial(data, name, kind, method=by_covrobust):
    training, held = split(data)
    truth, std = training.values, training.values.std(axis=0, ddof=1)
    damage = Damage(truth, np.random.default_rng([zlib.crc32(f"{name} {kind}".encode()), 0]))
    for spoil in ALL_KINDS[kind]:
        spoil(damage)
    spoilt, bad, is_same = (
        training.copy(data=damage.values),
        damage.bad_rows,
        damage.values == truth,
    )

    seconds, variances, cleaned, flagged, scores = method(spoilt, held, damage, truth)
    tall = truth if len(truth) > std.size else truth.T
    svd_seconds = min(timed(np.linalg.svd, tall, full_matrices=False)[0] for _ in range(3))
    errors = np.fmin(np.abs(cleaned - truth) / std, 5)
    return {
        "variance": capped_rms(np.log(variances / std**2), 3),
        "repair": capped_rms(errors[~bad][~is_same[~bad]], 5),
        "loss": scores.pop("loss"),
        "missed": percentage(~flagged[bad] & (np.mean(errors[bad] ** 2, axis=1) > 2)),
        "lost": percentage(flagged[~bad]),
        "altered": percentage(errors[~bad][is_same[~bad]] > 1e-6),
        "time": seconds / svd_seconds,
    } | scores


def run_trials(files, kinds, method=by_covrobust):
    trial(next(iter(files.values()))[:40, :60], "warm", "all", method)  # imports and compiles
    found = {
        (name, kind): trial(files[name], name, kind, method) for name in files for kind in kinds
    }
    return pd.DataFrame.from_dict(found, orient="index").rename_axis(["file", "kind"])


def means(scores):
    faults = scores["faults"].sum()
    listed = (scores["listed"] * scores["faults"]).sum() / faults if faults else np.nan
    pooled = {"time": geometric_mean(scores["time"]), "listed": listed, "faults": faults}
    return scores.mean().to_dict() | pooled


def show(title, rows):
    lines = pd.DataFrame.from_dict(rows, orient="index")
    texts = lines.map(lambda value: "" if np.isnan(value) else f"{value:.3f}")
    print_table(title, ["", *texts.columns], texts.itertuples())


def report(scores, earlier, each):
    if each:
        show("Each trial", {", ".join(key): row.to_dict() for key, row in scores.iterrows()})
    show("By kind", {kind: means(part) for kind, part in scores.groupby("kind", sort=False)})
    runs = {"this run": scores} | ({} if earlier is None else {"earlier run": earlier})
    for title, kinds in ("Lasting faults", LASTING), ("All other trials", KINDS):
        if (some := scores.index.isin(kinds, level="kind")).any():
            show(title, {name: means(part[some]) for name, part in runs.items()})
    if earlier is not None:
        change = (scores["loss"] - earlier["loss"]).clip(-1, 1).mean()
        print(f"\nThe loss changed by {change:+.3f}, with each trial's change capped at 1.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--files", nargs="+", help="only these files, such as ostia")
    parser.add_argument("--kinds", nargs="+", choices=ALL_KINDS, default=list(ALL_KINDS))
    parser.add_argument("--each", action="store_true", help="show every trial")
    parser.add_argument("--features", type=int, help="only this many, since two peers are slow")
    methods = parser.add_mutually_exclusive_group()
    for name, method in PEERS.items():
        explained = f"score {name} instead: {method.__doc__.splitlines()[0]}"
        methods.add_argument(
            f"--{name}", dest="method", action="store_const", const=method, help=explained
        )
    parser.add_argument("--save", type=Path, metavar="FILE", help="keep the scores, as CSV")
    parser.add_argument("--against", type=Path, metavar="FILE", help="compare with saved scores")
    options = parser.parse_args()
    available, earlier = loaders(options.data), None
    names = options.files or list(available)
    if not set(names) <= set(available):
        parser.error(f"--files must be among {', '.join(available)}")
    if options.against:
        earlier = pd.read_csv(options.against, index_col=["file", "kind"])
        wanted = pd.MultiIndex.from_product([names, options.kinds], names=earlier.index.names)
        if len(absent := wanted.difference(earlier.index)):
            parser.error(f"{options.against} lacks {len(absent)} of the trials, first {absent[0]}")
        earlier = earlier.loc[wanted]
    prepare_process()
    print_machine("numpy")
    files = {name: middle(available[name](), options.features) for name in names}
    scores = run_trials(files, options.kinds, options.method or by_covrobust)
    if options.save:
        scores.to_csv(options.save)
    report(scores, earlier, options.each)


if __name__ == "__main__":
    main()
