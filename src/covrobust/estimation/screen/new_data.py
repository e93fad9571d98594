"""Wild values in rows that the fit did not see: scored as the fit's were, against its limits."""

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from ...linalg.partial import leading_of_product
from ...linalg.spectral import Eigenpairs
from .cell_scores import Scoring, score_cells
from .predictions import FactorModel

# The least cut-off. A file from an older release has lower ones if its fit found many errors.
_LEAST_CUTOFF = 5.0
# No sample is this many times as volatile as the rest, even if most of its values say so.
_MOST_VOLATILE = 25.0
# Steps of factor analysis: as many as the fit's own screen takes.
_ROUNDS = 3
# The fitted covariance is shrunk already, so it counts as if it came from this many samples.
_AS_IF_EXACT = 1e12
# Rows are scored this many values at a time, which bounds the temporaries.
_CELLS_AT_A_TIME = 2**20


def wild_in_new_rows(
    model: FactoredCovariance, deviations: Array, cutoffs: Array, least_errors: Array
) -> Array:
    """Where `deviations` from the location are wild. The limits are the fit's, for each feature."""
    wild, varies = np.zeros(deviations.shape, dtype=bool), np.flatnonzero(model.variance > 0)
    if varies.size < 2 or np.isnan(cutoffs[varies]).all():
        return wild
    std = np.sqrt(model.variance[varies])
    factors = _factor_model(model.of_varying().scaled(1 / std))
    scoring = Scoring(factors, 0, np.sqrt(factors.variances))
    cutoffs, least = np.fmax(cutoffs[varies], _LEAST_CUTOFF), np.fmax(least_errors[varies] / std, 1)
    step = max(_CELLS_AT_A_TIME // varies.size, 1)
    for start in range(0, len(wild), step):
        values = deviations[start : start + step, varies] / std
        gross = np.abs(values) > np.maximum(_MOST_VOLATILE * cutoffs, least)
        found = score_cells(np.where(gross, np.nan, values), 0, np.ones(len(values)), scoring)
        beyond = (found.sizes > cutoffs * found.noise) & (found.errors > least)
        wild[start : start + step, varies] = beyond | gross
    return wild


def _factor_model(correlations: FactoredCovariance) -> FactorModel:
    """The few factors that come nearest to the fitted correlations."""

    def leading(scale: Array, count: int) -> Eigenpairs:
        return leading_of_product(
            lambda columns: (correlations.product(columns.T / scale) / scale).T, scale.size, count
        )

    noise = variances = np.ones(correlations.noise.size)
    for _ in range(_ROUNDS):
        found = FactorModel.of(leading, variances, noise, _AS_IF_EXACT)
        noise = found.noise
    return found
