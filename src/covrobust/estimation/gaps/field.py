"""Filling a field's gaps once more, now from the neighbours in each sample.

The result is an average of that filling and the first, so that data loses nothing if its places
mean little, or if its seasons or modes say more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._support import EPS, Array, ramp
from ...linalg.blocks import MemoryBlocks
from ...running.progress import steps
from ..places import Places
from ..prepare import Prepared
from .field_model import Field
from .field_sampling import Completed, complete_histories
from .influence import row_pulls
from .moments import column_sums, mean_and_variance
from .partners import sure_correlations
from .result import Filled, held_out_folds
from .trial import borrowed_gaps, judge

# The work is done in memory, on about fifteen arrays of this many values.
MOST_CELLS = 20_000_000
# The step fades in between these shares of gaps. Fewer gaps are not worth its time.
_FEW_GAPS = (0.001, 0.004)
# It fades out between these counts of samples for each feature, since the first filling can then
# learn all that places would tell it.
_MANY_SAMPLES = (5.0, 10.0)
# Where places are lacking or mean little, the neighbours are *partners*: the most correlated
# features. Those tell less than places do, so they fade out between these lower counts.
_MANY_WITHOUT_PLACES = (1.5, 2.0)
# Partners are found in d × d matrices, which take 200 MB each at this many features.
_MOST_WITHOUT_PLACES = 5000
# Partners fade in as the best one explains these shares of the average feature's variance, and fade
# out as the nearest place does. Stock returns stay under the first share.
_WELL_EXPLAINED = (0.3, 0.4)
# A single feature gets partners as its best one explains this much more than the typical one's.
_LONE_PAIR = (0.15, 0.3)
# Rounds of fitting and filling. A further one lowers the error by under 1%.
_ROUNDS = 3
# The errors are drawn for at least this many rows in all, and at least twice for each.
_FEWEST_ROWS = 100

Fill = Callable[[Prepared, int], Filled]


def worth_refilling(prepared: Prepared, has_places: bool) -> tuple[float, float]:
    """By places and by partners. Each is from 0 to 1, so that nothing jumps where it is skipped."""
    n, d = prepared.data.shape
    by_place = has_places * (1 - ramp(n / d, *_MANY_SAMPLES))
    by_partner = (d <= _MOST_WITHOUT_PLACES) * (1 - ramp(n / d, *_MANY_WITHOUT_PLACES))
    if not (prepared.has_gaps and d > 1 and (by_place or by_partner)):
        return 0.0, 0.0
    missing = prepared.samples.shares @ prepared.data.gather(0, _count_gaps) / d
    enough = ramp(missing, *_FEW_GAPS)
    return float(by_place * enough), float(by_partner * enough)


def refill(
    filled: Filled, prepared: Prepared, places: Places | None, levels: Array, seed: int, fill: Fill
) -> Filled:
    """`filled` is the first filling, which `fill` made. `levels` is each feature's centre, as far
    as it can be compared with its neighbours'.
    """
    if filled.unseen is None or math.prod(prepared.data.shape) > MOST_CELLS:
        return filled
    by_place, by_partner = worth_refilling(prepared, places is not None)
    if not (by_place or by_partner):
        return filled
    times, shares = prepared.samples.order, prepared.samples.shares
    rows, weights = prepared.data.load()[times], (shares * row_pulls(prepared) ** 2)[times]
    weights *= weights.sum() / (weights @ weights)
    order = None
    if places is not None:
        field, order = Field.of(rows, weights, levels, places)
        refiller = _Refiller(prepared, field, order, seed)
        filled = refiller.refill(filled, by_place, np.zeros(order.size), fill)
        by_partner *= 1 - float(ramp(field.explained_by_nearest(), *_WELL_EXPLAINED))
    if not by_partner:
        return filled

    std = np.sqrt(mean_and_variance(column_sums(rows, weights))[1])
    std = np.where(std > 0, std, prepared.spread)
    correlations = sure_correlations(rows / std, weights)
    explained = np.abs(correlations).max(axis=1) ** 2
    typical = float(ramp(explained.mean(), *_WELL_EXPLAINED))
    # The first filling of wide data relates samples, and so cannot see a lone pair of features.
    most = by_partner * (1 - typical) * prepared.data.axis
    paired = most * ramp(explained - np.median(explained), *_LONE_PAIR)
    if not (typical or paired.any()):
        return filled
    field, order = Field.of_partners(rows, weights, std, correlations, order)
    return _Refiller(prepared, field, order, seed).refill(
        filled, by_partner * typical, paired, fill
    )


def _count_gaps(block: Array) -> Array:
    return np.isnan(block).sum(axis=1)


@dataclass(frozen=True, eq=False)
class _Refiller:
    """`field` holds the `prepared` data's features in this `order`, and its samples by time."""

    prepared: Prepared
    field: Field
    order: Array
    seed: int

    def refill(self, filled: Filled, worth: float, paired: Array, fill: Fill) -> Filled:
        """All rounds but the last lack further values, on which they are tried against `fill`.

        That verdict counts by `worth`. Each feature also takes the share `paired` without a trial.
        """
        assert filled.unseen is not None
        truth, weights = self.field.histories, self.field.weights
        hidden = borrowed_gaps(np.isnan(truth), weights)
        trial = replace(self.field, histories=np.where(hidden, np.nan, truth))
        current = self._iterated(trial, trial.first_filling(), _ROUNDS - 1)
        values, variances = self._first_filling_of(trial.histories, fill)
        variances = np.array([np.mean(current.errors**2, axis=2), variances])
        in_gaps = np.isnan(trial.histories) * weights
        share, factors = judge(
            np.array([current.values[hidden], values[hidden]]) - truth[hidden],
            variances[:, hidden],
            in_gaps[hidden],
            np.tensordot(variances, in_gaps) / in_gaps.sum(),
        )
        current.values[hidden], current.errors[hidden] = truth[hidden], 0.0
        current = self._iterated(self.field, current, 1)

        errors, rows = self._errors(current)
        first = filled.unseen.scaled(np.sqrt((1 + worth * (factors[1] - 1) - paired).clip(0)))
        folds = held_out_folds(filled.data, filled.samples)
        unseen = first.with_draws(errors * np.sqrt(worth * factors[0] + paired), rows, folds)
        values, shares = filled.data.load(), worth * share + paired
        values = values + shares * (self._as_rows(current.values) - values)
        data = MemoryBlocks(values, filled.data.axis)
        supplied = float(np.mean(shares[self.order] * np.isnan(truth).mean(axis=1)))
        return Filled(data, filled.samples, unseen, filled.converged, supplied)

    def _iterated(self, field: Field, current: Completed, rounds: int) -> Completed:
        draws = max(math.ceil(_FEWEST_ROWS / field.weights.size), 2)
        for _ in steps(range(rounds), "imputing from neighbours"):
            current = complete_histories(field.histories, *field.fit(current), draws, self.seed)
        return current

    def _first_filling_of(self, histories: Array, fill: Fill) -> tuple[Array, Array]:
        """The values and their error variances, laid out as the histories are."""
        samples = self.prepared.samples
        found = fill(replace(self.prepared, data=MemoryBlocks(self._as_rows(histories))), self.seed)
        assert found.unseen is not None
        missing = np.maximum(np.isnan(histories) @ samples.shares[samples.order], EPS)
        variances = (found.unseen.variance[self.order] / missing)[:, None]
        values = found.data.load()[samples.order].T[self.order]
        return values, np.broadcast_to(variances, values.shape)

    def _as_rows(self, histories: Array) -> Array:
        return histories[np.argsort(self.order)].T[np.argsort(self.prepared.samples.order)]

    def _errors(self, current: Completed) -> tuple[Array, Array]:
        """Rows whose scatter is the gaps' mean conditional covariance, and the sample of each."""
        samples, (d, _, draws) = self.prepared.samples, current.errors.shape
        roots = np.sqrt(samples.shares[samples.order] / draws)[:, None]
        errors = (current.errors[np.argsort(self.order)] * roots).reshape(d, -1).T
        return errors, np.repeat(samples.order, draws)
