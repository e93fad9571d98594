"""The scatter of wide data, reached through n × n Gram matrices and passes over the features."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support import Array, slices
from ...linalg.blocks import CELLS_IN_CACHE, Blocks, MemoryBlocks
from ...linalg.gram import Gram
from ...linalg.partial import top_eigenpairs
from ...linalg.spectral import rescaled, squared_norms
from ..mend.result import Unseen
from ..noise_scales import factors_of, noise_variances
from ..prepare.samples import Samples
from ..spectrum import held_out_spectrum
from .gram_folds import held_out_in_gram
from .scatter import GRAMS_AT_A_TIME, OnGrams


@dataclass(frozen=True, eq=False)
class Weighing:
    """The map from stored rows to those whose scatter is S: times `roots` = √weight, and centred.

    Of the orthonormal `modes` (n, k) over the rows, the shares `removed` go as well.
    """

    roots: Array
    modes: Array
    removed: Array

    @classmethod
    def of(cls, weights: Array) -> "Weighing":
        return cls(np.sqrt(weights), np.zeros((weights.size, 0)), np.zeros(0))

    @cached_property
    def mean_direction(self) -> Array:
        return self.roots / np.linalg.norm(self.roots)

    def rows(self, block: Array) -> Array:
        return self.project(block * self.roots[:, None])

    def on_stored_rows(self, mixing: Array) -> Array:
        """For combinations (n, k) of the weighed rows, the same ones of the stored rows."""
        return self.project(mixing) * self.roots[:, None]

    def project(self, columns: Array) -> Array:
        directions = np.column_stack([self.mean_direction, self.modes])
        return columns - directions * np.append(1.0, self.removed) @ (directions.T @ columns)


@dataclass(eq=False)
class WideScatter:
    """A `Scatter`. What its filled cells lack is `unseen`."""

    data: Blocks
    samples: Samples
    folds: Array
    weighing: Weighing
    variances: Array
    unseen: Unseen | None

    def __post_init__(self) -> None:
        self.count = self.samples.effective_count

    def matrix(self, without_fold: int | None = None) -> Gram:
        return self._total if without_fold is None else self._matrix(without_fold)

    @cached_property
    def _total(self) -> Gram:
        return self._matrix(None)

    def _matrix(self, without_fold: int | None) -> Gram:
        # Centred anew, since the mean of all rows would give that of the absent fold away.
        kept = self.folds != without_fold
        rows = Weighing.of(self.weighing.roots[kept] ** 2).rows(self.data.load()[kept])
        if self.unseen is not None:
            rows = np.vstack([rows, self.unseen.errors.toarray()[kept[self.unseen.rows]]])
        return Gram(rows)

    def shrink(self, most_factors: int) -> tuple[Array, Array, int]:
        n, d = self.count, self.variances.size
        noise = noise_variances(self.variances, self._explain, n)
        gram = self._gram(noise)
        values, vectors = np.linalg.eigh(gram)
        mean = self.weighing.mean_direction
        folds, rank = held_out_in_gram(gram, values, vectors, mean, self.samples, self.folds, d)
        floor, gains = held_out_spectrum(folds, rank, d, n)

        leading = slice(-1, -1 - gains.size, -1)
        mixing = vectors[:, leading] * np.sqrt(gains[::-1] / values[leading])
        factors, folded = self._combined(mixing, most_factors)
        diagonal = floor * noise + folded + self._lacking(squared_norms(mixing))
        return factors, diagonal, gains.size - len(factors)

    def select(self, features: Array) -> "WideScatter":
        data = MemoryBlocks(self.data.select(features, 1).load(), axis=1)
        unseen = self.unseen and self.unseen.select(features)
        return replace(self, data=data, variances=self.variances[features], unseen=unseen)

    def modes(self, count: int) -> tuple[Array, Callable[[Array], "WideScatter"]]:
        vectors = top_eigenpairs(self._standard_gram, count).vectors

        def without(shares: Array) -> WideScatter:
            weighing = Weighing(self.weighing.roots, vectors, 1 - np.sqrt(1 - shares))
            return replace(self, weighing=weighing)

        return self._combined(vectors, count)[0].T, without

    def map_grams(self, function: OnGrams, groups: Array, extras: Array) -> Array:
        # Each job gets about a block's worth of features, with their neighbours from other blocks.
        jobs = []
        for part in slices(len(groups), max(*self.data.lengths, GRAMS_AT_A_TIME)):
            columns, own = np.unique(groups[part], return_inverse=True)
            own = own.reshape(-1, groups.shape[1])
            unseen = self.unseen and self.unseen.select(columns)
            arguments = function, self.weighing, self.folds, unseen, own, extras[part]
            jobs.append((functools.partial(_on_grams, *arguments), columns))
        return np.concatenate(self.data.map_columns(jobs))

    def _combined(self, mixing: Array, most: int) -> tuple[Array, Array]:
        """The first `most` combinations of the rows, and the others' sum of squares."""
        stored = self.weighing.on_stored_rows(mixing)
        kept, folded = zip(*self.data.map(functools.partial(_mix, most), (stored,)), strict=True)
        return np.hstack(kept), np.concatenate(folded)

    @cached_property
    def _standard_gram(self) -> Array:
        return self._gram(self.variances)

    def _gram(self, noise: Array) -> Array:
        gram = self.data.reduce(_gram, np.add, (self.weighing.roots,), (noise**-0.5,))
        if self.unseen is not None:
            lacking = self.unseen.errors.power(2) @ (1 / noise)
            gram[np.diag_indices_from(gram)] += np.bincount(self.unseen.rows, lacking, len(gram))
        mean = self.weighing.mean_direction
        gram -= np.outer(gram @ mean, mean)
        return gram - np.outer(mean, mean @ gram)

    def _lacking(self, weights: Array) -> Array | float:
        """Each feature's unseen variance, with these `weights` (n, ...) on the samples."""
        unseen = self.unseen
        return 0.0 if unseen is None else unseen.errors.power(2).T @ weights[unseen.rows]

    def _explain(self, noise: Array) -> tuple[Array, Array]:
        """The `noise_scales.Explain` of wide data, through its n × n Gram matrix."""
        gram = self._standard_gram if noise is self.variances else self._gram(noise)
        values, vectors = factors_of(gram, self.count, noise.size)
        powers = np.column_stack([np.ones_like(values), 1 / values])
        stored = self.weighing.on_stored_rows(vectors)
        sums = self.data.concatenate(_squared_loadings, (stored, powers))
        sums += self._lacking(vectors**2 @ powers)
        return sums[:, 0] / noise, sums[:, 1] / noise


def _on_grams(
    function: OnGrams,
    weighing: Weighing,
    folds: Array,
    unseen: Unseen | None,
    groups: Array,
    extras: Array,
    block: Array,
) -> Array:
    """The function of each fold's Gram matrix, for `groups` (t, m) of the block's columns."""
    rows, labels, found = weighing.rows(block), np.unique(folds), []
    if unseen is not None:
        rows = np.vstack([rows, unseen.errors.toarray()])
        folds = np.append(folds, folds[unseen.rows])
    histories = [np.ascontiguousarray(rows[folds == fold].T) for fold in labels]
    for part in slices(len(groups), GRAMS_AT_A_TIME):
        own = groups[part]
        grams = np.empty((labels.size, *own.shape, own.shape[1]))
        for gram, history in zip(grams, histories, strict=True):
            step = max(CELLS_IN_CACHE // (own.shape[1] * history.shape[1]), 1)
            for some in slices(len(own), step):
                gathered = history.take(own[some], axis=0)
                np.matmul(gathered, gathered.mT, out=gram[some])
        found.append(function(grams, extras[part]))
    return np.concatenate(found)


def _gram(block: Array, roots: Array, scale: Array) -> Array:
    scaled = block * scale
    return rescaled(scaled @ scaled.T, roots)


def _squared_loadings(block: Array, mixing: Array, powers: Array) -> Array:
    return (block.T @ mixing) ** 2 @ powers


def _mix(count: int, block: Array, mixing: Array) -> tuple[Array, Array]:
    loadings = mixing.T @ block
    kept = loadings if count >= len(loadings) else loadings[:count].copy()
    return kept, squared_norms(loadings[count:].T)
