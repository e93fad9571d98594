"""Histograms of excesses, and curves of trust over the same bins.

An excess is how far a squared score lies beyond a threshold, in units of a typical such excess.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support import Array

# The bins reach from well within the bulk to thousands of σ.
COUNT = 44
# From this bin on an excess is far out: for a cell, about 4σ.
FAR = 11


def log_excess(places: Array) -> Array:
    """Bins are 0.3 apart where a Gaussian's tail ends, and further apart beyond."""
    return 2.5 + 3 * np.sinh((places - FAR) / 10)


# The last bin also holds all that lies beyond it.
EDGES = np.r_[-700.0, log_excess(np.arange(COUNT - 1) + 0.5), 700.0]


def _places(excess: Array) -> tuple[Array, Array]:
    """The bin below each excess, and how far it is on the way to the next."""
    places = FAR + 10 * np.arcsinh((np.log(np.maximum(excess, 1e-300)) - 2.5) / 3)
    places = np.clip(places, 0, COUNT - 1 - 1e-12)
    below = places.astype(np.intp)
    return below, places - below


def histogram(excess: Array, groups: Array | int, size: int, weights: Array | None = None) -> Array:
    """Counts (size, COUNT) by group. Each excess is shared between two bins, so that none jumps.

    The first bin is left empty, so that an excess also fades in.
    """
    below, part = _places(excess)
    below += groups * COUNT
    upper = np.bincount(below, part if weights is None else weights * part, size * COUNT)
    counts = np.bincount(below, weights, size * COUNT) - upper
    counts[1:] += upper[:-1]
    counts = counts.reshape(size, COUNT)
    counts[:, 0] = 0
    return counts


def _crossing(curves: Array, level: float) -> Array:
    """Where each falling curve passes this level."""
    below = (curves >= level).sum(axis=1) - 1
    first, second = (curves[np.arange(below.size), below + k] for k in (0, 1))
    return below + (first - level) / (first - second)


@dataclass(frozen=True, eq=False)
class Tails:
    """Each group's trust at each bin. It falls from 1 in the first to 0 in the last two.

    `real` is the chance that a real excess lies in each bin.
    """

    curves: Array
    real: Array

    def trust(self, excess: Array, groups: Array | int = 0) -> Array:
        below, part = _places(excess)
        first, second = self.curves[groups, below], self.curves[groups, below + 1]
        return first + part * (second - first)

    def excess_at(self, trust: float) -> Array:
        """Each group's largest excess that has this much trust."""
        return np.exp(log_excess(_crossing(self.curves, trust)))

    def passed_with(self, chance: float) -> Array:
        """Each group's excess that a real one passes with this chance."""
        beyond = np.cumsum(self.real[:, ::-1], axis=1)[:, ::-1]
        beyond[:, -1] = 0.0
        return np.exp(log_excess(_crossing(np.log(beyond + 1e-300), np.log(chance)) - 0.5))

    def largest_trusted(self, counts: Array) -> Array:
        """About each group's largest excess times its trust: their 4-norm, which is smoother."""
        return np.einsum("gb,gb->g", counts, np.square(self._trusted_excesses**2)) ** 0.25

    def trusted_sum(self, counts: Array) -> Array:
        """Each group's sum of excesses, each as far as it is trusted."""
        return np.einsum("gb,gb->g", counts, self._trusted_excesses)

    @cached_property
    def _trusted_excesses(self) -> Array:
        return self.curves * np.exp(log_excess(np.arange(self.curves.shape[1])))
