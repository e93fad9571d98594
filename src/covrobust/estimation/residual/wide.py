"""The shrunk covariance of wide data, from n × n Gram matrices and passes over the features."""

import functools
import math

import numpy as np

from ..._support import EPS, Array
from ...linalg.blocks import Blocks
from ...linalg.partial import eigenvectors_for_ranking
from ...linalg.spectral import quadratic_forms, squared_norms
from ..gaps.model import without_direction
from ..gaps.result import Unseen, held_out_folds
from ..noise_scales import factors_of, noise_variances, rescaled, unexplained_by_twin
from ..prepare.samples import Samples
from .spectrum import Fold, held_out_spectrum

# Twins are looked for up to this many features, since that takes their correlation matrix.
_MOST_FEATURES_FOR_TWINS = 2000
# Below this share of the largest, an eigenvalue of a Gram matrix is rounding error.
_NO_VARIANCE = 1e-13
# Eigenvalues this far below the rest show constraints, such as those that anomalies obey.
_CONSTRAINT_GAP = 30.0
# The row that a constraint removes has at least this share of the largest part in it.
_LEAST_PIVOT = 0.3
# A few years' anomalies describe their own period. What another period would add to a smooth field
# is smooth too, and as noise it would blur the correlations of neighbours. So the floor is held to
# this share of the variance where constraints take this share of the rows, and white noise can be
# only this share of the floor.
_FLOOR_OF_ANOMALIES, _MANY_CONSTRAINTS, _MOSTLY_SMOOTH = 0.01, 0.15, 0.35
# A fold's neighbours are left out of its training rows while they have the first of these
# correlations with it, in data whose successive samples have the second, as running means do.
_RESEMBLANCE, _NEARLY_A_REPEAT = 0.5, 0.75
_LONGEST_MARGIN, _MARGIN_OF_FOLD = 50, 0.5


class WideScatter:
    """The rows, centred and times √weight, with what their filled cells lack put back."""

    def __init__(
        self,
        data: Blocks,
        samples: Samples,
        weights: Array,
        variances: Array,
        unseen: Unseen | None,
    ) -> None:
        self._data, self._samples, self._variances = data, samples, variances
        self._roots = np.sqrt(weights)
        self._mean_direction = self._roots / np.linalg.norm(self._roots)
        self._lacking, self._lacking_shape = np.zeros(variances.size), None
        if unseen is not None and unseen.over_samples is not None:
            self._lacking = unseen.variance
            self._lacking_shape = without_direction(unseen.over_samples, self._mean_direction)

    def shrink(self, most_factors: int) -> tuple[Array, Array, int]:
        """Factors (as rows) and noise, up to each feature's scale, and how many were folded."""
        n, d = self._samples.effective_count, self._variances.size
        noise = noise_variances(self._variances, self._explain, n, self._twins())
        gram = self._gram(noise)
        values, vectors = np.linalg.eigh(gram)
        void = _count_constraints(values, d)
        constraints = vectors[:, :void] if void > 1 else self._mean_direction[:, None]
        gram, rows = _independent_rows(gram, constraints, self._samples)
        folds = _held_out(gram, held_out_folds(self._data, self._samples)[rows], values[void:])
        rank = min(int(np.count_nonzero(values[void:] > _NO_VARIANCE * values[-1])), d)
        floor, gains = held_out_spectrum(folds, rank, d, n)
        constrained = void > max(_MANY_CONSTRAINTS * values.size, 2)
        if constrained and _white_noise_bound(values[void:], d) < _MOSTLY_SMOOTH * floor:
            floor = min(floor, _FLOOR_OF_ANOMALIES * values.sum() / d)

        leading = slice(-1, -1 - gains.size, -1)
        mixing = vectors[:, leading] * np.sqrt(gains[::-1] / values[leading])
        parts = self._data.map(
            functools.partial(_mix, most_factors), (self._on_raw_rows(mixing),), (noise,)
        )
        folded = np.concatenate([part[1] for part in parts])
        factors = np.hstack([part[0] for part in parts])
        diagonal = floor + folded + self._lacking / noise * self._lacking_along(mixing).sum()
        return factors, diagonal, gains.size - len(factors)

    def _gram(self, noise: Array) -> Array:
        gram = self._data.reduce(_gram, np.add, (self._roots,), (noise**-0.5,))
        gram = without_direction(gram, self._mean_direction)
        if self._lacking_shape is not None:
            gram += self._lacking_shape * (self._lacking / noise).sum()
        return gram

    def _on_raw_rows(self, mixing: Array) -> Array:
        """The same combinations, of the rows as they are stored."""
        centred = mixing - np.outer(self._mean_direction, self._mean_direction @ mixing)
        return centred * self._roots[:, None]

    def _lacking_along(self, mixing: Array) -> Array:
        if self._lacking_shape is None:
            return np.zeros(mixing.shape[1])
        return quadratic_forms(mixing.T, self._lacking_shape)

    def _explain(self, noise: Array) -> tuple[Array, Array]:
        values, vectors = factors_of(self._gram(noise), self._samples.effective_count, noise.size)
        powers = np.column_stack([np.ones_like(values), 1 / values])
        sums = self._data.concatenate(_squared_loadings, (self._on_raw_rows(vectors), powers))
        sums += np.outer(self._lacking, self._lacking_along(vectors) @ powers)
        return sums[:, 0] / noise, sums[:, 1] / noise

    def _twins(self) -> Array | None:
        if self._variances.size > _MOST_FEATURES_FOR_TWINS:
            return None
        rows = self._data.load() * self._roots[:, None] / np.sqrt(self._variances)
        rows -= np.outer(self._mean_direction, self._mean_direction @ rows)
        return unexplained_by_twin(rows.T @ rows, self._samples.effective_count)


def _gram(block: Array, roots: Array, scale: Array) -> Array:
    scaled = block * scale
    return rescaled(scaled @ scaled.T, roots)


def _squared_loadings(block: Array, mixing: Array, powers: Array) -> Array:
    return (block.T @ mixing) ** 2 @ powers


def _mix(count: int, block: Array, mixing: Array, noise: Array) -> tuple[Array, Array]:
    loadings = mixing.T @ block
    loadings /= np.sqrt(noise)
    kept = loadings if count >= len(loadings) else loadings[:count].copy()
    return kept, squared_norms(loadings[count:].T)


def _count_constraints(values: Array, d: int) -> int:
    """How many combinations of the rows vanish, the mean among them, going by the Gram's spectrum.

    Where most do, or d accounts for them, it is the features that have a low rank.
    """
    lower = np.maximum(values[1 : values.size // 2 + 2], _NO_VARIANCE * values[-1])
    steps = lower[1:] / lower[:-1]
    if steps.size == 0 or steps.max() < _CONSTRAINT_GAP:
        return 1
    count = int(steps.argmax()) + 2
    return count if values.size - count < d and count < values.size else 1


def _white_noise_bound(values: Array, d: int) -> float:
    """The most noise that leaves room for the least eigenvalue, by the Marchenko–Pastur law."""
    return float(values[0] * values.size / max(math.sqrt(d) - math.sqrt(values.size), EPS) ** 2)


def _independent_rows(gram: Array, constraints: Array, samples: Samples) -> tuple[Array, Array]:
    """The Gram matrix and rows of Theil's BLUS residuals: one row fewer for each constraint.

    Under a constraint, the other folds would give away a part of the one held out. These are the
    uncorrelated rows that are closest to the given ones, so each keeps its place in time.
    """
    left, kept = constraints[samples.order], np.ones(len(gram), dtype=bool)
    for _ in range(constraints.shape[1]):
        lengths = squared_norms(left)
        pivot = int(
            np.argmax(lengths >= _LEAST_PIVOT * lengths.max())
        )  # the earliest that is not small
        left = left - np.outer(left @ left[pivot], left[pivot] / lengths[pivot])
        kept[pivot] = False
    rows = samples.order[kept]
    basis, singular, _ = np.linalg.svd(constraints[rows], full_matrices=False)
    gains = 1 / np.sqrt(np.maximum(1 - singular**2, _NO_VARIANCE)) - 1
    gram = gram[np.ix_(rows, rows)]
    gram += (gram @ basis * gains) @ basis.T
    gram += basis @ (gains[:, None] * (basis.T @ gram))
    return gram, rows


def _held_out(gram: Array, folds: Array, spectrum: Array) -> list[Fold]:
    """`gram` is in time order."""
    found, places, reach = [], np.arange(len(gram)), _memory(gram)
    for fold in np.unique(folds):
        inside = np.flatnonzero(folds == fold)
        margin = min(reach, int(inside.size * _MARGIN_OF_FOLD))
        others = np.flatnonzero((places < inside[0] - margin) | (places > inside[-1] + margin))
        values, vectors = eigenvectors_for_ranking(gram[np.ix_(others, others)], spectrum)
        real = values > _NO_VARIANCE * spectrum[-1]
        along = squared_norms(vectors[:, real].T @ gram[np.ix_(others, inside)]) / values[real]
        found.append(Fold(along, float(gram[inside, inside].sum())))
    return found


def _memory(gram: Array) -> int:
    """For how many steps samples resemble each other, if the next one is nearly a repeat."""
    lag, total = 0, np.trace(gram)
    while lag < _LONGEST_MARGIN and np.trace(gram, lag + 1) > _RESEMBLANCE * total:
        lag += 1
    return lag if np.trace(gram, 1) > _NEARLY_A_REPEAT * total else 0
