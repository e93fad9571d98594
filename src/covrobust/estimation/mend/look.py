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
    `errors` and `trust`. `squares` holds each sample's squared distance, and the most that one
    value adds to it.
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
        return cls(given, known, trust, given * trust, given, np.zeros((2, given.shape[1])))

    def conditioned(self, models: Models, mean: Array, trust: Array | None = None) -> "Look":
        """Under a model for each stretch of samples. Value j's error is (Px)ⱼ / Pⱼⱼ.

        With a new `trust`, the models are taken to be the last ones, and only changes are followed.
        """
        changed = None if trust is None else (trust != self.trust).any(axis=0)
        if changed is not None and not changed.any():
            return self
        trust = self.trust if trust is None else trust
        values, errors, squares = self.values.copy(), self.errors.copy(), self.squares.copy()
        for fold, model in models:
            own = fold if changed is None else fold.start + np.flatnonzero(changed[fold])
            if (given := self.given[:, own] - mean).size:
                found, pulls = model.conditioned(values[:, own] - mean, given, trust[:, own])
                values[:, own], left = found + mean, pulls / model.diagonal
                errors[:, own] = (given - found + left) * self.known[:, own]
                squares[:, own] = np.einsum("ji,ji->i", found, pulls), (left * pulls).max(axis=0)
        return Look(self.given, self.known, trust, values, errors, squares.clip(0))

    def at(self, samples: Array) -> "Look":
        return Look(*(values.take(samples, axis=1) for values in vars(self).values()))

    def put(self, samples: Array, part: "Look") -> None:
        """Take over, in place, what was found of a `part` that `at` gave."""
        self.trust[:, samples], self.values[:, samples] = part.trust, part.values
        self.errors[:, samples], self.squares[:, samples] = part.errors, part.squares

    @property
    def distances(self) -> Array:
        """Each sample's, for one trusted value."""
        return np.sqrt(self.squares[0] / np.maximum(self.trust.sum(axis=0), 1))

    def row_sums(self, mean: Array, is_judged: bool) -> Array:
        """(7, n): each sample's count of values, their sizes and their squared distance, first for
        the trusted ones and then for the doubted. Last is the part of the distance that the sample
        does not answer for, since it is one value's and each value `is_judged` by itself.
        """
        sizes, doubt = np.minimum(np.abs(self.given - mean), _LARGE), self.known - self.trust
        trusted, doubted = (
            (share.sum(axis=0), np.einsum("ji,ji->i", sizes, share))
            for share in (self.trust, doubt)
        )
        far = np.einsum("ji,ji,ji->i", doubt, self.errors, self.errors)
        return np.array([*trusted, self.squares[0], *doubted, far, is_judged * self.squares[1]])
