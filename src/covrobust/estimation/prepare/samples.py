"""When each row was taken and how much it counts, and the subsamples and folds that follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support import Array
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS, effective_count
from ..noise_scales import PLENTY_OF_SAMPLES

# With this many folds, each is predicted from four fifths of the samples.
FOLDS = 5
# Where samples are scarce, this many are as good on simulated data, better on drifting real data,
# and faster.
_FEW_FOLDS = 3
# Wide data with fewer samples than this keeps five folds, so that training reaches more modes.
_SHORT_RECORD = 300


@dataclass(frozen=True, eq=False)
class Samples:
    """Of `times`, only the order and the ties matter. `weights` is None if all count alike.

    If the weights include a trust, `untrusted` is the same samples without it. Each row of
    `seasons` gives their places in a cycle that recurs. `vouched` marks the values that the user
    trusts, with one column for all features or one for each.
    """

    times: Array
    weights: Array | None = None
    untrusted: "Samples | None" = None
    seasons: Array | None = None
    vouched: Array | None = None

    def trusted(self, trust: Array) -> "Samples":
        """The samples with any trust, weighted by it too."""
        if (trust[kept := trust > 0] == 1).all():
            return self.select(kept)
        return replace(self, weights=self.shares * trust, untrusted=self).select(kept)

    def select(self, rows: Array) -> "Samples":
        seasons = None if self.seasons is None else self.seasons[:, rows]
        vouched = None if self.vouched is None else self.vouched[rows]
        if self.weights is None:
            return Samples(self.times[rows], None, None, seasons, vouched)
        weights, untrusted = self.weights[rows], self.untrusted and self.untrusted.select(rows)
        # Equal weights then take the very same path as none.
        alike = weights.size == 0 or weights.min() == weights.max()
        scaled = None if alike else weights / weights.max()
        return Samples(self.times[rows], scaled, untrusted, seasons, vouched)

    def of_features(self, columns: Array) -> "Samples":
        if self.vouched is None or self.vouched.shape[1] == 1:
            return self
        return replace(self, vouched=self.vouched[:, columns])

    @cached_property
    def order(self) -> Array:
        """The rows from the earliest to the latest."""
        return np.argsort(self.times, kind="stable")

    @cached_property
    def shares(self) -> Array:
        """The weights, summing to 1."""
        weights = np.ones(self.times.size) if self.weights is None else self.weights
        return weights / weights.sum()

    @cached_property
    def effective_count(self) -> float:
        return effective_count(self.times.size, self.weights)

    def subsample(self, seed: int, size: int = MOST_SAMPLES_FOR_ALL_PAIRS) -> Array:
        """Ascending rows, regardless of weight. The same dates are drawn in any row order."""
        if self.times.size <= size:
            return np.arange(self.times.size)
        return np.sort(np.random.default_rng(seed).choice(self.order, size, replace=False))

    def weighted_subsample(
        self, seed: int, size: int = MOST_SAMPLES_FOR_ALL_PAIRS
    ) -> tuple[Array, "Samples"]:
        """Rows drawn so as to favour heavy ones, and the weights that they stand for.

        See Duffield, Lund and Thorup, *Priority Sampling for Estimation of Arbitrary Subset Sums*.
        """
        if self.weights is None or self.times.size <= size:
            rows = self.subsample(seed, size)
            return rows, self.select(rows)
        priorities = self.weights.copy()
        priorities[self.order] /= 1 - np.random.default_rng(seed).random(self.times.size)
        ranked = np.argsort(-priorities)
        rows = np.sort(ranked[:size])
        weights = np.fmax(self.weights[rows], priorities[ranked[size]])
        return rows, replace(self.select(rows), weights=weights, untrusted=None)

    def held_out_folds(self, d: int) -> Array:
        """The folds on which a model of the whole matrix of d features measures its noise."""
        is_short = self.times.size < min(d, _SHORT_RECORD)
        five = is_short or self.effective_count >= PLENTY_OF_SAMPLES * d
        return self.folds(FOLDS if five else _FEW_FOLDS)

    def folds(self, count: int) -> Array:
        """Each row's fold: stretches of time of equal weight, which keep ties together."""
        if self.untrusted is not None:  # or rows would jump between folds as their trust changes
            return self.untrusted.folds(count)
        n, times = self.times.size, self.times[self.order]
        new_time = np.append(True, times[1:] != times[:-1])
        sizes = [n // count + (k < n % count) for k in range(count)]
        folds = np.empty(n, dtype=np.int8)
        if self.weights is None and new_time.all():
            folds[self.order] = np.repeat(np.arange(count, dtype=np.int8), sizes)
            return folds
        if np.count_nonzero(new_time) < count:
            new_time[:] = True
        group = np.cumsum(new_time) - 1
        masses = np.bincount(group, self.shares[self.order]) * n
        labels = np.searchsorted(np.cumsum(sizes[:-1]), np.cumsum(masses) - masses / 2)
        # One heavy sample can span a whole fold, so the labels are counted anew.
        folds[self.order] = (np.cumsum(np.diff(labels, prepend=labels[0]) > 0))[group]
        return folds
