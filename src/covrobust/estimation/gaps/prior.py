"""The one prior on features with gaps: that they are like the typical feature, at their own scale.

It is worth a number of imagined values, so its pull falls smoothly with a feature's weighted count.
"""

import numpy as np

from ..._support import Array
from ..noise_scales import VARIANCE_FLOOR
from .partners import sure_correlations

# The prior's worth for a feature that is nearly all gaps, and that the others do not explain.
# Correlations of stocks with their market scatter by about 0.2, as a sample's of this many do.
_IMAGINED_VALUES = 20.0
# The prior variance is a feature's own times 1 + this / count, since one that was quiet by chance
# would draw a portfolio. For ten to twenty values, that adds about one and a half standard errors.
_CAUTION = 8.0


class Prior:
    """For standardised `rows`, whose `weights` sum to their effective count.

    `alone` is the share of each feature's variance that it does not share with its best partner.
    """

    def __init__(self, rows: Array, weights: Array) -> None:
        self._total, self._counts = weights.sum(), weights @ ~np.isnan(rows)
        self._missing = (1 - self._counts / self._total).clip(0)
        best = np.abs(sure_correlations(rows, weights)).max(axis=1)
        self.alone = np.maximum(1 - best, VARIANCE_FLOOR)
        independent = self._counts**2 / np.maximum(
            weights**2 @ ~np.isnan(rows), np.finfo(float).tiny
        )
        self._variances = 1 + _CAUTION / np.maximum(independent, 1.0) * self._missing

    def imagined(self, precision: Array | None = None, covariance: Array | None = None) -> Array:
        """The prior's worth in values. Those of a feature that the others explain say more."""
        unexplained = 1 - (1 - self.alone) ** 2
        if precision is not None and covariance is not None:
            # With no more values than there are features, a perfect fit proves nothing.
            spare = np.maximum(1 - self._counts.size / np.maximum(self._counts, 1), VARIANCE_FLOOR)
            fitted = 1 / np.maximum(np.diag(precision) * np.diag(covariance), 1.0)
            unexplained = np.minimum(unexplained, fitted / spare**2)
        return _IMAGINED_VALUES * self._missing**2 * unexplained

    def pulls(self, imagined: Array) -> Array:
        """The prior's share in each feature's estimate."""
        return imagined / (imagined + self._counts + VARIANCE_FLOOR)

    def step(self, covariance: Array, imagined: Array) -> Array:
        """For each step of EM, in which the filled values count beside the real ones."""
        return self.drawn(covariance, imagined / (imagined + self._total))

    def drawn(self, covariance: Array, pulls: Array) -> Array:
        """Feature x becomes (1 − pull) x + pull · typical, with noise to make up its variance."""
        typical = self._typical(covariance)
        with_typical = covariance @ typical
        mixed = np.outer((1 - pulls) * with_typical + pulls * (with_typical @ typical) / 2, pulls)
        drawn = covariance * np.outer(1 - pulls, 1 - pulls) + mixed + mixed.T
        wanted = (1 - pulls) * np.diag(covariance) + pulls * self._variances
        np.fill_diagonal(drawn, np.maximum(wanted, np.diag(drawn)))
        return drawn

    def _typical(self, covariance: Array) -> Array:
        """Weights on the long histories that move with the rest. Their sum is the share of their
        mean that is common to them, so that unrelated features lend a newcomer no correlation.
        """
        between = covariance - np.diag(np.diag(covariance))
        weights = self._counts * (between @ self._counts).clip(0)
        if not weights.any():
            return weights
        weights /= weights.sum()
        common = weights @ between @ weights / max(1 - weights @ weights, VARIANCE_FLOOR)
        return weights * np.clip(common / (weights @ covariance @ weights), 0.0, 1.0)
