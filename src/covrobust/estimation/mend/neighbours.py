"""Which features predict each one, and which lie around it. Arrays are features × samples."""

from dataclasses import dataclass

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
# Values are clipped at this many σ, so that no single one makes a correlation.
CLIP = 4.0
_STRIP = 64


@dataclass(frozen=True, eq=False)
class Graph:
    """For each feature, some `earlier` ones with the `prior` variances of their coefficients, and
    the nearest of all, `around` it. A feature stands in for those that it lacks.
    """

    earlier: Array
    prior: Array
    around: Array
    n_places: int = 0

    @property
    def by_place(self) -> Array:
        """Which columns of `earlier` were chosen for their places."""
        return np.arange(self.earlier.shape[1]) < self.n_places

    @classmethod
    def of_places(cls, earlier: Array, around: Array) -> "Graph":
        own, decay = np.arange(len(around))[:, None], np.exp(-_DECAY * np.arange(earlier.shape[1]))
        earlier, prior = np.where(earlier == ABSENT, own, earlier), decay * (earlier != ABSENT)
        return cls(earlier, prior, np.where(around == ABSENT, own, around), earlier.shape[1])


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
        nearness = np.abs(rows[part] @ rows.T)
        unrelated = 1 - (np.vecdot(nearness, nearness)[:, None] - 1) / max(d - 1, 1)
        later = np.arange(nearness.shape[1]) - own[part]
        nearness[later == 0] = -1
        around = own[part] if placed else _best(nearness, max(min(AROUND, d - 1), 1))[0]
        nearness[later > 0] = -1
        earlier, nearness = _best(nearness[:, : max(part.stop, count + 1)], count + 1)
        # A partner fades out towards the first that is left out, so that their swap is no jump.
        beyond = nearness[:, count:].clip(0, 1)
        lead = ramp((nearness[:, :count] - beyond) / (1 - beyond + 1e-12), 0, _CLEAR_LEAD)
        earlier = np.where(lead > 0, earlier[:, :count], own[part])
        sure = _sure_correlations(rows[part], roots[part], rows[earlier], roots[earlier])
        closer = ramp(unrelated / (1 - sure.clip(0) ** 2), *_CLOSER)
        found.append((earlier, closer**2 * lead, around))
    earlier, prior, around = map(np.vstack, zip(*found, strict=True))
    if placed is None:
        return Graph(earlier, prior, around)
    return Graph(
        np.hstack([placed.earlier, earlier]),
        np.hstack([placed.prior, prior]),
        placed.around,
        placed.n_places,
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


def _best(nearness: Array, count: int) -> tuple[Array, Array]:
    """Each row's `count` highest, descending: their columns and their values."""
    some = np.argpartition(-nearness, max(count - 1, 0), axis=1)[:, :count]
    order = np.argsort(-np.take_along_axis(nearness, some, 1), axis=1, kind="stable")
    some = np.take_along_axis(some, order, 1)
    return some, np.take_along_axis(nearness, some, 1)


def mean_around(values: Array, around: Array) -> Array:
    total = values[around[:, 0]]
    for column in around.T[1:]:
        total += values[column]
    total *= 1 / around.shape[1]
    return total
