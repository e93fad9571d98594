"""The loop: fit the working model, condition each sample on its trusted values, and judge."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, ramp
from ..places import Places
from ..prepare.samples import Samples
from ..prepare.scaling import quantiles
from .look import Look
from .model import Model, fit_model
from .periods import Periods, find_periods
from .rows import RowVerdict
from .serial import Persistence, steps_between
from .table import Table, start
from .values import HARMLESS, Yardstick, judge_values, sudden_trust

# Rounds go on while the noise of the features with gaps falls. Its logarithm, times the share of
# gaps, has settled under the first figure, and has failed to above the second.
_SETTLED, _UNSETTLED = 0.04, 0.2
_MOST_ROUNDS = 8
# One round is enough if all values stay under this share of the score at which doubt sets in, and
# all samples under this score. The margin keeps a second round from deciding otherwise.
_PLAIN_VALUE, _PLAIN_ROW = 0.85, 0.65
# In the working model, a sample further out than this share of the samples is drawn in.
_IN_FULL = 0.85


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last model and look. Without a `yardstick` and `scores`, the values were not judged.

    `foretold` is the part of each error that the samples before and after it suggest.
    """

    table: Table
    model: Model
    look: Look
    yardstick: Yardstick | None
    scores: Array | None
    periods: Periods
    persistence: Persistence
    foretold: Array
    converged: bool
    reach: Array  # the size of each feature's largest trusted value


def run_loop(
    data: Array,
    samples: Samples,
    places: Places | None,
    judging: bool,
    seed: int,
    known_rows: Array | None = None,
) -> Outcome:
    """For samples × features in the order of time. `known_rows` settles the samples' trust."""
    table, look, rows, periods = start(data, samples, places, seed, known_rows)
    look = look if judging else Look.unexplained(look.given, look.known, look.known)
    model, yardstick, scores, kept, pulls = None, None, None, table.kept, np.ones(rows.size)
    for count in range(1, _MOST_ROUNDS + 1):
        model = fit_model(look, rows, pulls, table, model)
        look = look.conditioned(model.by_fold, model.mean)
        progress = _progress(model, look, kept)
        is_last = count == _MOST_ROUNDS or (count > 1 and progress < _SETTLED)
        is_plain = count == 1
        # Samples are judged first, or the values of the bad ones would shape the values' tail.
        if known_rows is None:
            verdict = RowVerdict.of(look.row_sums(model.mean, judging), table.kept, samples.seasons)
            is_plain &= all(np.where(kept > 0, verdict.scores < _PLAIN_ROW, verdict.trust == 0))
            rows, kept = verdict.trust, kept if is_last else verdict.trust
        if judging and (count == 1 or is_last):
            look, scores, yardstick, periods = _judge(look, model, table, kept, rows, periods)
        if is_last:
            break
        if is_plain and _is_plain(look, scores, yardstick, kept > 0):
            progress = 0.0
            break
        reach = quantiles(look.distances[None], _IN_FULL, kept) + 1e-9
        pulls = reach / np.maximum(look.distances, reach)
    assert model is not None
    look, persistence, foretold = _in_time(look, model, table, kept, yardstick)
    reach, converged = np.abs(look.trust * look.given).max(axis=1), progress < _UNSETTLED
    return Outcome(
        table, model, look, yardstick, scores, periods, persistence, foretold, converged, reach
    )


def _counted(look: Look, table: Table, kept: Array) -> Array:
    return look.known * (ramp(kept, 0.25, 0.75) * table.loud)


def _is_plain(look: Look, scores: Array | None, yardstick: Yardstick | None, rows: Array) -> bool:
    """Whether there are no gaps, and no value of these `rows` comes near to being doubted."""
    if look.known.min() == 0 or look.trust.min(axis=0)[rows].min() < 1:
        return False
    if yardstick is None or scores is None:
        return True
    j, i = np.nonzero((scores > _PLAIN_VALUE * yardstick.curve.onset) & rows)
    harms = np.abs(look.errors[j, i]) / yardstick.gauge.spread[j]
    return bool((harms < _PLAIN_VALUE * HARMLESS[0]).all())


def _judge(
    look: Look, model: Model, table: Table, kept: Array, rows: Array, periods: Periods
) -> tuple[Look, Array, Yardstick, Periods]:
    """Set the suspects free, look again, and give each value its trust.

    The `kept` samples shape the tail. Lasting faults are sought among the `rows`, which include
    those that are sound once mended, since such a fault may be all that was wrong with them.
    """
    gauge = table.gauge(look, counted := _counted(look, table, kept))
    look = look.conditioned(
        model.by_fold, model.mean, periods.applied(gauge.without_suspects(look))
    )
    trust, expected, yardstick = judge_values(look, counted, gauge)
    unit, scores = (
        table.units.unit if table.graph.n_places else None,
        np.abs(look.errors) / expected,
    )
    periods = find_periods(look, trust, expected, _counted(look, table, rows), gauge, unit)
    look = look.conditioned(model.by_fold, model.mean, periods.applied(trust))
    return look, scores, yardstick, periods


def _in_time(
    look: Look, model: Model, table: Table, kept: Array, yardstick: Yardstick | None
) -> tuple[Look, Persistence, Array]:
    """Measure how the errors persist, and judge the values once more by what that leaves."""
    series = (
        look.errors,
        look.given - look.errors,
        look.trust * kept,
        steps_between(table.samples.times),
    )
    persistence = Persistence.of(*series)
    foretold, left = persistence.foretold(*series)
    if yardstick is not None and left.min() < 1:
        sudden, counted = (look.errors - foretold) * look.known, _counted(look, table, kept)
        trust = np.minimum(look.trust, sudden_trust(look, sudden, left, counted, yardstick))
        look = look.conditioned(model.by_fold, model.mean, trust)
    return look, persistence, foretold


def _progress(model: Model, look: Look, rows: Array) -> float:
    falls = (1 - look.trust @ rows / rows.sum()) * np.log(np.minimum(model.gain, 1))
    return float(np.mean(falls**4) ** 0.25)
