"""What the models of the whole matrix need to know of the data, whether it is tall or wide."""

from collections.abc import Callable
from typing import Protocol

from ..._support import Array
from ...linalg.gram import Gram

# Gram matrices are handed over for this many features at a time, so that they stay in the cache.
GRAMS_AT_A_TIME = 128

# From Gram matrices (folds, t, m, m) and those features' `extras` (t, p), to results (t, q).
OnGrams = Callable[[Array, Array], Array]


class Scatter(Protocol):
    """The weighted scatter S = Σ w (x − mean)(x − mean)ᵀ, in folds. The weights sum to about 1.

    It includes what filled cells lack. `variances` is its diagonal, `count` the effective count.
    """

    variances: Array
    count: float

    def shrink(self, most_factors: int) -> tuple[Array, Array, int]:
        """Factors (k, d) and noise variances from held-out eigenvalues, and the count folded."""

    def matrix(self, without_fold: int | None = None) -> Array | Gram:
        """S itself, or the other folds' part of it."""

    def select(self, features: Array) -> "Scatter":
        """That of the features in this mask."""

    def modes(self, count: int) -> tuple[Array, Callable[[Array], "Scatter"]]:
        """The correlations' leading modes F (d, k), in the data's units, and a function that gives
        S − F diag(shares) Fᵀ. Of that rest, only `map_grams` may be used.
        """

    def map_grams(self, function: OnGrams, groups: Array, extras: Array) -> Array:
        """The function of each fold's block for each group. Successive groups should overlap."""
