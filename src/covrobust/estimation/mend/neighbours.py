"""Which features predict each one, and which lie around it. Arrays are features × samples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._support import Array, ramp
from ...linalg.places import ABSENT

NEIGHBOURS = 12
# So many of them are chosen by correlation even where there are places, so that twins are found.
PARTNERS = 2
AROUND = 4
# The prior variance of the k-th nearest place's coefficient is exp(−_DECAY · k) times the first's.
_DECAY = 0.2
# A partner gets a say as it leaves this many times less of a feature than the typical one does.
# So spectra and twins get links, and what all features share is left to the modes.
_CLOSER = (1.2, 3.0)
# It has its full say if it is this share of the way nearer to 1 than those that are left out.
_CLEAR_LEAD = 0.5
# Correlations are taken this many standard errors nearer to 0, since the best is partly luck.
_LUCK = 1.0
# With places, a feature's scale is at least this share of that around it.
LIKE_THOSE_AROUND = 0.7
# Values are clipped at this many σ, so that no single one makes a correlation.
CLIP = 4.0
_STRIP = 64


@dataclass(frozen=True, eq=False)
class Around:
    """For each feature, the `nearest` others and their `shares`, which sum to 1 or to 0."""

    nearest: Array
    shares: Array

    @classmethod
    def evenly(cls, nearest: Array) -> "Around":
        """A feature stands in for those that it lacks."""
        nearest = np.where(nearest == ABSENT, np.arange(len(nearest))[:, None], nearest)
        return cls(nearest, np.full(nearest.shape, 1 / nearest.shape[1]))

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        d, count = self.nearest.shape
        starts = count * np.arange(d + 1)
        return sparse.csr_array((self.shares.ravel(), self.nearest.ravel(), starts), (d, d))

    def mean(self, values: Array) -> Array:
        return self._matrix @ values

    def largest(self, sizes: Array, features: Array, samples: Array) -> Array:
        """Around each of these cells. A feature with a small share counts for less."""
        say = np.minimum(self.shares[features] * self.shares.shape[1], 1)
        return (sizes[self.nearest[features], samples[:, None]] * say).max(axis=1, initial=1e-9)


@dataclass(frozen=True, eq=False)
class Graph:
    """For each feature, some `earlier` ones with the `prior` variances of their coefficients, and
    those `around` it. The first `n_places` of the earlier ones were chosen for their places.
    """

    earlier: Array
    prior: Array
    around: Around
    n_places: int = 0

    @classmethod
    def of_places(cls, earlier: Array, around: Array) -> "Graph":
        prior = np.exp(-_DECAY * np.arange(earlier.shape[1])) * (earlier != ABSENT)
        return cls(Around.evenly(earlier).nearest, prior, Around.evenly(around), earlier.shape[1])


def correlated(values: Array, counted: Array, placed: Graph | None) -> Graph:
    """The most correlated features, beside those that the places give."""
    d, own = len(values), np.arange(len(values))[:, None]
    count = min(PARTNERS if placed else NEIGHBOURS, d - 1)
    rows, roots = values.clip(-CLIP, CLIP), np.sqrt(counted)
    rows -= np.vecdot(rows, counted)[:, None] / np.maximum(counted.sum(axis=1), 1e-9)[:, None]
    rows *= roots / np.sqrt(np.vecdot(rows * counted, rows) + 1e-300)[:, None]
    found = []
    for start in range(0, d, _STRIP):
        part = slice(start, start + _STRIP)
        nearness = rows[part] @ rows.T
        np.abs(nearness, out=nearness)
        unrelated = 1 - (np.vecdot(nearness, nearness)[:, None] - 1) / max(d - 1, 1)
        np.fill_diagonal(nearness[:, part], -1)
        around, lead = _leading(nearness, 0 if placed else max(min(AROUND, d - 1), 1))
        shares = lead / (lead.sum(axis=1, keepdims=True) + 1e-12)
        nearness = nearness[:, : max(part.stop, count + 1)]
        later = nearness[:, start:]
        later[np.arange(later.shape[1]) > own[part] - start] = -1
        earlier, lead = _leading(nearness, count)
        earlier = np.where(lead > 0, earlier, own[part])
        sure = _sure_correlations(rows[part], roots[part], rows[earlier], roots[earlier])
        closer = ramp(unrelated / (1 - sure.clip(0) ** 2), *_CLOSER)
        found.append((earlier, closer**2 * ramp(lead, 0, _CLEAR_LEAD), around, shares))
    earlier, prior, around, shares = map(np.vstack, zip(*found, strict=True))
    if placed is None:
        return Graph(earlier, prior, Around(around, shares))
    return replace(
        placed, earlier=np.hstack([placed.earlier, earlier]), prior=np.hstack([placed.prior, prior])
    )


def _sure_correlations(rows: Array, roots: Array, others: Array, their_roots: Array) -> Array:
    """The least that each row's absolute correlations with its `others` are likely to be, in the
    samples that they share.
    """
    own, theirs = rows[:, None] * their_roots, others * roots[:, None]
    norms = np.sqrt(np.vecdot(own, own) * np.vecdot(theirs, theirs) + 1e-300)
    sizes = np.minimum(np.abs(np.vecdot(own, theirs)) / norms, 1 - 1e-12)
    luck = _LUCK / np.sqrt(np.maximum(np.vecdot(roots[:, None], their_roots) - 3, _LUCK**2))
    return (sizes - luck) / (1 - sizes * luck)


def _leading(nearness: Array, count: int) -> tuple[Array, Array]:
    """The columns of each row's `count` highest, and their lead over the next, as a share of the
    way to 1. A choice that fades with its lead has no jump where two change places.
    """
    if count == 0 or count >= nearness.shape[1]:
        return np.zeros((len(nearness), count), dtype=int), np.zeros((len(nearness), count))
    # For so few, repeated maxima are several times quicker than a partition.
    left, rows = nearness.copy(), np.arange(len(nearness))
    some = np.empty((rows.size, count + 1), dtype=int)
    for best in some.T:
        best[:] = left.argmax(axis=1)
        left[rows, best] = -np.inf
    values = np.take_along_axis(nearness, some, 1).clip(0, 1)
    return some[:, :count], (values[:, :count] - values[:, count:]) / (
        1 - values[:, count:] + 1e-12
    )
