"""The one prior on features with gaps: that they are like the typical feature, at their own scale.

It is worth a number of imagined values, so its pull falls smoothly with a feature's weighted count.
"""

import math

import numpy as np

from ..._support import Array
from ..noise_scales import VARIANCE_FLOOR

# The prior's worth for a feature that is nearly all gaps, and that the others do not explain.
# Correlations of stocks with their market scatter by about 0.2, as a sample's of this many do.
_IMAGINED_VALUES = 20.0


class Prior:
    """For standardised `rows`, whose `weights` sum to their effective count.

    `alone` is the share of each feature's variance that its best partner surely leaves.
    """

    def __init__(self, rows: Array, weights: Array) -> None:
        self._total, self._counts = weights.sum(), weights @ ~np.isnan(rows)
        self._missing = (1 - self._counts / self._total).clip(0)
        self.alone = _left_by_best_partner(rows, weights)
        # Long histories make the typical feature.
        self._typical = self._counts / self._counts.sum()
        # A few values can be quiet by chance. This is the mean of what they leave possible.
        self._variances = 1 + 3 / np.maximum(self._counts, 1.0) * self._missing

    def imagined(self, precision: Array | None = None, covariance: Array | None = None) -> Array:
        """The prior's worth in values. Those of a feature that the others explain say more."""
        unexplained = self.alone
        if precision is not None and covariance is not None:
            # With no more values than there are features, a perfect fit proves nothing.
            spare = np.maximum(1 - self._counts.size / np.maximum(self._counts, 1), VARIANCE_FLOOR)
            fitted = 1 / (np.diag(precision) * np.diag(covariance))
            unexplained = np.minimum(unexplained, fitted / spare**2)
        return _IMAGINED_VALUES * self._missing * unexplained

    def pulls(self, imagined: Array) -> Array:
        """The prior's share in each feature's estimate."""
        return imagined / (imagined + self._counts + VARIANCE_FLOOR)

    def step(self, covariance: Array, imagined: Array) -> Array:
        """For each step of EM, in which the filled values count beside the real ones."""
        return self.drawn(covariance, imagined / (imagined + self._total))

    def drawn(self, covariance: Array, pulls: Array) -> Array:
        """Feature x becomes (1 − pull) x + pull · typical, with noise to make up its variance."""
        with_typical = covariance @ self._typical
        mixed = np.outer((1 - pulls) * with_typical + pulls * (with_typical @ self._typical) / 2, pulls)
        drawn = covariance * np.outer(1 - pulls, 1 - pulls) + mixed + mixed.T
        wanted = (1 - pulls) * np.diag(covariance) + pulls * self._variances
        np.fill_diagonal(drawn, np.maximum(wanted, np.diag(drawn)))
        return drawn


def _left_by_best_partner(rows: Array, weights: Array) -> Array:
    """1 − ρ² over the rows that both have, less what the best of d gets by chance in Fisher's z."""
    present, known = ~np.isnan(rows) * weights[:, None], np.nan_to_num(rows)
    counts = np.maximum(present.T @ ~np.isnan(rows), VARIANCE_FLOOR)
    sums = known.T @ present
    squares = np.maximum((known**2).T @ present - sums**2 / counts, VARIANCE_FLOOR * counts)
    products = (known.T * weights) @ known - sums * sums.T / counts
    sizes = np.minimum(np.abs(products) / np.sqrt(squares * squares.T), 1 - VARIANCE_FLOOR**2)
    chance = np.sqrt(2 * math.log(rows.shape[1]) / np.maximum(counts - 3, VARIANCE_FLOOR))
    sure = (np.arctanh(sizes) - chance).clip(0)
    np.fill_diagonal(sure, 0.0)
    return np.maximum(np.cosh(sure.max(axis=1)) ** -2, VARIANCE_FLOOR)
