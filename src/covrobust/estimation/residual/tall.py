"""The scatter of tall data, held as one d × d matrix for each fold."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support import Array, slices
from ...linalg.partial import eigenvectors_for_ranking, top_eigenpairs
from ...linalg.spectral import rescaled, squared_norms
from ..mend.result import Filled
from ..noise_scales import noise_of_matrix
from ..spectrum import Fold, held_out_spectrum, with_exact_relations
from .scatter import GRAMS_AT_A_TIME, OnGrams

# Below this share of the mean, an eigenvalue is rounding error, and its direction arbitrary.
_ROUNDING_OF_SCATTER = 1e-10


def fold_scatters(filled: Filled, weights: Array, location: Array) -> Array:
    """Each fold's part (folds, d, d) of the weighted scatter, with what its filled cells lack."""
    folds = filled.samples.held_out_folds(location.size)
    on_block = functools.partial(_scatter_by_fold, int(folds.max()) + 1, location)
    scatters = filled.data.reduce(on_block, np.add, (np.sqrt(weights), folds))
    return scatters if filled.unseen_by_fold is None else scatters + filled.unseen_by_fold


def _scatter_by_fold(count: int, mean: Array, block: Array, roots: Array, folds: Array) -> Array:
    rows = (block - mean) * roots[:, None]
    return np.array([own.T @ own for own in (rows[folds == fold] for fold in range(count))])


@dataclass(eq=False)
class TallScatter:
    """A `Scatter`. `by_fold` is (folds, d, d)."""

    by_fold: Array
    count: float

    def __post_init__(self) -> None:
        self.variances = np.einsum("kjj->j", self.by_fold)

    @cached_property
    def _total(self) -> Array:
        return self.by_fold.sum(axis=0)

    def matrix(self, without_fold: int | None = None) -> Array:
        return self._total if without_fold is None else self._total - self.by_fold[without_fold]

    def shrink(self, most_factors: int) -> tuple[Array, Array, int]:
        noise, d = noise_of_matrix(self._total, self.count), self.variances.size
        total = rescaled(self._total, noise**-0.5)
        values, vectors = np.linalg.eigh(total)
        least = max(_ROUNDING_OF_SCATTER * min(values.mean(), 1.0), 1e-14 * values[-1])

        def held_out(scatter: Array) -> Fold:
            scatter = rescaled(scatter, noise**-0.5)
            trained, directions = eigenvectors_for_ranking(total - scatter, values)
            directions = directions[:, trained > least]
            along = np.einsum("jk,jk->k", scatter @ directions, directions)
            return Fold(along, float(np.trace(scatter)))

        folds, rank = list(map(held_out, self.by_fold)), int(np.count_nonzero(values > least))
        floor, gains = held_out_spectrum(folds, rank, d, self.count)
        floor, gains = with_exact_relations(floor, gains, values, self.count)
        factors = (vectors[:, d - gains.size :] * np.sqrt(gains)).T[::-1] * np.sqrt(noise)
        kept, folded = factors[:most_factors], factors[most_factors:]
        return np.ascontiguousarray(kept), floor * noise + squared_norms(folded.T), len(folded)

    def select(self, features: Array) -> "TallScatter":
        return TallScatter(self.by_fold[:, features][:, :, features], self.count)

    def modes(self, count: int) -> tuple[Array, Callable[[Array], "TallScatter"]]:
        std = np.sqrt(self.variances)
        pairs = top_eigenpairs(rescaled(self._total, 1 / std), count)
        patterns, filters = pairs.vectors * std[:, None], pairs.vectors / std[:, None]

        def without(shares: Array) -> TallScatter:
            # Each sample x becomes x − taken · filtersᵀx.
            taken = patterns * (1 - np.sqrt(1 - shares))
            rest = self.by_fold - (self.by_fold @ filters) @ taken.T
            rest -= taken @ (filters.T @ rest)
            return TallScatter(rest, self.count)

        return patterns * np.sqrt(pairs.values.clip(0)), without

    def map_grams(self, function: OnGrams, groups: Array, extras: Array) -> Array:
        found = []
        for part in slices(len(groups), GRAMS_AT_A_TIME):
            own = groups[part]
            found.append(function(self.by_fold[:, own[:, :, None], own[:, None]], extras[part]))
        return np.concatenate(found)
