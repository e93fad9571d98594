"""Wild values in rows that the fit did not see."""

import numpy as np

from ...._support import Array
from ....linalg.factored import FactoredCovariance
from .scores import TRUSTED_WITHIN, sample_levels, volatilities

# No other cells vouch for new data's share of errors, so the cut-off is never below this.
_LEAST_CUTOFF = 4.5
# Cells are conditioned out worst first: at a time, one for this many features, and only those with
# this share of the worst one's score, since a wild cell inflates its neighbours' scores.
_FEATURES_PER_STEP = 50
_NEAR_THE_WORST = 0.5
_MOST_WILD = 0.5


def wild_in_new_rows(
    model: FactoredCovariance, deviations: Array, cutoffs: Array, least_errors: Array
) -> Array:
    """Where `deviations` from the location are wild. The limits are the fit's, for each feature."""
    wild, varies = np.zeros(deviations.shape, dtype=bool), np.flatnonzero(model.variance > 0)
    if varies.size < 2 or np.isnan(cutoffs[varies]).all():
        return wild
    model, rows = model.select(varies), deviations[:, varies]
    std, precisions = np.sqrt(model.variance), model.precision_diagonal
    cutoffs, least = np.fmax(cutoffs[varies], _LEAST_CUTOFF), np.fmax(least_errors[varies], std)

    def errors_of(part: Array) -> Array:
        return np.abs(model.solve(model.completed(part))) / precisions + 0 * part

    levels = sample_levels(rows / std)[:, None]
    trusted = np.where(np.abs(rows) > TRUSTED_WITHIN * std * levels, np.nan, rows)
    scales = np.maximum(levels, volatilities(errors_of(trusted) * np.sqrt(precisions))[:, None])
    active, found = np.arange(len(rows)), np.zeros(rows.shape, dtype=bool)
    batch = -(-varies.size // _FEATURES_PER_STEP)
    while active.size:
        errors = errors_of(np.where(found[active], np.nan, rows[active]))
        scores = np.nan_to_num(errors * np.sqrt(precisions) / scales[active])
        worst = scores.max(axis=1, keepdims=True)
        scores[~((scores > cutoffs) & (errors > least))] = 0.0
        # Worse cells that are not wild, as in a feature of rain, must not shield the rest.
        worst = np.minimum(worst, scores.max(axis=1, keepdims=True))
        bar = np.partition(scores, -batch, axis=1)[:, -batch, None]
        new = (scores > 0) & (scores >= np.maximum(bar, _NEAR_THE_WORST * worst))
        found[active] |= new
        active = active[new.any(axis=1) & (found[active].mean(axis=1) < _MOST_WILD)]
    if (touched := found.any(axis=1)).any():
        # A cell that was blamed for a worse one found later is cleared again.
        expected = model.completed(np.where(found, np.nan, rows)[touched])
        found[touched] &= np.abs(rows[touched] - expected) > np.maximum(
            least, cutoffs * scales[touched] / np.sqrt(precisions)
        )
    wild[:, varies] = found
    return wild
