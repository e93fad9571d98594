"""The model that fills a field: each feature's regression on its nearest earlier neighbours.

A regression is fitted and judged only on the samples in which its feature was observed. Its prior
is a mixture of kriging weights that suits all features at its spacing, so a few values suffice.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support import Array
from ...linalg.factored import FactoredCovariance
from ...linalg.links import Links
from ...linalg.places import ABSENT
from ...linalg.ridges import squared_errors
from ..noise_scales import VARIANCE_FLOOR
from ..places import Places, most_correlated
from .field_sampling import Completed
from .kriging import AT_A_TIME, kriging_weights

# Twenty fill no better, and take twice as long.
_NEIGHBOURS = 10
# Features are pooled by the doubling of their layer's count that they belong to, from this many on.
_SMALLEST_POOL = 32
# The ridge on the k-th neighbour's standardised coefficient is noise · exp(_DECAY · k) · _RIDGE /
# count. It is firm on few values, since filled neighbours echo the fit of the round before.
_RIDGE = 1500.0
# The nearer neighbours hide the further ones, so the tenth gets six times the ridge of the first.
_DECAY = 0.2
# A feature's pool counts as this many values towards its noise.
_POOLED_VALUES = 5.0
# With c values, a sum of squares is over exp(this / (c − 1)) times too low about once in fifty.
_QUIET_BY_CHANCE = 8.0


@dataclass(frozen=True, eq=False)
class Field:
    """Histories (d, n) with gaps, coarse to fine, so that each one's `neighbours` come before it.

    `weights` are the samples', and sum to their effective count. `levels` is what was taken from
    each history to centre it, and `kriging` is as from `kriging_weights`.
    """

    histories: Array
    weights: Array
    levels: Array
    neighbours: Array
    kriging: Array
    pools: Array

    @classmethod
    def of(
        cls, rows: Array, weights: Array, levels: Array, places: Places
    ) -> tuple["Field", Array]:
        """The field, and the feature of `rows` that each of its histories is."""
        sizes = weights @ np.abs(np.nan_to_num(rows))
        near = places.neighbourhoods(min(_NEIGHBOURS, rows.shape[1] - 1), sizes)
        order, layers = near.order, places.layers[near.order]
        neighbours = np.where(near.own == ABSENT, ABSENT, np.argsort(order)[near.own])
        ranks = np.empty(order.size, dtype=int)
        ranks[np.argsort(layers, kind="stable")] = np.arange(order.size)
        ranks -= np.searchsorted(np.sort(layers), layers)
        doublings = _doublings(ranks)
        pools = np.unique(doublings + layers * (doublings.max() + 1), return_inverse=True)[1]
        kriging = kriging_weights(places.points, order, near.own)
        return cls(rows.T[order], weights, levels[order], neighbours, kriging, pools), order

    @classmethod
    def of_partners(
        cls, rows: Array, weights: Array, std: Array, correlations: Array, order: Array | None
    ) -> tuple["Field", Array]:
        """As `of`, with the most correlated features as the neighbours.

        In place of kriging, the prior mixes the first of them with the mean of all. Unless places
        have set an `order`, the values do, so that the features' positions cannot matter.
        """
        d, count = std.size, min(_NEIGHBOURS, std.size - 1)
        if order is None:
            order = np.argsort(weights @ np.abs(np.nan_to_num(rows / std)), kind="stable")
        own = most_correlated(np.abs(correlations), order, count, np.arange(d)).own
        slopes = correlations[order[:, None], own] * (own != ABSENT) * std[order, None] / std[own]
        priors = np.array([slopes * (np.arange(count) == 0), slopes / count])
        neighbours = np.where(own == ABSENT, ABSENT, np.argsort(order)[own])
        # A neighbour that is not surely related would be whichever came first in the data.
        neighbours[slopes == 0] = ABSENT
        return cls(
            rows.T[order], weights, np.zeros(d), neighbours, priors, _doublings(np.arange(d))
        ), order

    def explained_by_nearest(self) -> float:
        """The mean squared correlation with the nearest neighbour, over the samples of both."""
        own = np.flatnonzero(self._has_neighbours)
        pairs = np.column_stack([own, self.neighbours[own, 0]])
        shared = self._seen[pairs].min(axis=1)
        grams = _grams(np.nan_to_num(self.histories)[pairs][..., None], shared)[0]
        products, counts = grams[:, 0, 0] * grams[:, 1, 1], shared.sum(axis=1)
        squares = grams[:, 0, 1] ** 2 / np.where(products > 0, products, np.inf)
        return float(counts @ squares / max(counts.sum(), 1.0))

    @cached_property
    def _seen(self) -> Array:
        """Each cell's weight, which is 0 in a gap."""
        return ~np.isnan(self.histories) * self.weights

    @cached_property
    def _counts(self) -> Array:
        return np.maximum(self._seen.sum(axis=1), VARIANCE_FLOOR)

    def first_filling(self) -> Completed:
        """One sweep, in which each gap is interpolated from the earlier histories."""
        values, weights = self.histories + self.levels[:, None], self.kriging.mean(axis=0)
        filled = np.nan_to_num(values)
        for j in np.flatnonzero(np.isnan(values).any(axis=1)):
            predicted, seen = weights[j] @ filled[self.neighbours[j]], self._seen[j]
            misses = filled[j] - predicted
            offset = seen @ misses / self._counts[j]
            # An offset that chance explains is more likely the weather than the place.
            chance = seen @ (misses - offset) ** 2 / max(self._counts[j] - 1, 0.1) ** 2
            if self.neighbours[j, 0] != ABSENT:
                offset *= offset**2 / (offset**2 + 4 * chance or 1.0)
            filled[j] = np.where(np.isnan(values[j]), predicted + offset, filled[j])
        return Completed(filled - self.levels[:, None], np.zeros((*filled.shape, 0)))

    def fit(self, current: Completed) -> tuple[FactoredCovariance, Array]:
        """The covariance and the mean."""
        shares, counts = self.weights / self.weights.sum(), self._counts
        mean = current.values @ shares
        values = current.values - mean[:, None]
        errors = current.errors / np.sqrt(max(current.errors.shape[2], 1))
        std = np.sqrt((values**2 + (errors**2).sum(axis=2)) @ shares)
        std = np.where(std > 0, std, std.max() or 1.0)
        standard = np.concatenate([values[..., None], errors], axis=2) / std[:, None, None]

        ratios = std[self.neighbours] / std[:, None]
        prior, pooled = self._pooled(standard, self.kriging * ratios)
        parts = [
            self._regress(slice(start, start + AT_A_TIME), standard, prior, pooled)
            for start in range(0, std.size, AT_A_TIME)
        ]
        slopes, offsets, noise, spent = map(np.concatenate, zip(*parts, strict=True))
        links = self._links(slopes)
        # The offsets that would make the mean field as smooth as its neighbours allow.
        smooth = -self._links(self.kriging[0]).apply((mean + self.levels)[None])[0] / std
        rough = self._pool_means((offsets - smooth) ** 2 / noise - 1 / counts, self._has_neighbours)
        own = np.where(self._has_neighbours, 1 - 1 / (1 + rough.clip(0) * counts), 1.0)
        mean += std * links.solve((smooth + own * (offsets - smooth))[None])[0]
        noise *= 1 + (spent + own) / np.maximum(counts, 1.0)
        return FactoredCovariance(np.zeros((std.size, 0)), noise, links).scaled(std), mean

    @property
    def _has_neighbours(self) -> Array:
        return self.neighbours[:, 0] != ABSENT

    def _links(self, slopes: Array) -> Links:
        return Links.of_table(np.arange(len(slopes)), self.neighbours, slopes, len(slopes))

    def _pool_means(self, values: Array, weights: Array) -> Array:
        totals = np.maximum(np.bincount(self.pools, weights), np.finfo(float).tiny)
        return (np.bincount(self.pools, values * weights) / totals)[self.pools]

    def _pooled(self, standard: Array, kriging: Array) -> tuple[Array, Array]:
        """Each feature's prior coefficients (d, m), and the noise that they leave in its pool."""
        flat = standard.reshape(len(standard), -1).T
        predictions = [
            (flat - self._links(w).apply(flat)).T.reshape(standard.shape) for w in kriging
        ]
        grams = _grams(np.stack([standard, *predictions], axis=1), self._seen)[0]
        freedom = np.maximum(self._counts - 1, VARIANCE_FLOOR)
        # A quiet feature beside loud ones, as at the edge of the ice, takes less from them.
        own = grams[:, 0, 0] * np.exp(_QUIET_BY_CHANCE / np.maximum(freedom, 0.5))
        gains = np.sqrt((own + VARIANCE_FLOOR) / (np.maximum(grams[:, 1, 1], own) + VARIANCE_FLOOR))
        grams[:, 1:] *= gains[:, None, None]
        grams[:, :, 1:] *= gains[:, None, None]
        noise = np.ones(len(grams))
        for _ in range(2):
            sums = np.zeros((self.pools.max() + 1, *grams.shape[1:]))
            np.add.at(sums, self.pools, grams / noise[:, None, None])
            system = sums[:, 1:, 1:] + np.eye(len(kriging))
            mixtures = np.linalg.solve(system, sums[:, 1:, :1])[self.pools, :, 0]
            squares = squared_errors(grams, mixtures)
            pooled = np.exp(self._pool_means(np.log(squares / freedom + VARIANCE_FLOOR), freedom))
            noise = (squares + _POOLED_VALUES * pooled) / (freedom + _POOLED_VALUES)
        return np.einsum("jp,pjm->jm", mixtures * gains[:, None], kriging), pooled

    def _regress(
        self, part: slice, standard: Array, prior: Array, pooled: Array
    ) -> tuple[Array, ...]:
        """These features' slopes, offsets and noise, and the degrees of freedom that they spent."""
        own, exists = np.arange(len(standard))[part], self.neighbours[part] != ABSENT
        family = standard[np.column_stack([own, self.neighbours[part]])]
        family[:, 1:][~exists] = 0.0
        grams, means = _grams(family, self._seen[part])
        prior, counts = prior[part], self._counts[part]
        imagined, freedom = _POOLED_VALUES * pooled[part], np.maximum(counts - 1, 0.0)
        pull = grams[:, 1:, :1] - grams[:, 1:, 1:] @ prior[..., None]
        firmness = _RIDGE / counts[:, None] * np.exp(_DECAY * np.arange(prior.shape[1]))
        noise = (squared_errors(grams, prior) + imagined) / (freedom + _POOLED_VALUES)
        for _ in range(2):
            ridge = noise[:, None] * firmness
            inverse = np.linalg.inv(grams[:, 1:, 1:] + ridge[:, None] * np.eye(prior.shape[1]))
            slopes = prior + (inverse @ pull)[..., 0]
            spent = (1 - np.einsum("tjj->tj", inverse) * ridge).sum(axis=1)
            left = np.maximum(freedom - spent, 0.0) + _POOLED_VALUES
            noise = (squared_errors(grams, slopes) + imagined) / left
        return slopes * exists, means[:, 0] - (slopes * means[:, 1:]).sum(axis=1), noise, spent


def _doublings(ranks: Array) -> Array:
    return np.log2(np.maximum(ranks // (_SMALLEST_POOL // 2), 1)).astype(int)


def _grams(family: Array, seen: Array) -> tuple[Array, Array]:
    """The expected scatter and the means of (t, members, n, 1 + draws), with weights (t, n).

    It overwrites `family`.
    """
    totals = np.maximum(seen.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    means = np.einsum("tmn,tn->tm", family[..., 0], seen / totals)
    family[..., 0] -= means[..., None]
    flat = family.reshape(*family.shape[:2], -1)
    flat *= np.repeat(np.sqrt(seen), family.shape[3], axis=1)[:, None]
    return flat @ flat.mT, means
