"""The local model: a few leading modes, and a regression of the rest on near neighbours.

That is the approximation of Vecchia, *Estimation and Model Identification for Continuous Spatial
Processes*, with coefficients that are estimated instead of derived from a kernel.
"""

from dataclasses import replace

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from ...linalg.gram import Gram
from ...linalg.spectral import quadratic_forms, squared_norms
from ..places import Neighbourhoods, Places, most_correlated
from .evidence import Evidence
from .regressions import errors_by_fold, regress
from .scatter import Scatter
from .variances import with_variances

# On real fields, half as many predict notably worse, and twice as many no better.
_NEIGHBOURS = 20
# Neighbours alone leave distant correlations too low, so F takes this many modes. Half as many
# predict real fields a little better, but stray up to twice as far from the sample's correlations.
_MODES = 10
# F takes this many more for each sample a feature, since more of them are then well determined.
_MODES_PER_SAMPLE = 2.5
# Without places the order follows the data, and more modes keep it from mattering.
_MORE_WITHOUT_PLACES = 2
# F takes no more than this share of the samples' or the features' degrees of freedom.
_MOST_FOR_MODES = 0.3
# Neighbours alone are tried on this many features, the first in the order.
_COARSE = 200
# If they get the modes' variances wrong by this share, F takes all it can. Needless modes
# add error: k of them cost about k/n in loss.
_PLAIN_MISFIT = 0.1
# The gain from choosing neighbours by correlation is measured on about this many features.
_PROBED = 300
# Keeps a mode without variance, as of data of low rank, from dividing 0 by 0.
_TINY = 1e-30


def fit_local(
    scatter: Scatter, places: Places | None, evidence: Evidence
) -> tuple[FactoredCovariance, float]:
    """The model, and the squared distance for each feature that it expects of a new sample."""
    n, d = scatter.count, scatter.variances.size
    if places is None:
        near, optimism = _most_correlated(scatter, evidence)
    else:
        near, optimism = places.neighbourhoods(min(_NEIGHBOURS, d - 1), evidence.events), 1.0
    # The ridge grows with the noise, which optimism understates.
    evidence = replace(evidence, counts=evidence.counts / optimism**2)
    count = (_MODES + _MODES_PER_SAMPLE * n / d) * (_MORE_WITHOUT_PLACES if places is None else 1)
    modes, without = scatter.modes(1 + int(min(count, _MOST_FOR_MODES * min(n, d))))
    removed = _shares_for_factors(modes, scatter, near, evidence, optimism)
    found = regress(without(removed), near, evidence)
    # F was fitted to the held-out samples too. That costs a factor 1 − k/n twice, in the errors as
    # measured and in those that F's own will add, and 1 − k/d for each feature's part in F.
    k = removed.sum()
    held_out = found.held_out * optimism / (1 - k / n) ** 2 / (1 - k / d)
    noise = _noise(found.fitted * optimism, held_out, scatter.variances, near.order)
    factor = (modes * np.sqrt(removed))[:, removed > 0]
    plain = FactoredCovariance(factor, noise, found.links)
    model = with_variances(plain, scatter.variances, evidence.least, True)
    # Noise that has moved into the factors still counts.
    noise = np.maximum(model.noise, noise * np.minimum(scatter.variances / plain.variance, 1))
    # One fold gives only a rough figure for the optimism, so it counts twice against this model.
    return model, optimism * float(np.mean(held_out * found.of_all_samples / noise))


def _noise(fitted: Array, held_out: Array, variances: Array, order: Array) -> Array:
    """D: the held-out error variance for fine features, and the fitted one for coarse features.

    The variances are fixed, so a margin for new samples in one error is taken from the others. It
    goes to the errors that add little variance. The one at rank r reaches about d/2r features.
    """
    reach = held_out / variances * order.size / (2 + 2 * np.argsort(order))
    return (1 + reach) / (1 / held_out + reach / fitted)


def _shares_for_factors(
    modes: Array, scatter: Scatter, near: Neighbourhoods, evidence: Evidence, optimism: float
) -> Array:
    """How much of each mode's variance goes into F.

    At most what it has beyond the last mode, so that nothing jumps when two change places. And only
    as far as neighbours alone get it wrong, which a model of the coarsest features shows.
    """
    coarse, among = near.coarsest(_COARSE)
    part = scatter.select(coarse)
    found = regress(part, among, evidence.select(coarse))
    noise = _noise(found.fitted * optimism, found.held_out * optimism, part.variances, among.order)
    alone = FactoredCovariance(np.zeros((noise.size, 0)), noise, found.links)
    alone = alone.scaled(np.sqrt(part.variances / alone.variance))
    filters = (modes[coarse] / part.variances[:, None]).T
    modelled = np.einsum("kj,kj->k", alone.product(filters), filters) + _TINY
    seen = np.abs(quadratic_forms(filters, part.matrix()[:])) + _TINY
    values = squared_norms(modes.T / np.sqrt(scatter.variances)) + _TINY
    misfit = np.average(np.log(modelled / seen) ** 2, weights=values)
    return (1 - values[-1] / values).clip(0) * min(misfit / _PLAIN_MISFIT**2, 1)


def _most_correlated(scatter: Scatter, evidence: Evidence) -> tuple[Neighbourhoods, float]:
    """The neighbours, and by what factor they predict a fold too well for being chosen with its
    help. That is measured on the middle fold, against neighbours that were chosen without it.
    """
    d = scatter.variances.size
    # In an order by a continuous statistic, only two features ever change places at once.
    order = np.argsort(-evidence.events, kind="stable")

    def chosen(matrix: Array | Gram, visit: Array) -> Neighbourhoods:
        scale = (matrix.diagonal() + evidence.least) ** -0.5
        return most_correlated(matrix, order, min(_NEIGHBOURS, d - 1), visit, scale)

    near = chosen(scatter.matrix(), np.arange(d))
    probed = near.visit[:: -(-d // _PROBED)]
    helped = errors_by_fold(scatter, replace(near, visit=probed), evidence)
    fold = helped.shape[1] // 2
    fair = errors_by_fold(scatter, chosen(scatter.matrix(without_fold=fold), probed), evidence)
    return near, max(float(np.exp(np.log(fair / helped)[:, fold].mean())), 1.0)
