"""The tables of docs/accuracy.md, apart from the trials. Those on every real file are made here."""

import sys
from pathlib import Path

import catalogue
import climate
import finance
import numpy as np
import pandas as pd
import peers
import real_data
import simulations
from common import print_table, run_sections

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import laws

# A path takes dozens of fits, so it is short, and a large field is thinned for it.
PATH_LENGTH = 0.25
MOST_CELLS_FOR_PATHS = 1500
# The peers form and factorise the whole matrix many times.
MOST_CELLS_FOR_PEERS = 2500
# Losses that differ by less than this are level.
LEVEL = 0.02


def every_file(folder):
    for name, load in (catalogue.fields(folder) | catalogue.panels(folder)).items():
        yield name, load()


def thinned(data, most):
    while data[0].size > most:
        data = data[:, ::2, ::2]
    return data


def split(data, quarter):
    held = np.arange(len(data)) * 4 // len(data) == quarter
    return data[~held], data[held]


def losses(data):
    """Ours, and then each peer's."""
    data = thinned(data, MOST_CELLS_FOR_PEERS)
    training, test = split(data, 3)
    result, points = laws.fit(training), catalogue.on_sphere(data)
    varies = result.variance.values.ravel() > 0
    rows = [laws.rows_of(part)[:, varies] for part in (training, test)]
    points = None if points is None else points[varies]
    theirs = peers.cached("losses", lambda: peers.held_out_losses(*rows, points), *rows)
    return [laws.held_out_loss(result, test), *map(float, theirs)]


def held_out(folder):
    found = {name: losses(data) for name, data in every_file(folder)}
    table = pd.DataFrame(found, ["covrobust", *peers.HELD_OUT]).T.replace(np.inf, np.nan)
    texts = table.map(lambda loss: "–" if np.isnan(loss) else f"{loss:.2f}")
    print_table("Loss on the last quarter", ["data", *table], texts.itertuples())
    rows = []
    for peer in peers.HELD_OUT:
        gain = (table[peer] - table["covrobust"]).dropna()
        counts = (gain > LEVEL).sum(), (gain.abs() <= LEVEL).sum(), (gain < -LEVEL).sum()
        rows.append([peer, *counts, f"{gain.median():.2f}", f"{gain.min():.2f}, {gain.idxmin()}"])
    header = ["peer", "wins", "level", "losses", "median gain", "least gain"]
    print_table("Our loss beside each peer's", header, rows)


def judged(value, low, high, form=".2f"):
    return format(value, form) + ("" if low <= value <= high else " ✗")


def agreement(data, result):
    """With the data as the fit took it: without outlying samples, and with gaps for wild values."""
    kept = data.where(result.clean(data) == data)[~result.is_outlier.values]
    yield judged(laws.worst_correlation(result, kept), 0, 6, ".1f")
    yield judged(laws.worst_group(result, kept), 0, 3, ".1f")
    yield judged(laws.mean_distance(result, kept), 0, 1.3)


def continuity(data, _):
    """On the way from the record's first half towards its second, and with one more sample."""
    data = thinned(data, MOST_CELLS_FOR_PATHS)
    first, second = data[: len(data) // 2], data[-(len(data) // 2) :]

    def path(t):
        return first + PATH_LENGTH * t * (second.values - first)

    yield judged(laws.worst_cliff(path, steps=3, halvings=30), 0, 0.05)
    yield judged(laws.worst_move(data[:-1], data), 0, 1)


def calibration(data, _):
    """The median over four held-out quarters, so that one crisis or bad price does not decide."""
    found = []
    for quarter in range(4):
        training, test = split(data, quarter)
        result = laws.fit(training)
        found.append((laws.mean_distance(result, test), laws.coverage(result, test)))
    distance, coverage = np.median(found, axis=0)
    yield judged(distance, 0.7, 2)
    yield judged(coverage, 0.8, 0.97, ".0%")


def disclosure(data, result):
    """Silence is right only where clear errors explain the loss."""
    share = laws.least_share_kept(result, data)
    warned = any("of its variance" in warning for warning in result.diagnostics.warnings)
    yield f"{share:.0%}" + (", warns" if warned else "" if share >= 0.75 else ", silent")


def invariance(data, _):
    yield judged(laws.worst_change(data), 0, 1e-4, ".0e")


LAWS = {
    agreement: ["1: correlation", "group", "distance"],
    continuity: ["2: step", "one more"],
    calibration: ["3: distance", "coverage"],
    disclosure: ["4: least kept"],
    invariance: ["5: change"],
}


def law_rows(folder):
    for name, data in every_file(folder):
        result = laws.fit(data)
        yield name, *(figure for law in LAWS for figure in law(data, result))


def the_laws(folder):
    header = ["data", *(column for columns in LAWS.values() for column in columns)]
    print_table("The laws, with ✗ for a miss", header, law_rows(folder))


def known_error_rows(folder):
    sets = {
        "hbk": (pd.read_csv(folder / "hbk.csv").iloc[:, :3], range(14)),
        "octane": (pd.read_csv(folder / "octane.csv").drop(columns="y"), [24, 25, *range(35, 39)]),
    }
    for name, (data, published) in sets.items():
        flagged = laws.fit(data).is_outlier.values
        found = flagged[list(published)].sum()
        yield f"{name}'s published outliers", f"{found} of {len(published)}", flagged.sum() - found
    returns = real_data.many_stocks(folder).to_numpy()
    changed = laws.fit(returns).clean(returns) != returns
    halved = np.abs(returns + 0.5) < 0.05
    found, others = f"{changed[halved].sum()} of {halved.sum()}", changed[~halved]
    yield "452 stocks' returns near −50%", found, f"{others.sum()} ({others.mean():.3%})"


def known_errors(folder):
    if folder:
        print_table("Errors in real files", ["data", "found", "others"], known_error_rows(folder))


SECTIONS = [held_out, the_laws, known_errors]
SECTIONS += climate.SECTIONS + finance.SECTIONS + simulations.SECTIONS

if __name__ == "__main__":
    packages = "covrobust", "scikit-learn", "skfolio", "robpy", "xeofs", "pydineof", "cvxcovariance"
    run_sections(__doc__, SECTIONS, *packages)
