"""Noticing where what was put into the gaps overrules the values that were observed.

Filling assumes one covariance throughout. A late listing thus inherits the earlier years of its
close relatives, and no valid matrix may exist that agrees with every pair's own period.
"""

import numpy as np

from ..._support import Array
from ..fisher import fisher_freedom, fisher_z
from ..noise_scales import VARIANCE_FLOOR
from ..persistence import independent
from ..stages import Stages

# In standard errors of Fisher's z, which is the bound that complete data obeys.
_BEYOND_CHANCE = 6.0
# A smaller difference between two correlations is not worth a warning, however sure it is.
_NOTABLE = 0.1
# This many features with the most gaps are compared with each other, and with as many that have
# the fewest. That keeps the check under a second.
_MOST_FEATURES = 250
# This many samples give a correlation to 0.015, which is well within what is notable.
_MOST_SAMPLES = 5000
# A series with more memory than this counts as having this much, so that it is worth some samples.
_MOST_MEMORY = 0.999


def contradictions(stages: Stages) -> list[str]:
    """A warning, if one is due."""
    prepared, gaps = stages.mended.prepared, stages.cleaned.gaps_per_column
    # Fewer gaps than this cannot move a correlation notably.
    few = gaps.max() < _NOTABLE / 2 * prepared.given.shape[0]
    if few or gaps.size < 2 or stages.residual is None:
        return []
    ranked, chosen = np.argsort(gaps, kind="stable"), np.zeros(gaps.size, dtype=bool)
    chosen[ranked[:_MOST_FEATURES]] = chosen[ranked[-_MOST_FEATURES:]] = True
    rows, samples = prepared.samples.weighted_subsample(stages.settings.seed, _MOST_SAMPLES)
    given, whole = (
        x.select(chosen, 1).take(rows)[samples.order] for x in (prepared.given, stages.filled.data)
    )
    given = given * np.sign(prepared.weights[chosen])
    shares = samples.shares[samples.order]
    shared, errors = _on_shared_samples(given, shares)
    matrix = stages.residual.model.among(np.flatnonzero(chosen))
    modelled = matrix / np.sqrt(np.outer(*[np.diag(matrix)] * 2))
    # What the filled data has right, and only the model misses, is no fault of the gaps.
    whole = _standardised(whole, shares)
    filled, missed = (whole.T * shares) @ whole, abs(modelled - shared)
    notable = np.minimum(missed, abs(filled - shared)) > _NOTABLE
    misfits = np.triu(notable * np.abs(fisher_z(modelled) - fisher_z(shared)) / errors, 1)
    if not (count := np.count_nonzero(misfits > _BEYOND_CHANCE)):
        return []
    worst = np.unravel_index(np.argmax((misfits > _BEYOND_CHANCE) * missed), matrix.shape)
    one, other = (stages.cleaned.feature_name(np.flatnonzero(chosen)[k]) for k in worst)
    more = f" So it is with {count - 1:,} more pairs." if count > 1 else ""
    return [
        f"{one} and {other} have a correlation of {shared[worst]:.2f} in the samples that they "
        f"share, but of {modelled[worst]:.2f} in the estimate, which fills their gaps from related "
        f"features.{more} The relations have probably changed over time. Fit only the period that "
        "they share, or favour recent samples with halflife."
    ]


def _standardised(rows: Array, shares: Array) -> Array:
    """With zeros in the gaps."""
    seen = ~np.isnan(rows)
    totals = np.maximum(shares @ seen, np.finfo(float).tiny)
    centred = np.nan_to_num(rows - shares @ np.nan_to_num(rows) / totals)
    std = np.sqrt(shares @ centred**2 / totals)
    return centred / np.where(std > 0, std, 1.0)


def _on_shared_samples(rows: Array, shares: Array) -> tuple[Array, Array]:
    """Each pair's correlation, and the standard error of its z, for rows in the order of time.

    The error allows for memory by Bartlett's formula, and for heavy tails by the fourth moments.
    """
    seen, values = 1.0 * ~np.isnan(rows), _standardised(rows, shares)
    totals = np.maximum((seen.T * shares) @ seen, np.finfo(float).eps)

    def mean(first: Array, second: Array) -> Array:
        return (first.T * shares) @ second / totals

    means = mean(values, seen)
    variances = np.maximum(mean(values**2, seen) - means**2, VARIANCE_FLOOR)
    both = variances * variances.T
    correlation = (mean(values, values) - means * means.T) / np.sqrt(both)
    tails = np.maximum(mean(values**2, values**2) / both / (1 + 2 * correlation**2), 1.0)
    successive = np.maximum((seen[1:] * seen[:-1]).sum(axis=0), 1)
    memory = (values[1:] * values[:-1]).sum(axis=0) / successive
    lagged = np.outer(memory, memory).clip(0, _MOST_MEMORY)
    counts = totals**2 / np.maximum((seen.T * shares**2) @ seen, np.finfo(float).eps)
    return correlation, np.sqrt(tails / fisher_freedom(independent(counts, lagged)))
