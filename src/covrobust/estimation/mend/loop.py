"""The loop: fit the working model, condition each sample on its trusted values, and judge."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, ramp
from ..places import Places
from ..prepare.samples import Samples
from .look import Look
from .model import Model, fit_model
from .rows import RowVerdict
from .table import Table, start
from .values import Yardstick, judge_values

# Rounds go on while the noise of the features with gaps falls. Its logarithm, times the share of
# gaps, has settled under the first figure, and has failed to above the second.
_SETTLED, _UNSETTLED = 0.04, 0.2
_MOST_ROUNDS = 8
# In the working model, a sample further out than this share of the samples is drawn in.
_IN_FULL = 0.85


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last model and look. Without a `yardstick` and `scores`, the values were not judged."""

    table: Table
    model: Model
    look: Look
    yardstick: Yardstick | None
    scores: Array | None
    converged: bool
    varies: Array  # a feature that is constant where it is trusted is filled with that constant


def run_loop(
    data: Array,
    samples: Samples,
    places: Places | None,
    judging: bool,
    seed: int,
    known_rows: Array | None = None,
) -> Outcome:
    """For samples × features in the order of time. `known_rows` settles the samples' trust."""
    table, look, rows = start(data, samples, places, seed, known_rows)
    look = look if judging else Look.unexplained(look.given, look.known, look.known)
    model, yardstick, scores, kept, pulls = None, None, None, table.kept, np.ones(rows.size)
    for count in range(1, _MOST_ROUNDS + 1):
        model = fit_model(look, rows, pulls, table, model)
        look = look.conditioned(model.by_fold, model.mean)
        progress = _progress(model, look, kept)
        is_last = count == _MOST_ROUNDS or (count > 1 and progress < _SETTLED)
        if judging and (count == 1 or is_last):
            look, scores, yardstick = _judge(look, model, table, kept)
        if is_last:
            break
        if known_rows is None:
            sums = look.row_sums(model.mean, judging)
            rows = kept = RowVerdict.of(sums, table.kept, samples.seasons).trust
        reach = np.quantile(look.distances[kept > 0], _IN_FULL) + 1e-9
        pulls = reach / np.maximum(look.distances, reach)
    assert model is not None
    varies = np.abs(look.trust * look.given).max(axis=1) > 0
    return Outcome(table, model, look, yardstick, scores, progress < _UNSETTLED, varies)


def _judge(look: Look, model: Model, table: Table, kept: Array) -> tuple[Look, Array, Yardstick]:
    """Set the suspects free, look again, and give each value its trust."""
    counted = look.known * (ramp(kept, 0.25, 0.75) * table.loud)
    gauge = table.gauge(look, counted)
    look = look.conditioned(model.by_fold, model.mean, gauge.without_suspects(look))
    trust, scores, yardstick = judge_values(look, counted, gauge)
    return look.conditioned(model.by_fold, model.mean, trust), scores, yardstick


def _progress(model: Model, look: Look, rows: Array) -> float:
    falls = (1 - look.trust @ rows / rows.sum()) * np.log(np.minimum(model.gain, 1))
    return float(np.mean(falls**4) ** 0.25)
