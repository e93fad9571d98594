"""The grid of hypotheses about a histogram: one of R real tails, with one of E kinds of errors.

A real excess passes x with the chance exp(−((1 + x)ᵖ − 1) / (p·s)). The power p = 1 gives a
Gaussian's tail, and p → 0 a generalised Pareto tail like that of Student's t with 2/s degrees of
freedom. Rain and stock returns lie between. Errors are a share of the excesses, from some onset on.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from . import bins

_POWERS = (1.0, 0.7, 0.45, 0.3, 0.2, 0.1, 1e-6)
_LOG_SCALES = np.r_[-1.5, -1.0, np.arange(-4, 5) / 6, 1.0, 1.4, 2.0]
# The standard deviation of the logarithm of s, whose prior mean is 0.
_SCALE_DOUBT = 0.75
# A tail bends down by at least this power, as those of returns do far out. The exceptions are those
# with s up to the first bound, which have about a fourth moment, and from the second, which have
# no mean, like that of the ice in a sea that rarely freezes.
_LEAST_POWER = 0.2
_UNBENT = (0.62, 1.9)

# The share of the excesses that are errors, and its prior weight. Half of the prior is on none.
_SHARES = {3e-5: 1.0, 5e-4: 1.0, 5e-3: 1.0, 0.04: 0.2, 0.2: 0.2, 0.5: 0.2}
# The logarithms of the excesses about which errors cluster, and of those from which they scatter.
_CLUSTERS = (2.3, 2.75, 3.2, 3.8, 4.6, 5.6, 7.0, 9.0, 12.0, 16.0)
_ONSETS = (2.2, 3.0, 4.5, 7.0)
# A cluster's width and the scatter's, as shares of that logarithm, and the strays from a cluster.
_CLUSTER_WIDTH = 0.07
_SCATTER_WIDTH = 0.6
_STRAYS = 0.02
# Where they begin, errors outnumber real values by this much. Else they would only patch a misfit.
_STANDING_OUT = 15.0
# No model fits a crowded bin to within its Poisson error, so a bin counts as this many at most.
_MOST_IN_A_BIN = 30.0


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Each bin's chance under each `real` tail (R, B) and kind of `errors` (E, B), which make up
    `shares` (E) of the whole. The first kind stands for no errors. The `prior` is (R, E).
    """

    real: Array
    errors: Array
    shares: Array
    prior: Array

    @functools.cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """Each bin's chance, its logarithm, and the share of it that is real: all (B, R·E)."""
        real = (self.real.T[:, :, None] * (1 - self.shares)).reshape(bins.COUNT, -1)
        chance = real + np.tile(self.errors.T * self.shares, len(self.real)) + 1e-300
        return chance, np.log(chance), real / chance

    def log_likelihoods(self, counts: Array) -> Array:
        """Poisson's, (G, R, E) from histograms (G, B), but for a constant for each."""
        used = _occupied(counts)
        (chance, log_chance, _), counts = self._tables, counts[:, used]
        say = 1 / (1 + counts / _MOST_IN_A_BIN)
        logs = (say * counts) @ log_chance[used]
        # The chances sum to 1, so the empty bins' expected counts follow from the others'.
        logs += ((1 - say) * counts.sum(axis=1, keepdims=True)) @ chance[used]
        return logs.reshape(len(counts), *self.prior.shape)

    def real_chances(self, weights: Array, counts: Array) -> Array:
        """That an excess in each bin is real (G, B), under posterior `weights` (G, R, E).

        The posterior has taken in the excesses that were counted. A new one beyond them all would
        itself be evidence, so there each hypothesis also counts by how likely it makes one.
        """
        flat, used = weights.reshape(len(weights), -1), _occupied(counts)
        real = (weights @ (1 - self.shares)) @ self.real
        chances = real / (real + (weights.sum(axis=1) * self.shares) @ self.errors + 1e-300)
        counted = flat @ self._tables[2][used].T / flat.sum(axis=1, keepdims=True)
        reached = np.minimum(2 * np.cumsum(counts[:, used][:, ::-1], axis=1)[:, ::-1], 1.0)
        chances[:, used] += reached * (counted - chances[:, used])
        return chances


def _occupied(counts: Array) -> slice:
    return slice(1, int(np.flatnonzero(counts.any(axis=0)).max(initial=0)) + 1)


def _binned(survival: Array) -> Array:
    chances = -np.diff(survival)
    chances[:, 0] = 0.0
    return chances / chances.sum(axis=1, keepdims=True)


@functools.cache
def hypotheses() -> Hypotheses:
    edges = np.r_[-np.inf, bins.log_excess(np.arange(bins.COUNT - 1) + 0.5), np.inf]
    weights = np.gradient(_LOG_SCALES) * np.exp(-0.5 * (_LOG_SCALES / _SCALE_DOUBT) ** 2)
    tails = [
        (power, scale, weight)
        for scale, weight in zip(np.exp(_LOG_SCALES), weights, strict=True)
        for power in _POWERS
        if power >= _LEAST_POWER or not _UNBENT[0] < scale < _UNBENT[1]
    ]
    power, scale, weight = np.array(tails).T[:, :, None]
    real = _binned(np.exp(-np.expm1(power * np.log1p(np.exp(edges))) / (power * scale)))

    places = [(x, 1 - _STRAYS) for x in _CLUSTERS] + [(x, 0.0) for x in _ONSETS]
    kinds = [(1e-8, len(places) * sum(_SHARES.values()), *places[-1])]
    kinds += [(*share, *place) for share, place in itertools.product(_SHARES.items(), places)]
    share, odds, onset, clustered = np.array(kinds).T[:, :, None]
    beyond = np.logaddexp(0, (edges / onset - 1) / _CLUSTER_WIDTH)
    scattered = 1 / (1 + (beyond * _CLUSTER_WIDTH / _SCATTER_WIDTH) ** 1.5)
    errors = _binned(clustered * np.exp(-beyond) + (1 - clustered) * scattered)

    first, share = np.searchsorted(edges, onset[:, 0]) - 1, share[:, 0]
    apart = (
        share * errors[np.arange(share.size), first] > _STANDING_OUT * (1 - share) * real[:, first]
    )
    apart[:, 0] = True
    return Hypotheses(real, errors, share, weight * odds.T * apart)
