"""One model of a tail, which gives any score a trust from 0 to 1.

Trust is the posterior chance that an excess is real, averaged over a grid of `hypotheses`. It is
continuous in the histogram, and so in the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support import Array, ramp
from .bins import Tails, histogram
from .hypotheses import hypotheses

__all__ = ["Population", "Tails", "fit_tail", "histogram"]

# Trust is exactly 0 up to the first chance of being real, and exactly 1 from the second.
_CHANCES = (0.05, 0.8)
_NO_TRUST = 1e-6
# From this bin on an excess is far out: for a cell, about 4σ.
_FAR_BIN = 11
# A tail is heavy as far as its chance of an excess beyond that bin passes this: a Gaussian's
# distances have it in a few dozen samples.
_LIGHT_TAIL = 2e-3
# The power of the pooled likelihood that gives the real tails "near" the pooled one.
_NEAR = 0.05
_EM_STEPS = 20
_GROUPS_AT_A_TIME = 64


def fit_tail(counts: Array, share_seen: float, wariness: float) -> Tails:
    """Of rows' distances, which have no bound, from the `histogram` of this share of them.

    The prior of a heavy real tail falls as this power of its heaviness.
    """
    found = hypotheses()
    heaviness = 1 + found.real[:, _FAR_BIN + 1 :].sum(axis=1, keepdims=True) / _LIGHT_TAIL
    prior = _prior(counts, share_seen) * ~found.bounded / heaviness**wariness
    return _as_tails(found.outlook(prior * _relative(found.log_likelihoods(counts)), counts))


@dataclass(frozen=True, eq=False)
class Population:
    """What many groups say of one more: its `prior`, and the `usual` outlook."""

    prior: Array
    usual: Array

    @classmethod
    def of(cls, counts: Array, share_seen: float = 1.0) -> "Population":
        """From the groups' `histogram`, which holds this share of all excesses.

        A group is of one of four sorts. It has the pooled hypothesis; or a real tail near the
        pooled one, with the pooled errors; or any real tail, without or with errors of its own. EM
        finds how common each sort is.
        """
        found, total = hypotheses(), counts.sum(axis=0, keepdims=True)
        broad, logs = _prior(total, share_seen), found.log_likelihoods(total)
        pooled, near = (broad * _relative(power * logs)[0] for power in (1.0, _NEAR))
        clean = np.arange(found.shares.size) == 0
        near = np.outer(near.sum(axis=1), pooled.sum(axis=0))
        sorts = np.array([pooled, near, broad * clean, broad * ~clean]).reshape(4, -1)
        sorts /= sorts.sum(axis=1, keepdims=True)

        far, evidence = _far(counts), np.ones((len(counts), len(sorts)))
        for groups, likelihoods in _own_likelihoods(counts):
            evidence[groups] = likelihoods.reshape(groups.size, -1) @ sorts.T
        shares = np.ones(len(sorts))
        for _ in range(_EM_STEPS):
            chances = evidence[far > 0] * shares
            shares = (far[far > 0] / chances.sum(axis=1)) @ chances + 1 / len(sorts)
            shares[0] += len(counts) - far.sum()
        prior = (shares / shares.sum() @ sorts).reshape(broad.shape)
        return cls(prior, found.outlook(pooled[None], total)[0])

    def tails(self, counts: Array) -> Tails:
        """A group has the usual tail until it has something far out, which spares most the work."""
        far, real = _far(counts), np.tile(self.usual, (len(counts), 1, 1))
        for groups, likelihoods in _own_likelihoods(counts):
            likelihoods *= self.prior
            own = hypotheses().outlook(likelihoods, counts[groups])
            real[groups] += far[groups, None, None] * (own - self.usual)
        return _as_tails(real)

    def usual_tail(self) -> Tails:
        return _as_tails(self.usual[None])


def _prior(counts: Array, share_seen: float) -> Array:
    """Among more scores than were counted, more are far out by chance, so errors need proof."""
    found = hypotheses()
    return found.prior * share_seen ** np.minimum(found.shares * counts.sum() / share_seen, 1.0)


def _relative(logs: Array) -> Array:
    """Likelihoods over each group's highest. The floor keeps their products from underflowing."""
    logs = logs - logs.max(axis=(1, 2), keepdims=True)
    return np.exp(np.maximum(logs, -200.0, out=logs), out=logs)


def _far(counts: Array) -> Array:
    return np.minimum(counts[:, _FAR_BIN:].sum(axis=1), 1.0)


def _own_likelihoods(counts: Array) -> Iterator[tuple[Array, Array]]:
    chosen = np.flatnonzero(_far(counts))
    for start in range(0, chosen.size, _GROUPS_AT_A_TIME):
        groups = chosen[start : start + _GROUPS_AT_A_TIME]
        yield groups, _relative(hypotheses().log_likelihoods(counts[groups]))


def _as_tails(outlook: Array) -> Tails:
    curves = ramp(outlook[:, 0], *_CHANCES)
    curves[:, 0], curves[:, -2:] = 1.0, 0.0
    curves = np.minimum.accumulate(curves, axis=1)
    # A little trust in a huge error would be much harm, so what is under a half dwindles.
    curves[:, 1:] *= np.cumprod(np.minimum(2 * curves[:, :-1], 1.0), axis=1)
    return Tails(np.where(curves > _NO_TRUST, curves, 0.0), outlook[:, 1])
