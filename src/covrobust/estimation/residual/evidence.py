"""How much each feature's values can show of its relations to the others."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ..fisher import fisher_freedom
from ..mend.result import Filled
from ..persistence import independent, lag_one_correlations

# What the others leave of a feature is at least this share of its variance, which keeps half of a
# float's digits in the inverse.
_LEAST_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Evidence:
    """For each feature: its `least` noise variance, how many Gaussian samples its values are worth
    (`counts`), and its correlation with itself one sample later (`persistence`).

    Two dry cells that had their one shower together are perfectly correlated by chance, however
    long the record. So the first two follow the number of `events`, (Σw|x|)² / Σ(wx)², where x is
    the distance from the median.
    """

    events: Array
    least: Array
    counts: Array
    persistence: Callable[[], Array]

    @classmethod
    def of(
        cls, filled: Filled, weights: Array, location: Array, varies: Array, variances: Array
    ) -> "Evidence":
        """For the features in the mask `varies`, which have these `variances`."""
        sums = filled.data.gather(1, _absolute_moments, (weights,))[varies]
        events = sums[:, 0] ** 2 / np.where(sums[:, 1] > 0, sums[:, 1], 1.0)
        # The chance of a perfect fit falls geometrically with the events.
        least = (np.exp(-events) + _LEAST_NOISE) * variances
        # n Gaussian values make 2n/π events.
        counts = np.clip(events * math.pi / 2, 1.0, max(filled.samples.effective_count, 1.0))
        # That takes a pass over the data, which the largest fits can do without.
        lagged = functools.cache(lambda: lag_one_correlations(filled, weights, location)[varies])
        return cls(events, least, counts, lagged)

    def select(self, features: Array) -> "Evidence":
        events, least, counts = (x[features] for x in (self.events, self.least, self.counts))
        return Evidence(events, least, counts, lambda: self.persistence()[features])

    def fisher_errors(self, n: float, rows: Array | slice) -> Array:
        """These rows of the standard errors of Fisher's z, with Bartlett's allowance for memory.

        The count is the `n` samples, but for features with under half of a Gaussian's events.
        """
        counts = np.minimum(2 * self.counts, n)
        lagged = np.outer(self.persistence()[rows], self.persistence()).clip(0)
        return fisher_freedom(independent(np.minimum.outer(counts[rows], counts), lagged)) ** -0.5


def _absolute_moments(block: Array, weights: Array) -> Array:
    sizes = np.abs(block)
    return np.column_stack([weights @ sizes, weights**2 @ np.square(sizes, out=sizes)])
