"""Every real file: the held-out loss beside the peers', and each law's figure."""

import sys
from pathlib import Path

import catalogue
import numpy as np
import spatial_peers
from common import print_table, run_sections

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import laws

# A path takes dozens of fits, so it is short, and a large field is thinned for it.
PATH_LENGTH = 0.25
MOST_CELLS_FOR_PATHS = 1500
# The peers form and factorise the whole matrix many times.
MOST_CELLS_FOR_PEERS = 2500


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


def trusted(result, data):
    """The data as the fit took it: without outlying samples, and with gaps for wild values."""
    return data.where(result.clean(data) == data)[~result.is_outlier.values]


def loss_rows(folder):
    for name, data in every_file(folder):
        data = thinned(data, MOST_CELLS_FOR_PEERS)
        training, test = split(data, 3)
        result, points = laws.fit(training), spatial_peers.on_sphere(data)
        varies = result.variance.values.ravel() > 0
        rows = (laws.rows_of(part)[:, varies] for part in (training, test))
        peers = spatial_peers.losses(*rows, None if points is None else points[varies])
        found = [laws.held_out_loss(result, test), *peers.values()]
        shown = [f"{x:,.2f}" if np.isfinite(x) else "–" for x in found]
        shown[np.argmin(found)] = f"**{shown[np.argmin(found)]}**"
        yield name, f"{len(training)} × {varies.sum()}", result.diagnostics.residual_model, *shown


def held_out(folder):
    header = ["data", "n × d", "model", "covrobust", "Ledoit-Wolf", "QIS", "taper", "lasso"]
    print_table("Loss on the last quarter, for each feature", header, loss_rows(folder))


def judged(value, low, high, form=".2f"):
    return format(value, form) + ("" if low <= value <= high else " ✗")


def agreement(data):
    result = laws.fit(data)
    kept = trusted(result, data)
    yield judged(laws.worst_correlation(result, kept), 0, 6, ".1f")
    yield judged(laws.worst_group(result, kept), 0, 3, ".1f")
    yield judged(laws.mean_distance(result, kept), 0, 1.3)


def continuity(data):
    """On the way from the record's first half towards its second, and with one more sample."""
    data = thinned(data, MOST_CELLS_FOR_PATHS)
    first, second = data[: len(data) // 2], data[-(len(data) // 2) :]

    def path(t):
        return first + PATH_LENGTH * t * (second.values - first)

    for options in (laws.UNSCREENED, {}):
        yield judged(laws.worst_cliff(path, steps=3, halvings=30, **options), 0, 0.05)
    yield judged(laws.worst_move(data[:-1], data), 0, 1)


def calibration(data):
    """The median over four held-out quarters, so that one crisis or bad price does not decide."""
    found = []
    for quarter in range(4):
        training, test = split(data, quarter)
        result = laws.fit(training)
        found.append((laws.mean_distance(result, test), laws.coverage(result, test)))
    distance, coverage = np.median(found, axis=0)
    yield judged(distance, 0.7, 2)
    yield judged(coverage, 0.8, 0.97, ".0%")


def disclosure(data):
    result = laws.fit(data)
    share = laws.least_share_kept(result, data)
    warned = any("of its variance" in warning for warning in result.diagnostics.warnings)
    yield f"{share:.0%}" + (", warns" if warned else "" if share >= 0.75 else ", silent")


def invariance(data):
    yield judged(laws.worst_change(data), 0, 1e-4, ".0e")


LAWS = {
    agreement: ["1: correlation", "group", "distance"],
    continuity: ["2: step, unscreened", "screened", "one more"],
    calibration: ["3: distance", "coverage"],
    disclosure: ["4: least kept"],
    invariance: ["5: change"],
}


def the_laws(folder):
    rows = ((name, *(x for law in LAWS for x in law(data))) for name, data in every_file(folder))
    print_table("The laws", ["data", *(x for columns in LAWS.values() for x in columns)], rows)


if __name__ == "__main__":
    run_sections(__doc__, [held_out, the_laws], "scikit-learn")
