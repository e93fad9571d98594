"""The grid of hypotheses about a histogram: one of R real tails, with one of E kinds of errors.

A real excess passes x with the chance exp(−((1 + x)ᵖ − 1) / (p·s) − x / taper). The power p = 1
gives a Gaussian's tail, and p → 0 a generalised Pareto tail like that of Student's t with 2/s
degrees of freedom. Errors are a share of the excesses, which cluster or scatter far out.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from . import bins

# The powers p, from a Gaussian's tail to a Pareto tail.
_POWERS = (1.0, 0.7, 0.45, 0.3, 0.2, 0.1, 1e-6)
# The logarithms of s. They lie closest where most real tails are.
_LOG_SCALES = np.r_[-1.5, -1.0, np.arange(-4, 5) / 6, 1.0, 1.4, 2.0]
# The standard deviation of the logarithm of s, whose prior mean is 0.
_SCALE_DOUBT = 0.75
# Up to this s, a Pareto tail is *tame*: it has about a fourth moment.
_TAME = 0.62
# From this s on it is *wild*, and has no mean.
_WILD = 1.9
# Tails between the two, like those of returns, must bend down far out, or no split would ever stand
# apart. One way is a power p of at least this.
_LEAST_POWER = 0.2
# The other way is a taper. These logarithms put it at about 6, 10 and 16σ.
_LOG_TAPERS = (3.5, 4.5, 5.5)
# Wild tails may pile up against a bound, as sea ice does. These are its logarithms.
_LOG_BOUNDS = (4.0, 5.0, 6.3, 8.0, 10.0, 12.5, 16.0)

# The share that stands for no errors, which has half of the prior. It is above 0, so that some
# hypothesis explains any value.
_NO_SHARE = 1e-8
# The shares of the excesses that may be errors, each with its prior weight. Few are likelier.
_SHARES = {3e-5: 1.0, 5e-4: 1.0, 5e-3: 1.0, 0.04: 0.2, 0.2: 0.2, 0.5: 0.2}
# The logarithms of the excesses about which errors may cluster, as those of one size do.
_CLUSTERS = (2.3, 2.75, 3.2, 3.8, 4.6, 5.6, 7.0, 9.0, 12.0, 16.0)
# The logarithms of the excesses beyond which errors of many sizes may scatter.
_ONSETS = (2.2, 3.0, 4.5, 7.0)
# A cluster's width as a share of its logarithm, at which it overlaps the next cluster.
_CLUSTER_WIDTH = 0.07
# The same for scattered errors, which reach far beyond their onset.
_SCATTER_WIDTH = 0.6
# This share of a cluster's errors scatters beyond it, so that one stray does not rule it out.
_STRAYS = 0.02
# Where they begin, errors outnumber real values by this much. Else they would only patch a misfit.
_STANDING_OUT = 15.0
# A cluster also rises this many times above the valley before it.
_VALLEY = 1.5
# No model fits a crowded bin to within its Poisson error, so a bin counts as this many at most.
_MOST_IN_A_BIN = 30.0
# One feature's own errors are tried only at shares above this, since its few values show no less.
_SEEN_IN_A_FEATURE = 1e-3
# They are tried with one real tail in this many, since the time for each feature grows with that.
_ONE_IN = 9


@dataclass(frozen=True, eq=False)
class Tables:
    """For each of H hypotheses and B bins (B, H): the chance of a real excess, and of any.

    Each hypothesis is contiguous in memory, which makes it quick to `select`.
    """

    real: Array
    chance: Array
    log_chance: Array
    real_share: Array

    def select(self, which: Array) -> "Tables":
        return Tables(*(table.T.take(which, axis=0).T for table in vars(self).values()))

    def log_likelihoods(self, counts: Array) -> Array:
        """Poisson's, (G, H) from histograms (G, B), less each group's highest."""
        used = _occupied(counts)
        counts = counts[:, used]
        say = 1 / (1 + counts / _MOST_IN_A_BIN)
        logs = (say * counts) @ self.log_chance[used]
        # The chances sum to 1, so the empty bins' expected counts follow from the others'.
        logs += ((1 - say) * counts.sum(axis=1, keepdims=True)) @ self.chance[used]
        logs -= logs.max(axis=1, keepdims=True)
        return logs

    def outlook(self, weights: Array, counts: Array) -> Array:
        """For each bin: that an excess there is real, and that a real one is there (G, 2, B).

        The posterior's `weights` (G, H) have taken in the excesses that were counted. A new one
        in an empty bin beyond the real ones would itself be evidence, so there each hypothesis also
        counts by the chance that it gives to one. `counts` may stop short of the last bins.
        """
        used, wanted = _occupied(counts), slice(counts.shape[1])
        real = weights @ self.real[wanted].T
        chances = real / (weights @ self.chance[wanted].T + 1e-300)
        counted = weights @ self.real_share[used].T / weights.sum(axis=1)[:, None]
        real_beyond = np.cumsum((counts[:, used] * counted)[:, ::-1], axis=1)[:, ::-1]
        reached = np.minimum(2 * (counts[:, used] + real_beyond), 1.0)
        chances[:, used] += reached * (counted - chances[:, used])
        return np.stack([chances, real / real.sum(axis=1, keepdims=True)], axis=1)


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """For each: which real `tail` and which `kind` of errors it has, of which 0 stands for none.

    `share` is that of its errors, and `far` its real tail's chance beyond about 4σ of a Gaussian.
    The `coarse` ones are enough for the few values of one feature.
    """

    tables: Tables
    prior: Array
    tail: Array
    kind: Array
    share: Array
    far: Array
    bounded: Array
    coarse: Array


def _occupied(counts: Array) -> slice:
    return slice(1, int(np.flatnonzero(counts.any(axis=0)).max(initial=0)) + 1)


def _binned(survival: Array) -> Array:
    chances = -np.diff(survival)
    chances[:, 0] = 0.0
    return chances / chances.sum(axis=1, keepdims=True)


def _cluster_hazard(centre: Array) -> Array:
    """The cumulative hazard, at the bins' edges, of a logistic distribution about each centre."""
    return np.logaddexp(0, (bins.EDGES / centre - 1) / _CLUSTER_WIDTH)


def _real_tails() -> tuple[Array, Array, Array]:
    """The bins' chances (R, B), the prior weights (R, 1), and which tails are bounded."""
    weights = np.gradient(_LOG_SCALES) * np.exp(-0.5 * (_LOG_SCALES / _SCALE_DOUBT) ** 2)
    tails, pareto, never = [], _POWERS[-1], np.inf
    for scale, weight in zip(np.exp(_LOG_SCALES), weights, strict=True):
        between = _TAME < scale < _WILD
        forms = [(p, never, never) for p in _POWERS if p >= _LEAST_POWER or not between]
        forms += [(pareto, taper, never) for taper in _LOG_TAPERS if between]
        forms += [(pareto, never, bound) for bound in _LOG_BOUNDS if scale >= _WILD]
        tails += [(scale, weight, *form) for form in forms]
    scale, weight, power, taper, bound = np.array(tails).T[:, :, None]
    hazard = np.expm1(power * np.log1p(np.exp(bins.EDGES))) / (power * scale)
    hazard += np.exp(bins.EDGES - taper) + np.where(bound < never, _cluster_hazard(bound), 0.0)
    return _binned(np.exp(-hazard)), weight, bound < never


@functools.cache
def hypotheses() -> Hypotheses:
    """Every pair of a real tail and a kind of errors in which the errors stand apart."""
    real, weights, bounded = _real_tails()
    places = [(x, 1 - _STRAYS) for x in _CLUSTERS] + [(x, 0.0) for x in _ONSETS]
    kinds = [(_NO_SHARE, len(places) * sum(_SHARES.values()), *places[-1])]
    kinds += [(*share, *place) for share, place in itertools.product(_SHARES.items(), places)]
    share, odds, onset, clustered = np.array(kinds).T[:, :, None]
    hazard = _cluster_hazard(onset)
    scattered = 1 / (1 + (hazard * _CLUSTER_WIDTH / _SCATTER_WIDTH) ** 1.5)
    errors = _binned(clustered * np.exp(-hazard) + (1 - clustered) * scattered)

    wrong, right = share * errors, (1 - share) * real[:, None]
    steps = np.arange(bins.COUNT) - (np.searchsorted(bins.EDGES, onset) - 1)
    valley = np.where(steps <= 0, right + wrong, np.inf)[:, :, 1:].min(axis=2)
    bar = np.maximum(_STANDING_OUT * right[:, steps == 0], _VALLEY * valley * clustered.T)
    apart = wrong[steps == 0] > bar
    apart[:, 0] = True
    tail, kind = np.nonzero(apart)
    chance = right[tail, kind] + wrong[kind] + 1e-300
    right = right[tail, kind]
    tables = Tables(right.T, chance.T, np.log(chance).T, (right / chance).T)
    prior, far = weights[tail, 0] * odds[kind, 0], real[tail, bins.FAR + 1 :].sum(axis=1)
    coarse = (kind == 0) | (((tail + kind) % _ONE_IN == 0) & (share[kind, 0] > _SEEN_IN_A_FEATURE))
    return Hypotheses(tables, prior, tail, kind, share[kind, 0], far, bounded[tail, 0], coarse)
