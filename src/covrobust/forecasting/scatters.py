"""Exponential averages of the live assets' products of returns, one for each half-life."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from .options import Options, effective_count, latest_share

# The short half-life's share of the blend. More of it adds noise, which optimisers then exploit.
_FAST_SHARE = 1 / 3
# The first rows are judged against too little to show their errors, and one error can hide a tight
# relation among assets for years. So a second set of averages starts after this many rows,
_FIRST_ROWS = 64
# and takes over here, where it lacks only a quarter of them.
_HANDOVER = 256


@dataclass(eq=False)
class Scatters:
    """`matrices` is (averages, live, live), and `counts` are the rows behind each."""

    matrices: Array
    decays: Array
    counts: Array
    n_rows: int = 0

    @classmethod
    def none(cls, options: Options) -> "Scatters":
        decays = options.correlation_decays
        return cls(np.zeros((decays.size, 0, 0)), decays, np.zeros(decays.size))

    def blended(self) -> Array:
        return _FAST_SHARE * self.matrices[0] + (1 - _FAST_SHARE) * self.matrices[1]

    def n_effective(self) -> float:
        return effective_count(self.decays[1], max(self.counts[0], 1))

    def share_before(self, age: int) -> Array:
        """How much of each average's weight is older than this many rows."""
        return np.maximum(1 - (1 - self.decays**age) / (1 - self.decays**self.counts), 0.0)

    def add(self, product: Array) -> None:
        if self.n_rows == _FIRST_ROWS:
            self.matrices, self.decays = np.tile(self.matrices, (2, 1, 1)), np.tile(self.decays, 2)
            self.counts = np.append(self.counts, np.zeros_like(self.counts))
        elif self.n_rows == _HANDOVER:
            sets = (self.matrices, self.decays, self.counts)
            self.matrices, self.decays, self.counts = (np.split(both, 2)[1] for both in sets)
        self.n_rows, self.counts = self.n_rows + 1, self.counts + 1
        shares = latest_share(self.decays, self.counts)
        self.matrices += shares[:, None, None] * (product - self.matrices)

    def rearrange(self, was: Array, now: Array, variances: Array) -> None:
        """From one mask of live assets to another. New ones start out uncorrelated."""
        staying, averages = np.flatnonzero(was[now]), np.arange(len(self.matrices))
        matrices = np.tile(np.diag(variances[now]), (averages.size, 1, 1))
        matrices[np.ix_(averages, staying, staying)] = self.matrices[:, now[was]][:, :, now[was]]
        self.matrices = matrices
