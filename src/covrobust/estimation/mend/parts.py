"""Running the loop on data of any size: whole, on a subsample of the rows, or tile by tile.

The parts follow from the data's shape alone, so that its chunks change nothing.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._memory import room_for_temporaries
from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.places import curve_keys, on_lattice
from ...linalg.routes import working_on
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS
from ..places import Places
from ..prepare.samples import Samples
from ..prepare.scaling import medians
from ..settings import Settings
from .findings import Mends, drawn_errors, held_out_distance
from .look import Look
from .loop import Outcome, run_loop
from .new_rows import Limits, judge_unseen
from .result import Cells
from .rows import RowVerdict

# Single values are not judged among fewer samples.
_FEWEST_SAMPLES = 10
# A subsample is drawn in runs of this many samples, which show how the errors persist.
_IN_A_ROW = 6
# A tile holds about this many values, in no fewer and no more features than these.
_VALUES_IN_A_TILE = 2**19
_TILE_WIDTHS = (512, 2048)
# The loop holds about this many arrays of the size of its part.
_ARRAYS_HELD = 26
# Without places, features are sorted into tiles within stretches of this many values.
_VALUES_SORTED = 2**24


@dataclass(frozen=True, eq=False)
class Findings:
    """Of all rows and columns. Row i of the sparse `errors` is a draw for sample `drawn[i]`, and
    stands for `drawn_for[i]` such samples.
    """

    rows: RowVerdict
    mends: Mends
    errors: Any
    drawn: Array
    limits: Limits
    distance: float
    converged: bool
    drawn_for: Array | float = 1.0


def working_bytes(n: int, d: int) -> int:
    """The most memory that the loop takes at once."""
    width = d / _tile_count(n, d) if d > n else d
    rows = n if d > n else min(n, MOST_SAMPLES_FOR_ALL_PAIRS)
    return int(8 * _ARRAYS_HELD * rows * width)


def _tile_count(n: int, d: int) -> int:
    return max(round(d / np.clip(_VALUES_IN_A_TILE // max(n, 1), *_TILE_WIDTHS)), 1)


def find(data: Blocks, samples: Samples, places: Places | None, settings: Settings) -> Findings:
    n, d = data.shape
    count = _tile_count(n, d)
    if data.axis == 1 and count > 1:
        return _by_tiles(data, samples, places, settings, count)
    rows, chosen = samples.weighted_subsample(settings.seed, in_a_row=_IN_A_ROW)
    if rows.size == n:
        return _whole(samples, places, settings, None, data.load())
    return _from_subsample(data, samples, places, settings, rows[chosen.order], chosen)


def _outcome(
    ordered: Array, samples: Samples, places: Places | None, settings: Settings, rows: Array | None
) -> Outcome:
    """Even where values are to stay as they are, a wild one must not spread into the gaps."""
    wanted = settings.cells or bool(np.isnan(ordered).any())
    judging = wanted and len(ordered) >= _FEWEST_SAMPLES
    return run_loop(ordered, samples.select(samples.order), places, judging, settings.seed, rows)


def _trust_as_used(look: Look, outcome: Outcome, samples: Samples, settings: Settings) -> Array:
    """Full for the values that stay in the data whatever the loop thinks of them."""
    if not settings.cells:
        return look.known
    if (vouched := samples.vouched) is None:
        return look.trust
    vouched = vouched.T[outcome.table.units.order % vouched.shape[1]]
    return np.where(vouched, look.known, look.trust)


def _in_use(rows: Array, samples: Samples, settings: Settings) -> Array:
    """The samples that stay in the fit, given the loop's trust in them."""
    is_vouched = samples.vouched is not None and samples.vouched.any(axis=1)
    return (rows > 0) | is_vouched | (not settings.refit)


def _row_sums(
    look: Look, trust: Array, models: list, outcome: Outcome, settings: Settings
) -> Array:
    """Rows answer for all the values that stay."""
    mean, is_judged = outcome.model.mean, settings.cells and outcome.yardstick is not None
    return look.conditioned(models, mean, trust).row_sums(mean, is_judged)


def _whole(
    samples: Samples,
    places: Places | None,
    settings: Settings,
    known: RowVerdict | None,
    data: Array,
) -> Findings:
    order, back = samples.order, np.argsort(samples.order)
    outcome = _outcome(
        data[order], samples, places, settings, known.trust[order] if known else None
    )
    look, ordered = outcome.look, outcome.table.samples
    trust = _trust_as_used(look, outcome, ordered, settings)
    if known is None:
        sums = _row_sums(look, trust, outcome.model.by_fold, outcome, settings)
        known = RowVerdict.of(sums, outcome.table.kept, ordered.seasons).at(back)
    mends = Mends.of(look, trust, outcome.scores, outcome)
    used = _in_use(known.trust[order], ordered, settings)
    errors, drawn = drawn_errors(outcome, trust, used, settings.seed)
    return Findings(
        known,
        Mends.joined([mends.placed(order, np.arange(data.shape[1]), data.shape)]),
        errors,
        order[drawn],
        Limits.of(outcome),
        held_out_distance(outcome, known.trust[order]),
        outcome.converged,
    )


def _from_subsample(
    data: Blocks,
    samples: Samples,
    places: Places | None,
    settings: Settings,
    rows: Array,
    chosen: Samples,
) -> Findings:
    """The loop runs on these `rows`, and then each row is judged by the model of its own time."""
    outcome = _outcome(data.take(rows), chosen, places, settings, None)
    trust = _trust_as_used(outcome.look, outcome, outcome.table.samples, settings)
    # Each row takes the fold and the periods of the chosen one that is nearest in time.
    ranks = np.argsort(samples.order)
    nearest = np.searchsorted((ranks[rows[1:]] + ranks[rows[:-1]]) / 2, ranks)
    empty = np.zeros((data.shape[1], 0))
    bare = replace(outcome, look=Look.unexplained(empty, empty, empty), scores=None, foretold=empty)
    judge = functools.partial(_judge_rows, bare, settings, data.shape)
    per_row = (
        nearest,
        np.arange(nearest.size),
        *([] if samples.vouched is None else [samples.vouched]),
    )
    mends, sums = zip(*data.map_strips(judge, per_row), strict=True)
    order, whole = samples.order, np.concatenate(sums, axis=-1, dtype=float)
    # A row outside the subsample counts as kept if those of its distance were.
    far = (whole[2] + whole[5]) / np.maximum(whole[0] + whole[3], 1)
    ranked = np.argsort(far[rows])
    kept = np.interp(far, far[rows][ranked], outcome.table.kept[ranked])
    verdict = RowVerdict.of(whole[..., order], kept[order], samples.select(order).seasons)
    verdict = verdict.at(np.argsort(order))
    distance = held_out_distance(outcome, verdict.trust[rows])
    used = _in_use(verdict.trust[rows], outcome.table.samples, settings)
    errors, drawn = drawn_errors(outcome, trust, used, settings.seed)
    stands_for = (outcome.table.samples.shares / samples.shares[rows])[drawn]
    found = Mends.joined(mends), errors, rows[drawn], Limits.of(outcome)
    return Findings(verdict, *found, distance, outcome.converged, stands_for)


def _judge_rows(
    outcome: Outcome,
    settings: Settings,
    shape: tuple[int, int],
    block: Array,
    places: Array,
    numbers: Array,
    vouched: Array | None = None,
) -> tuple[Mends, Array]:
    """The block's mends, and its `Look.row_sums`."""
    order, mean, scores = np.argsort(places, kind="stable"), outcome.model.mean, None
    edges = np.searchsorted(places[order], [0, *(fold.stop for fold, _ in outcome.model.by_fold)])
    stretches = zip(edges[:-1], edges[1:], outcome.model.by_fold, strict=True)
    models = [(slice(start, stop), model) for start, stop, (_, model) in stretches if stop > start]
    look = outcome.table.units.look_at(block[order])
    if outcome.yardstick is None:
        look = look.conditioned(models, mean)
    else:
        look, scores = judge_unseen(look, models, mean, outcome.yardstick)
        look = look.conditioned(models, mean, outcome.periods.applied(look.trust, places[order]))
    trust = _trust_as_used(look, outcome, Samples(places, vouched=vouched).select(order), settings)
    mends = Mends.of(look, trust, scores, outcome, places[order])
    sums = _row_sums(look, trust, models, outcome, settings)[..., np.argsort(order)]
    return mends.placed(numbers[order], np.arange(shape[1]), shape), sums.astype(np.float32)


def _by_tiles(
    data: Blocks, samples: Samples, places: Places | None, settings: Settings, count: int
) -> Findings:
    """Features from all over decide on the rows, and each tile then runs its own loop."""
    from scipy import sparse

    (n, d), order = data.shape, _tiling_order(data, samples, places)

    def job(columns: Array, rows: RowVerdict | None) -> tuple[Any, Array]:
        own = places and Places(places.points[columns], places.layers[columns])
        chosen = samples.of_features(columns)
        return functools.partial(_of_tile, n * d, chosen, own, settings, rows), columns

    (first,) = data.map_columns([job(np.sort(order[::count]), None)])
    tiles = [np.sort(tile) for tile in np.array_split(order, count)]
    parts = data.map_columns([job(tile, first.rows) for tile in tiles])
    mends = [x.mends.placed(np.arange(n), t, data.shape) for x, t in zip(parts, tiles, strict=True)]
    back = np.argsort(np.concatenate(tiles))
    errors = sparse.hstack([_by_sample(part, n) for part in parts], format="csc")[:, back]
    limits = Limits.joined([part.limits for part in parts], tiles)
    found = Mends.joined(mends), errors, np.arange(n), limits, first.distance
    return Findings(first.rows, *found, all(part.converged for part in parts))


def _of_tile(
    size: int,
    samples: Samples,
    places: Places | None,
    settings: Settings,
    rows: RowVerdict | None,
    data: Array,
) -> Findings:
    """With a verdict on the `rows`, a tile needs a loop only to judge values or to fill gaps."""
    from scipy import sparse

    (n, d), is_judged = data.shape, settings.cells and len(data) >= _FEWEST_SAMPLES
    if rows is not None and not is_judged and not np.isnan(data).any():
        mends, limits = Mends(Cells.joined([]), sparse.coo_array((n, d))), Limits.none(d)
        return Findings(rows, mends, sparse.csc_array((0, d)), np.zeros(0, int), limits, 1.0, True)
    with working_on(size), room_for_temporaries(_ARRAYS_HELD * data.nbytes):
        found = _whole(samples, places, settings, rows, data)
    return found if is_judged else replace(found, limits=Limits.none(d, found.limits.persistence))


def _by_sample(part: Findings, n: int) -> Any:
    """One draw for each sample: the sum of its own."""
    from scipy import sparse

    count = part.drawn.size
    return (
        sparse.csr_array((np.ones(count), (part.drawn, np.arange(count))), (n, count)) @ part.errors
    )


def _tiling_order(data: Blocks, samples: Samples, places: Places | None) -> Array:
    """An order in which tiles are compact regions, or hold the same features in any given order."""
    n, d = data.shape
    if places is not None:
        return np.lexsort((curve_keys(on_lattice(places.points)), places.layers))
    marks = data.concatenate(_marks, (np.cos(np.argsort(samples.order)),))
    return np.lexsort((marks, np.arange(d) // max(_VALUES_SORTED // n, 1)))


def _marks(block: Array, weights: Array) -> Array:
    """A number for each column that is alike for related ones, and ignores the size of errors."""
    return weights @ (block > medians(block))
