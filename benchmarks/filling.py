"""Filling gaps: errors and error bars on real fields, the time for a network, and the laws.

A ✗ marks a figure that misses its target.
"""

import argparse
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import fillers
import hidden
import numpy as np
from common import duration, prepare_process, print_table
from real_data import anomalies

from covrobust import estimate_covariance, robust_eofs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import gap_laws
import law_cases
import laws

# On a grid with scattered gaps, the error is to be at most this share of each peer's.
GRID_TARGET = 0.85
# Error bars take longer than means, so they are judged on about this many values.
MOST_FOR_BARS = 60_000
EARLIER = """
import pickle, sys, warnings
from covrobust import estimate_covariance
warnings.simplefilter("ignore")
data = pickle.load(sys.stdin.buffer)
pickle.dump(estimate_covariance(data).clean(data).values, sys.stdout.buffer)
"""


def by_earlier_version(source, data):
    run = subprocess.run(
        [sys.executable, "-c", EARLIER],
        input=pickle.dumps(data),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(source)},
        check=True,
    )
    return pickle.loads(run.stdout).reshape(len(data), -1)


def by_peers(data, case, options):
    """Each peer's filling, from the cache if it is there. Those that cannot run are left out."""
    rows, points = laws.rows_of(data), hidden.points_of(data)
    live = ~np.isnan(rows).all(axis=0)
    known, means = rows[:, live], np.nanmean(rows[:, live], axis=0)

    def spread(values):
        whole = np.full(rows.shape, np.nan)
        whole[:, live] = values
        return whole

    peers = {}
    if options.earlier:
        peers["earlier"] = lambda: by_earlier_version(options.earlier, data)
    if points is not None:
        peers["idw"] = lambda: spread(fillers.inverse_distance(known, points[live], means))
        peers["idwraw"] = lambda: spread(fillers.inverse_distance(known, points[live], 0.0))
    if not options.no_dineof and min(known.shape) > fillers.FEWEST_FOR_DINEOF:
        peers["dineof"] = lambda: spread(fillers.dineof(known, means))
    found = {}
    for peer in ("earlier", "idw", "idwraw", "dineof"):
        if (path := options.cache / f"{peer}-{case}.npy").exists():
            found[peer] = np.load(path)
        elif peer in peers:
            found[peer] = peers[peer]()
            np.save(path, found[peer])
    return found


def coverage(result, data, truth):
    """Of 90% intervals, in evenly spaced samples. Constant features have no interval."""
    rows = np.flatnonzero((data.isnull() & truth.notnull()).any(data.dims[1:]))
    rows = rows[:: -(-rows.size * int(result.variance.count()) // MOST_FOR_BARS)]
    found = result.conditional(data[rows])
    misses = abs(found["mean"] - truth[rows]).where(found["std"] > 0)
    return float((misses <= 1.645 * found["std"]).sum() / misses.count())


def marked(text, passes):
    return text + ("" if passes else " ✗")


def error_rows(options):
    for name, pattern, data, truth in hidden.cases(options.data, options.files):
        result, peers = estimate_covariance(data), by_peers(data, f"{name}-{pattern}", options)
        fillings = peers | {"own": laws.rows_of(result.clean(data))}
        judged = np.isnan(laws.rows_of(data)) & ~np.isnan(fillings["own"] - laws.rows_of(truth))
        errors = {
            key: np.sqrt(np.nanmean((values - laws.rows_of(truth))[judged] ** 2))
            for key, values in fillings.items()
        }
        target = GRID_TARGET if data.ndim > 2 and pattern == "scattered" else 1.0
        shares = {"earlier": 1.0, "idw": target, "idwraw": target, "dineof": target}
        shown = [
            marked(f"{errors[k]:.3g}", errors["own"] <= share * errors[k]) if k in errors else "–"
            for k, share in shares.items()
        ]
        covered = coverage(result, data, truth)
        bars = marked(f"{covered:.0%}", 0.8 <= covered <= 0.97)
        yield name, pattern, f"{errors['own']:.3g}", *shown, bars


def errors(options):
    header = ["data", "gaps", "`clean`", "earlier", "IDW of anomalies", "IDW of values", "DINEOF"]
    print_table("Error on hidden values", [*header, "in 90% intervals"], error_rows(options))


def processor_seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def network_rows(options):
    network = hidden.colorado(options.data)
    estimate_covariance(network[-300:, :150]).clean(network[:, :150])  # compiles the kernels
    for name, data in (("tmax", network), ("tmax anomalies", anomalies(network))):
        own = processor_seconds(lambda x=data: estimate_covariance(x).clean(x))
        peer = processor_seconds(lambda x=data.values: fillers.dineof(x, np.nanmean(x, axis=0)))
        yield name, duration(own), duration(peer), marked(f"{own / peer:.2f}", own <= peer)


def network(options):
    header = ["Colorado", "fit and `clean`", "DINEOF", "ratio"]
    print_table("Processor time for a network with 62% gaps", header, network_rows(options))


def fractions(options):
    field = anomalies(hidden.loaders(options.data)["Surface temperature"]())[:30]
    half = field.where(~hidden.scattered(field, np.random.default_rng(0), 0.5))
    whole, gappy = (robust_eofs(x, n_modes=3).variance_fraction.values for x in (field, half))
    title = "Variance fractions of 30 months with half the values hidden, over those with none"
    print_table(title, ["mode 1", "mode 2", "mode 3"], [[f"{x:.2f}" for x in gappy / whole]])


def law_rows():
    rng, small = np.random.default_rng(0), [(30, 30), (60, 20), (40, 120), (250, 60)]
    checks = (
        (gap_laws.agreement, law_cases.SHAPES[2:], 30),
        (gap_laws.continuity, small, 6),
        (gap_laws.invariance, small, 6),
    )
    found = {}
    for pattern in gap_laws.PATTERNS:
        for check, shapes, count in checks:
            for seed in range(count):
                kinds = (str(rng.choice(list(x))) for x in (law_cases.STRUCTURES, law_cases.KINDS))
                case = law_cases.Case(shapes[seed % len(shapes)], *kinds, rng.random() < 0.5, seed)
                for law, figure in check(case, pattern).items():
                    found.setdefault(law, {}).setdefault(pattern, []).append(figure)
    for law, (low, high) in gap_laws.BOUNDS.items():
        figures = [np.array(x) for x in found[law].values()]
        held = [f"{np.sum((x >= low) & (x <= high))} of {x.size}" for x in figures]
        yield law, *held, f"{min(map(min, figures)):.2g} to {max(map(max, figures)):.2g}"


def the_laws(_options):
    header = ["law", *(pattern.__name__ for pattern in gap_laws.PATTERNS), "range"]
    print_table("Generated cases that obey each law", header, law_rows())


def main():
    sections = {x.__name__: x for x in (errors, network, fractions, the_laws)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--files", nargs="+", help="only those whose names contain one of these")
    parser.add_argument("--cache", type=Path, default=Path("build/fillings"), help="for the peers")
    parser.add_argument("--earlier", type=Path, help="the src folder of a version to compare with")
    parser.add_argument("--no-dineof", action="store_true", help="unless its filling is cached")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    prepare_process()
    for name in options.only:
        if options.data or name in ("errors", "the_laws"):
            sections[name](options)


if __name__ == "__main__":
    main()
