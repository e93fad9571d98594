"""Histograms of excesses, and curves of trust over the same bins.

An excess is how far a squared score lies beyond a threshold, in units of a typical such excess.
"""

from dataclasses import dataclass

import numpy as np

from ..._support import Array

COUNT = 44


def log_excess(places: Array) -> Array:
    """Bins are 0.3 apart where a Gaussian's tail ends, about bin 11, and further apart beyond."""
    return 2.5 + 3 * np.sinh((places - 11) / 10)


def _places(excess: Array) -> tuple[Array, Array]:
    """The bin below each excess, and how far it is on the way to the next."""
    places = 11 + 10 * np.arcsinh((np.log(np.maximum(excess, 1e-300)) - 2.5) / 3)
    places = np.clip(places, 0, COUNT - 1 - 1e-12)
    below = places.astype(np.intp)
    return below, places - below


def histogram(excess: Array, groups: Array | int, size: int, weights: Array | float = 1) -> Array:
    """Counts (size, COUNT) by group. Each excess is shared between two bins, so that none jumps.

    The first bin is left empty, so that an excess also fades in.
    """
    below, part = _places(excess)
    below += groups * COUNT
    lower = np.bincount(below, weights * (1 - part), size * COUNT)
    counts = (lower + np.bincount(below + 1, weights * part, size * COUNT)).reshape(size, COUNT)
    counts[:, 0] = 0
    return counts


@dataclass(frozen=True, eq=False)
class Tails:
    """Each group's trust at each bin. It falls from 1 in the first to 0 in the last two."""

    curves: Array

    def trust(self, excess: Array, groups: Array | int = 0) -> Array:
        below, part = _places(excess)
        first, second = self.curves[groups, below], self.curves[groups, below + 1]
        return first + part * (second - first)

    def excess_at(self, trust: float) -> Array:
        """Each group's largest excess that has this much trust."""
        below = (self.curves >= trust).sum(axis=1) - 1
        first, second = (self.curves[np.arange(below.size), below + k] for k in (0, 1))
        return np.exp(log_excess(below + (first - trust) / (first - second)))

    def reach(self) -> Array:
        """The excess at which trust ends on average. It moves more smoothly than `excess_at`."""
        return np.exp(log_excess(self.curves.sum(axis=1) - 0.5))

    def trusted_sum(self, counts: Array) -> Array:
        """Each group's sum of excesses, each as far as it is trusted."""
        return (counts * self.curves) @ np.exp(log_excess(np.arange(COUNT)))
