"""Data without gaps, and what the filling left out of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks, MemoryBlocks
from ...linalg.span import FeatureSpace, coordinates_for
from ...linalg.spectral import squared_norms
from ..noise_scales import PLENTY_OF_SAMPLES, rescaled
from ..prepare.samples import Samples

# With this many folds, each is predicted from four fifths of the samples.
_FOLDS = 5
# Where samples are scarce, this many are as good on simulated data, better on drifting real data,
# and faster.
_FEW_FOLDS = 3
# Wide data with fewer samples than this keeps five folds, so that training reaches more modes.
_SHORT_RECORD = 300


def held_out_folds(data: Blocks, samples: Samples) -> Array:
    n, d = data.shape
    five = n < min(d, _SHORT_RECORD) or samples.effective_count >= PLENTY_OF_SAMPLES * d
    return samples.folds(_FOLDS if five else _FEW_FOLDS)


@dataclass(frozen=True, eq=False)
class Draws:
    """Random errors of the filled cells, which stand for their conditional covariance.

    `errors` is a sparse (m, d) matrix, whose row i belongs to the sample `rows[i]`. It is in units
    of the root of the unseen variance, of which a column's squares sum to the share that it covers.
    """

    errors: Any
    rows: Array

    def select(self, features: Array) -> "Draws":
        return Draws(self.errors[:, features], self.rows)

    @property
    def covered(self) -> Array:
        return self.errors.power(2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Unseen:
    """The scatter that conditional means lack: the filled cells' mean conditional covariance.

    `variance` is its diagonal. Tall data has the whole matrix, `by_fold`. Wide data has how it
    is spread `over_samples`: an n × n matrix of trace 1. Where neighbours filled the gaps, `draws`
    tells how their errors are related. Otherwise those count as independent.
    """

    variance: Array
    by_fold: Array | None = None
    over_samples: Array | None = None
    draws: Draws | None = None

    @cached_property
    def matrix(self) -> Array | None:
        return None if self.by_fold is None else self.by_fold.sum(axis=0)

    def with_draws(self, errors: Array, rows: Array, folds: Array) -> "Unseen":
        """With the scatter of these `errors` added. `rows` gives the sample of each."""
        from scipy import sparse

        variance = self.variance + squared_norms(errors.T)
        if self.by_fold is not None:
            parts = (errors[folds[rows] == k] for k in range(len(self.by_fold)))
            return Unseen(variance, self.by_fold + [part.T @ part for part in parts])
        errors = sparse.csc_array(errors / np.sqrt(np.where(variance > 0, variance, 1.0)))
        return Unseen(variance, None, self.over_samples, Draws(errors, rows))

    def scaled(self, factors: Array) -> "Unseen":
        by_fold = None if self.by_fold is None else rescaled(self.by_fold, factors)
        return Unseen(self.variance * factors**2, by_fold, self.over_samples, self.draws)


@dataclass(eq=False)
class Filled:
    """`from_neighbours` is the share of all values that their neighbours supplied."""

    data: Blocks
    samples: Samples
    unseen: Unseen | None = None
    converged: bool = True
    from_neighbours: float = 0.0
    _space: FeatureSpace | None = None

    def space(self, as_features: bool = False) -> FeatureSpace:
        """The rows in the smaller of the two coordinate systems, which is found once."""
        if as_features:
            return coordinates_for(MemoryBlocks(self.data.load(), axis=0))
        if self._space is None:
            self._space = coordinates_for(self.data)
        return self._space
