"""The loop: fit the working model, condition each sample on its trusted values, and judge."""

from dataclasses import dataclass, replace

import numpy as np
from P import P

from ..._support import Array, ramp
from ..places import Places
from ..prepare.samples import Samples
from .look import Look
from .model import Model, fit_model
from .rows import RowVerdict
from .table import Table, start
from .values import Yardstick, judge_values, with_suspects

_ROUNDS = P("rounds", 2)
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
    for k in range(P("most", 7)):
        model = fit_model(look, rows, pulls, table, model)
        look = look.conditioned(model.by_fold, model.mean)
        change = np.sqrt(np.mean(((1 - look.trust.mean(axis=1)) * np.log(model.gain).clip(max=0)) ** 2))
        if P("v", 0): print(k, round(change, 3), end="; ")
        if k >= _ROUNDS - 1 and change > P("tol", 0.03) and k < P("most", 7) - 1:
            continue
        if judging:
            counted = look.known * (ramp(kept, 0.25, 0.75) * table.loud)
            scale = table.error_scales(look, counted)
            look = look.conditioned(model.by_fold, model.mean, with_suspects(look, scale, table.graph.around))
            trust, scores, yardstick = judge_values(look, counted, scale, table.graph.around)
            look = look.conditioned(model.by_fold, model.mean, trust)
        distances = look.distances
        if known_rows is None:
            rows = kept = RowVerdict.of(look.row_sums(model.mean), table.kept, samples.seasons).trust
        reach = np.quantile(distances, _IN_FULL * kept.mean())
        pulls = (reach + 1e-9) / np.maximum(distances, reach + 1e-9)
        if k >= _ROUNDS - 1:
            break
    assert model is not None
    return Outcome(table, model, look, yardstick, scores)
