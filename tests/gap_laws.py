"""The laws' figures on generated data with a fifth of its values missing, without screening."""

from dataclasses import replace

import laws
import numpy as np

MISSING = 0.2
# Each figure's allowed range.
BOUNDS = {
    "1: correlation": (0, 6),
    "1: group": (0, 3),
    "1: distance": (0, 1.3),
    "2: step": (0, 0.05),
    "2: one more": (0, 2),
    "3: distance": (0.7, 2),
    "3: coverage": (0.8, 0.97),
    "4: least kept": (0.75, np.inf),
    "5: change": (0, 1e-5),
}


def scattered(shape, rng):
    return rng.random(shape) < MISSING


def blocks(shape, rng):
    """Runs of a tenth of the record, in runs of a tenth of the features."""
    rows, columns = (np.arange(size) * 10 // size for size in shape)
    tiles = np.array([np.roll(np.arange(10) < 10 * MISSING, k) for k in rng.permutation(10)])
    return tiles[rows][:, columns]


def listings(shape, rng):
    """Two in five features start late, with at least a dozen values."""
    n, d = shape
    starts = rng.integers(0, n - 12, d) * (rng.random(d) < 2 * MISSING)
    return np.arange(n)[:, None] < starts


PATTERNS = (scattered, blocks, listings)


def hide(data, pattern, seed):
    return data.where(~pattern(data.shape, np.random.default_rng(seed)))


def agreement(case, pattern, **options):
    """Laws 1, 3 and 4. Groups are judged against the values before they were hidden."""
    n, drawn = case.shape[0], case.draw(held_out=300)
    whole, new = drawn[:n], drawn[n + 5 :]
    data = hide(whole, pattern, case.seed)
    result = laws.fit(data, **options)
    warned = any("of its variance" in warning for warning in result.diagnostics.warnings)
    own = data.var("time", ddof=1)
    return {
        "1: correlation": laws.worst_correlation(result, data),
        "1: group": laws.worst_group(result, whole),
        "1: distance": laws.mean_distance(result, data),
        "3: distance": laws.mean_distance(result, new),
        "3: coverage": laws.coverage(result, new),
        "4: least kept": 1.0 if warned else float((result.variance / own).min()),
    }


def continuity(case, pattern, steps=2, **options):
    """Law 2: on a part of the way to another data set, and with one more sample, feature or NaN."""
    data, other = hide(case.draw(), pattern, case.seed), replace(case, seed=case.seed + 1).draw()
    holed = data.copy()
    holed[-1, int(data[-1].notnull().argmax("station"))] = np.nan

    def path(t):
        return data * np.cos(t / 3) + other.values * np.sin(t / 3)

    moves = (laws.worst_move(x, data, **options) for x in (data[:-1], data[:, :-1], holed))
    return {"2: step": laws.worst_cliff(path, steps, **options), "2: one more": max(moves)}


def invariance(case, pattern, **options):
    return {"5: change": laws.worst_change(hide(case.draw(), pattern, case.seed), **options)}


def misses(figures):
    return {k: x for k, x in figures.items() if not BOUNDS[k][0] <= x <= BOUNDS[k][1]}
