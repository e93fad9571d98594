"""Each asset's variance from its own returns, which no other column can change."""

from dataclasses import dataclass

import numpy as np

from .._support import Array, ramp
from .assets import LEAST_SHARE, RUN, SIZES, Assets, doubt
from .options import OWN_WEIGHTS, Options, latest_share


@dataclass(eq=False)
class OwnVariances:
    """The last axis runs over all assets."""

    averages: Array  # (half-lives, assets)
    earlier: Array  # (RUN, assets): the variance before each of the latest returns
    n_averaged: Array

    @classmethod
    def unseen(cls, count: int) -> "OwnVariances":
        return cls(np.zeros((OWN_WEIGHTS.size, count)), np.zeros((RUN, count)), np.zeros(count))

    @property
    def variance(self) -> Array:
        return OWN_WEIGHTS @ self.averages

    def start(self, which: Array, assets: Assets) -> None:
        self.averages[:, which] = self.earlier[:, which] = assets.variance[which]
        self.n_averaged[which] = assets.memory[which]

    def learn(
        self, seen: Array, row: Array, trusted: Array, assets: Assets, options: Options
    ) -> Array:
        """Take in the returns of the assets `seen`. Returns those assets that were clipped."""
        limits, variance, averages = options.limits, self.variance[seen], self.averages[:, seen]
        self.earlier[:, seen] = np.vstack([self.earlier[1:, seen], variance])
        sizes = np.minimum(np.abs(row[seen] - assets.mean[seen]), SIZES[1])
        unit = np.sqrt(variance) * assets.stretch(seen) * doubt(self.n_averaged[seen])
        counted = np.where(trusted[seen], sizes, np.minimum(sizes, limits.cap * unit))
        absurd = limits.absurd * unit
        credit = np.maximum(ramp(np.minimum(sizes, absurd) / absurd, 1.0, 0.5), trusted[seen])
        counts = self.n_averaged[seen] + credit
        shares = credit * latest_share(options.own_decays[:, None], counts)
        shares *= (row[seen] != 0) | (assets.moving[-1, seen] >= LEAST_SHARE)
        averages += shares * (counted**2 - averages)
        restarted, level = assets.new_regime(seen, self.earlier[0, seen])
        self.averages[:, seen] = averages + restarted * np.maximum(level - averages, 0.0)
        self.n_averaged[seen] = counts ** (1 - restarted) * RUN**restarted
        return seen[counted < sizes]
