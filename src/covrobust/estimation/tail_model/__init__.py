"""One model of a tail, which gives any score a trust from 0 to 1.

Trust is the posterior chance that an excess is real, averaged over a grid of `hypotheses`. It is
continuous in the histogram, and so in the data. A *group* is a set of scores that share a tail,
such as those of one feature.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support import Array, ramp
from .bins import COUNT, FAR, Tails, histogram
from .hypotheses import Tables, hypotheses

__all__ = ["Population", "Tails", "fit_tail", "histogram"]

# Trust is exactly 0 up to the first chance of being real, and exactly 1 from the second.
_CHANCES = (0.05, 0.8)
# Less trust than this is none, so that a clear error leaves the fit altogether.
_NO_TRUST = 1e-6
# A tail is heavy as far as its chance of an excess far out passes this, which is that of
# Gaussian distances in a few dozen samples.
_LIGHT_TAIL = 2e-3
# The power of the pooled likelihood that gives the real tails "near" the pooled one.
_NEAR = 0.05
# Hypotheses with under this share of the likeliest one's weight are left out, to save time.
_NEGLIGIBLE = 1e-3
# The count of groups of each of the `_sorts` that is assumed beforehand. Few have their own errors.
_BEFOREHAND = (0.25, 0.25, 0.25, 0.05)
# Steps of EM for the shares of the four sorts. Twice as many change nothing.
_EM_STEPS = 20
# The likelihoods of this many groups stay in the cache.
_GROUPS_AT_A_TIME = 64


def fit_tail(counts: Array, share_seen: float, wariness: float) -> Tails:
    """Of rows' distances, which have no bound, from the `histogram` of this share of them.

    The prior of a heavy real tail falls as this power of its heaviness.
    """
    found = hypotheses()
    prior = _prior(counts, share_seen) * ~found.bounded / (1 + found.far / _LIGHT_TAIL) ** wariness
    weights = prior * _likelihoods(found.tables.log_likelihoods(counts))
    weights[weights <= _NEGLIGIBLE**2 * weights.max()] = 0.0
    return _as_tails(found.tables.outlook(weights, counts))


@dataclass(frozen=True, eq=False)
class Population:
    """What many groups say of one more: its `prior` over some `tables`, and the `usual` outlook."""

    tables: Tables
    prior: Array
    usual: Array

    @classmethod
    def of(cls, counts: Array, share_seen: float = 1.0) -> "Population":
        """From the groups' `histogram`, which holds this share of all excesses.

        EM finds how common each of the four `_sorts` is.
        """
        total, far = counts.sum(axis=0, keepdims=True), _far(counts)
        sorts = _sorts(total, share_seen)
        used = np.flatnonzero(sorts.any(axis=0))
        tables, sorts = hypotheses().tables.select(used), sorts[:, used]
        evidence = np.ones((len(counts), len(sorts)))
        for groups, likelihoods in _own_likelihoods(tables, counts):
            evidence[groups] = likelihoods @ sorts.T
        shares, evidence, far = np.ones(len(sorts)), evidence[far > 0], far[far > 0]
        for _ in range(_EM_STEPS):
            shares *= (far / (evidence @ shares)) @ evidence
            shares += np.multiply(_BEFOREHAND, (1, 1, 1, share_seen))
            shares[0] += len(counts) - far.sum()
        return cls(tables, shares / shares.sum() @ sorts, tables.outlook(sorts[:1], total)[0])

    def tails(self, counts: Array) -> Tails:
        """A group has the usual tail until it has something far out, which spares most the work.

        Where `counts` stops short of the last bins, so do the tails. They then serve only to weigh
        the excesses that were counted.
        """
        far, usual = _far(counts), self.usual[:, : counts.shape[1]]
        outlook = np.tile(usual, (len(counts), 1, 1))
        for groups, likelihoods in _own_likelihoods(self.tables, counts):
            likelihoods *= self.prior
            own = self.tables.outlook(likelihoods, counts[groups])
            outlook[groups] += far[groups, None, None] * (own - usual)
        return _as_tails(outlook)

    def usual_tail(self) -> Tails:
        return _as_tails(self.usual[None])


def _sorts(total: Array, share_seen: float) -> Array:
    """Priors (4, H) for a group, given the histogram of all groups together.

    It has the pooled hypothesis; or a real tail near the pooled one, with the pooled errors; or
    any real tail, without errors or with errors of its own.
    """
    found = hypotheses()
    broad, logs = _prior(total, share_seen), found.tables.log_likelihoods(total)[0]
    pooled, near = (broad * _likelihoods(power * logs) for power in (1.0, _NEAR))
    near = np.bincount(found.tail, near)[found.tail] * np.bincount(found.kind, pooled)[found.kind]
    likely = [np.maximum(x - _NEGLIGIBLE * x.max(), 0.0) for x in (pooled, near)]
    sorts = np.array([*likely, broad * (found.kind == 0), broad * found.coarse * (found.kind > 0)])
    return sorts / sorts.sum(axis=1, keepdims=True)


def _prior(counts: Array, share_seen: float) -> Array:
    """Among more scores than were counted, more are far out by chance, so errors need proof."""
    found = hypotheses()
    if share_seen == 1:
        return found.prior
    return found.prior * share_seen ** np.minimum(found.share * counts.sum() / share_seen, 1.0)


def _likelihoods(logs: Array) -> Array:
    """In place. The floor keeps their products from underflowing."""
    return np.exp(np.maximum(logs, -200.0, out=logs), out=logs)


def _far(counts: Array) -> Array:
    return np.minimum(counts[:, FAR:].sum(axis=1), 1.0)


def _own_likelihoods(tables: Tables, counts: Array) -> Iterator[tuple[Array, Array]]:
    chosen = np.flatnonzero(_far(counts))
    for start in range(0, chosen.size, _GROUPS_AT_A_TIME):
        groups = chosen[start : start + _GROUPS_AT_A_TIME]
        yield groups, _likelihoods(tables.log_likelihoods(counts[groups]))


def _as_tails(outlook: Array) -> Tails:
    curves = ramp(outlook[:, 0], *_CHANCES)
    curves[:, 0], curves[:, COUNT - 2 :] = 1.0, 0.0
    curves = np.minimum.accumulate(curves, axis=1)
    # A little trust in a huge error would be much harm, so what is under a half dwindles.
    curves[:, 1:] *= np.cumprod(np.minimum(2 * curves[:, :-1], 1.0), axis=1)
    return Tails(np.where(curves > _NO_TRUST, curves, 0.0), outlook[:, 1])
