"""Where the features are, and which earlier ones lie near each."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..linalg.gram import Gram, strips
from ..linalg.places import ABSENT, coarse_to_fine, curve_keys, nearest, nearest_earlier, on_lattice


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Row i of each table belongs to feature `order[i]`, and lists features earlier in that order.

    `own` are of its own layer and `others` of other layers, nearest first and padded with ABSENT.
    Rows that are near each other in `visit` have most of their neighbours in common. They may be a
    part of all `n_features`.
    """

    order: Array
    own: Array
    others: Array
    visit: Array
    n_features: int

    @property
    def candidates(self) -> Array:
        return np.hstack([self.own, self.others])

    def coarsest(self, count: int) -> tuple[Array, "Neighbourhoods"]:
        """A mask of the first features in the order, and their neighbourhoods among themselves."""
        mask = np.zeros(self.order.size, dtype=bool)
        mask[self.order[:count]] = True
        numbers, visit = np.cumsum(mask) - 1, self.visit[self.visit < count]
        order, own, others = (
            _looked_up(numbers, x[:count]) for x in (self.order, self.own, self.others)
        )
        return mask, Neighbourhoods(order, own, others, visit, self.n_features)


@dataclass(frozen=True, eq=False)
class Places:
    """Each feature's point (d, axes), and its layer: the number of its level and variable."""

    points: Array
    layers: Array

    def select(self, kept: Array) -> "Places":
        return self if kept.all() else Places(self.points[kept], self.layers[kept])

    def surrounding(self, count: int, tie_breaker: Array) -> Array:
        """Each feature's nearest others of its own layer, padded with ABSENT."""
        lattice, found = on_lattice(self.points), np.empty((self.layers.size, count), dtype=int)
        order = np.lexsort((tie_breaker, *lattice.T, self.layers))
        for rows in np.split(order, np.flatnonzero(np.diff(self.layers[order])) + 1):
            found[rows] = _looked_up(rows, nearest(lattice[rows].astype(float), count))
        return found

    def neighbourhoods(
        self, count: int, tie_breaker: Array, stages: Array | int = 0
    ) -> Neighbourhoods:
        """The order runs through the `stages`. `tie_breaker` is for features that share a place."""
        lattice = on_lattice(self.points)
        order = np.lexsort(
            (tie_breaker, self.layers, coarse_to_fine(lattice), stages + 0 * self.layers)
        )
        points, layers = lattice[order].astype(float), self.layers[order]
        own, others = np.full((order.size, count), ABSENT), np.zeros((order.size, 0), dtype=int)
        by_layer = np.argsort(layers, kind="stable")
        for rows in np.split(by_layer, np.flatnonzero(np.diff(layers[by_layer])) + 1):
            own[rows] = _looked_up(rows, nearest_earlier(points[rows], count))
        if layers.min() < layers.max():
            # A fraction of the lattice's step puts adjacent levels first among those at one place.
            near = nearest_earlier(np.column_stack([points, layers / layers.max()]), 2 * count)
            near[layers[near] == layers[:, None]] = ABSENT
            first = np.argsort(near == ABSENT, axis=1, kind="stable")[:, :count]
            others = np.take_along_axis(near, first, axis=1)
        visit = np.argsort(curve_keys(lattice[order]), kind="stable")
        own, others = _looked_up(order, own), _looked_up(order, others)
        return Neighbourhoods(order, own, others, visit, order.size)


def most_correlated(
    matrix: Array | Gram, order: Array, count: int, visit: Array, scale: Array
) -> Neighbourhoods:
    """For the ranks to `visit`. `scale` turns the `matrix` into one of correlations."""
    own, ranks = np.full((order.size, count), ABSENT), visit[visit > 0]
    for part in strips(ranks.size):
        for rank, row in zip(ranks[part], np.abs(matrix[order[ranks[part]]]) * scale, strict=True):
            apart, found = -row[order[:rank]], min(rank, count)
            best = np.argpartition(apart, found - 1)[:found]
            own[rank, :found] = order[best[np.argsort(apart[best])]]
    return Neighbourhoods(order, own, own[:, :0], visit, order.size)


def _looked_up(names: Array, table: Array) -> Array:
    return np.where(table == ABSENT, ABSENT, names[table])
