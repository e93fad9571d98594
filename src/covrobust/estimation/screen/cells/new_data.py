"""Wild values in rows that the fit did not see. Each row is judged by itself."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._support import Array
from ....linalg.factored import FactoredCovariance
from .scores import TRUSTED_WITHIN, sample_levels, volatilities

# No other cells vouch for new data's share of errors, so the cut-off is never below this.
_LEAST_CUTOFF = 4.5
# No sample is this many times as volatile as the rest, even if most of its values say so.
_MOST_VOLATILE = 25.0
# Cells are conditioned out worst first: at a time, one for this many features, and only those with
# this share of the worst one's score, since a wild cell inflates its neighbours' scores.
_FEATURES_PER_STEP = 50
_NEAR_THE_WORST = 0.5
_MOST_WILD = 0.5
# Among more features, those that a row lacks hardly widen the errors of the rest.
_MOST_FEATURES_TO_WIDEN = 1000
_CELLS_AT_A_TIME = 2**20


def wild_in_new_rows(
    model: FactoredCovariance, deviations: Array, cutoffs: Array, least_errors: Array
) -> Array:
    """Where `deviations` from the location are wild. The limits are the fit's, for each feature."""
    wild, varies = np.zeros(deviations.shape, dtype=bool), np.flatnonzero(model.variance > 0)
    if varies.size < 2 or np.isnan(cutoffs[varies]).all():
        return wild
    model = model.of_varying()
    least = np.fmax(least_errors[varies], np.sqrt(model.variance))
    judge = _Judge(model, np.fmax(cutoffs[varies], _LEAST_CUTOFF), least)
    step = max(_CELLS_AT_A_TIME // varies.size, 1)
    for start in range(0, len(wild), step):
        wild[start : start + step, varies] = judge.wild(deviations[start : start + step, varies])
    return wild


@dataclass(frozen=True, eq=False)
class _Judge:
    """`scales`, in the methods, is a column of how volatile each row is."""

    model: FactoredCovariance
    cutoffs: Array
    least: Array

    @cached_property
    def _std(self) -> Array:
        return np.sqrt(self.model.variance)

    @cached_property
    def _noise(self) -> Array:
        """Each feature's standard deviation, given all the others."""
        return self.model.precision_diagonal**-0.5

    def wild(self, rows: Array) -> Array:
        gross = np.abs(rows) > np.maximum(_MOST_VOLATILE * self.cutoffs * self._std, self.least)
        rows = np.where(gross, np.nan, rows)
        levels = sample_levels(rows / self._std)[:, None]
        far = np.abs(rows) > TRUSTED_WITHIN * self._std * levels
        trusted = self._filled(rows, far)
        sizes = np.where(far | np.isnan(rows), np.nan, self._errors(trusted) / self._noise)
        scales = np.maximum(levels, volatilities(sizes)[:, None])

        # Far values go first, so that none is blamed on its twin. But what the others foretell as
        # they stand is an event that they share.
        as_they_stand = self._errors(np.where(np.isnan(rows), trusted, rows))
        errors = np.minimum(np.abs(rows - trusted), as_they_stand)
        found = self._worst_first(rows, far & (errors > self._limits(scales)), scales)
        if (touched := found.any(axis=1)).any():
            found[touched] = self._confirmed(rows[touched], found[touched], scales[touched])
        return found | gross

    def _filled(self, rows: Array, left_out: Array) -> Array:
        return np.nan_to_num(self.model.completed(np.where(left_out, np.nan, rows)))

    def _errors(self, full_rows: Array) -> Array:
        """How far each value is from what all the others in its row predict."""
        return np.abs(self.model.solve(full_rows)) * self._noise**2

    def _limits(self, scales: Array) -> Array:
        return np.maximum(self.least, self.cutoffs * scales * self._noise)

    def _worst_first(self, rows: Array, found: Array, scales: Array) -> Array:
        active, batch = np.arange(len(rows)), -(-rows.shape[1] // _FEATURES_PER_STEP)
        while active.size:
            errors = self._errors(self._filled(rows[active], found[active]))
            wild = (
                (errors > self._limits(scales[active])) & ~found[active] & ~np.isnan(rows[active])
            )
            scores = wild * errors / self._noise
            bar = np.partition(scores, -batch, axis=1)[:, -batch]
            new = wild & (scores >= np.maximum(bar, _NEAR_THE_WORST * scores.max(axis=1))[:, None])
            found[active] |= new
            active = active[new.any(axis=1) & (found[active].mean(axis=1) < _MOST_WILD)]
        return found

    def _confirmed(self, rows: Array, found: Array, scales: Array) -> Array:
        """Clears the cells that were blamed for others, or for lack of their neighbours."""
        errors = np.abs(rows - self._filled(rows, found))
        wild, lacking = found & (errors > self._limits(scales)), found | np.isnan(rows)
        if rows.shape[1] > _MOST_FEATURES_TO_WIDEN:
            return wild
        reach = errors / (self.cutoffs * scales)
        doubtful = wild & (reach < self._std) & (lacking.sum(axis=1, keepdims=True) > 1)
        places, step = np.argwhere(doubtful), _CELLS_AT_A_TIME // rows.shape[1]
        for start in range(0, len(places), step):
            i, j = places[start : start + step].T
            # The conditional mean of a feature's own column of Σ is the variance explained.
            columns = self.model.product(np.arange(rows.shape[1]) == j[:, None])
            explained = self._filled(columns, lacking[i])[np.arange(j.size), j]
            wild[i, j] = reach[i, j] ** 2 > self._std[j] ** 2 - explained
        return wild
