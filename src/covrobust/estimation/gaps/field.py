"""Filling a field's gaps once more, now from the neighbours in each sample.

The result is an average of that filling and the first, so that data loses nothing if its places
mean little, or if its seasons or modes say more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._support import EPS, Array
from ...linalg.blocks import MemoryBlocks
from ...running.progress import steps
from ..places import Places
from ..prepare import Prepared
from .field_model import Field
from .field_sampling import Completed, complete_histories
from .influence import row_pulls
from .result import Filled, held_out_folds
from .trial import borrowed_gaps, judge

# The work is done in memory, on about fifteen arrays of this many values.
MOST_CELLS = 20_000_000
# The neighbours come in between these shares of gaps. Fewer are not worth the time.
_FEW_GAPS = (0.001, 0.004)
# They go out between these counts of samples for each feature, which show all that places could.
_MANY_SAMPLES = (5.0, 10.0)
# Of fitting and filling. A further one lowers the error by under 1%.
_ROUNDS = 3
# The errors are drawn for at least this many rows in all, and at least twice for each.
_FEWEST_ROWS = 100

Fill = Callable[[Prepared, int], Filled]


def worth_refilling(prepared: Prepared) -> float:
    """From 0 to 1, so that nothing jumps where the work is skipped."""
    (n, d), samples = prepared.data.shape, prepared.samples
    scarce = np.interp(n / d, _MANY_SAMPLES, (1.0, 0.0))
    if not (prepared.has_gaps and scarce and d > 1):
        return 0.0
    missing = samples.shares @ prepared.data.gather(0, _count_gaps) / d
    return float(scarce * np.interp(missing, _FEW_GAPS, (0.0, 1.0)))


def _count_gaps(block: Array) -> Array:
    return np.isnan(block).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Refiller:
    """`field` holds the `prepared` data's features in this `order`, and its samples by time."""

    prepared: Prepared
    field: Field
    order: Array
    seed: int

    @classmethod
    def of(cls, prepared: Prepared, places: Places, levels: Array, seed: int) -> "Refiller":
        """`levels` is each feature's centre, as far as it can be compared with its neighbours'."""
        times = prepared.samples.order
        weights = (prepared.samples.shares * row_pulls(prepared) ** 2)[times]
        weights *= weights.sum() / (weights @ weights)
        return cls(prepared, *Field.of(prepared.data.load()[times], weights, levels, places), seed)

    def refill(self, filled: Filled, worth: float, fill: Fill) -> Filled:
        """All rounds but the last lack further values, on which they are tried against `fill`."""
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
        first = filled.unseen.scaled(np.full(len(truth), math.sqrt(1 + worth * (factors[1] - 1))))
        folds = held_out_folds(filled.data, filled.samples)
        unseen = first.with_draws(errors * math.sqrt(worth * factors[0]), rows, folds)
        values = filled.data.load()
        values = values + worth * share * (self._as_rows(current.values) - values)
        return Filled(MemoryBlocks(values, filled.data.axis), filled.samples, unseen, filled.converged)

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
