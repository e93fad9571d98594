"""One look at some samples: each value given the trusted others. Arrays are features × samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._support import Array
from .precision import Precision

Models = Sequence[tuple[slice, Precision]]
# In σ. No value adds more than this to its sample's size.
_LARGE = 10.0


@dataclass(frozen=True, eq=False)
class Look:
    """The `values` that the models find likely, and the `errors` of the `given` ones.

    They are in the features' own σ, about their medians. Where `known` is 0, so are `given`,
    `errors` and `trust`. `squares` holds each sample's squared distance.
    """

    given: Array
    known: Array
    trust: Array
    values: Array
    errors: Array
    squares: Array

    @classmethod
    def unexplained(cls, given: Array, known: Array, trust: Array) -> Self:
        """Before there is any model, all that is not trusted is at the median."""
        return cls(given, known, trust, given * trust, given, np.zeros(given.shape[1]))

    def conditioned(self, models: Models, mean: Array, trust: Array | None = None) -> "Look":
        """Under a model for each stretch of samples. Value j's error is (Px)ⱼ / Pⱼⱼ.

        With a new `trust`, the models are taken to be the last ones, and only changes are followed.
        """
        changed = None if trust is None else (trust != self.trust).any(axis=0)
        trust = self.trust if trust is None else trust
        values, errors, squares = self.values.copy(), self.errors.copy(), self.squares.copy()
        for fold, model in models:
            own = fold if changed is None else fold.start + np.flatnonzero(changed[fold])
            if (given := self.given[:, own] - mean).size:
                found, pulls = model.conditioned(values[:, own] - mean, given, trust[:, own])
                values[:, own], squares[own] = found + mean, np.einsum("ji,ji->i", found, pulls)
                errors[:, own] = (given - found + pulls / model.diagonal) * self.known[:, own]
        return Look(self.given, self.known, trust, values, errors, squares.clip(0))

    @property
    def distances(self) -> Array:
        """Each sample's, for one trusted value."""
        return np.sqrt(self.squares / np.maximum(self.trust.sum(axis=0), 1))

    def row_sums(self, mean: Array | float = 0.0) -> Array:
        """(3, 2, n): each sample's count of values, their sizes and their squared distance, for
        those that are trusted and for those that are doubted.
        """
        sizes, doubt = np.minimum(np.abs(self.given - mean), _LARGE), self.known - self.trust
        counts = [self.trust.sum(axis=0), doubt.sum(axis=0)]
        totals = [np.einsum("ji,ji->i", sizes, share) for share in (self.trust, doubt)]
        squares = [self.squares, np.einsum("ji,ji,ji->i", doubt, self.errors, self.errors)]
        return np.array([counts, totals, squares])
