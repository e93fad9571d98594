"""The leading modes of T(Ŝ), the robust matrix before its eigenvalues are thresholded."""

from dataclasses import dataclass

import numpy as np

from ..._support import EPS, Array
from ...linalg.span import FeatureSpace
from ...linalg.spectral import Eigenpairs
from ..persistence import independent_counts
from ..stages import Stages
from ..units import idle_features, with_fixed_signs

# Below this share of the largest, for each coordinate, an eigenvalue is rounding error.
_ROUNDING = 16 * EPS


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of the field ``scale * weights * data``, whose features vary by `field_variance`.

    Features are the last axis, and are all that the fit was given: 0 if they do not vary, and NaN
    if they are masked. `n_independent` is the effective sample size behind each mode's variance.
    `pcs` is modes × samples, and NaN but for the samples that were used just as they were given.
    """

    variance: Array
    patterns: Array
    pcs: Array
    n_independent: Array
    scale: Array
    field_variance: Array

    @classmethod
    def none(cls, n_samples: int, present: Array) -> "Modes":
        """Of data in which nothing varies."""
        blank = np.where(present, 0.0, np.nan)
        patterns, pcs = np.zeros((0, blank.size)), np.zeros((0, n_samples))
        return cls(np.zeros(0), patterns, pcs, np.zeros(0), blank, blank)


def count_of_modes(n_modes: float, variance: Array, total: float) -> int:
    """For a fraction, the fewest that explain it. That is one more than there are, if none do."""
    if n_modes >= 1:
        return int(n_modes)
    return int(np.searchsorted(np.cumsum(variance), (n_modes - _ROUNDING) * total)) + 1


def leading_modes(stages: Stages) -> Modes:
    """Up to `settings.n_modes` of them: fewer, if the data has no more."""
    cleaned, filled, solved = stages.cleaned, stages.filled, stages.solved
    space, matrix, diagonal, settings = solved.space, solved.target, None, stages.settings
    if filled.unseen_by_fold is not None:
        matrix = matrix + filled.unseen_by_fold.sum(axis=0)
    elif filled.unseen is not None:
        diagonal = filled.unseen.variance

    live = ~idle_features(solved.variance, filled)
    rescale = live.astype(float)
    if settings.standardize:  # the fit divided by robust scales, not by standard deviations
        rescale[live] = cleaned.weights[cleaned.varying][live] / solved.variance[live] ** 0.5
    pairs = _within_span(space, matrix, diagonal, rescale if settings.standardize else None)
    real = np.count_nonzero(pairs.values > _ROUNDING * len(matrix) * pairs.values[:1].clip(0))
    field_variance = solved.variance * rescale**2
    wanted = count_of_modes(settings.n_modes, pairs.values[:real], field_variance.sum())
    pairs = pairs.subset(slice(min(wanted, int(real), filled.data.shape[0] - 1)))
    patterns = with_fixed_signs(space.lift(pairs.vectors) * rescale[:, None])
    filters = patterns * rescale[:, None]
    scores = filled.data.gather(0, np.matmul, (), (filters,)) - solved.location @ filters
    return Modes(
        variance=pairs.values,
        patterns=cleaned.over_features(patterns.T),
        pcs=_of_intact_rows(scores, stages).T,
        n_independent=independent_counts(scores, filled.samples),
        scale=cleaned.over_features(rescale / stages.mended.prepared.unit),
        field_variance=cleaned.over_features(field_variance),
    )


def _of_intact_rows(scores: Array, stages: Stages) -> Array:
    """The kept rows' scores (m, k) among all rows, with NaN wherever a value was replaced."""
    cleaned, kept = stages.cleaned, stages.mended.kept
    rows = np.flatnonzero(cleaned.rows)
    placed = np.full((cleaned.rows.size, scores.shape[1]), np.nan)
    placed[rows[kept]] = scores
    placed[rows[cleaned.gaps_per_row > 0]] = np.nan
    placed[rows[stages.mended.doubted.rows]] = np.nan
    return placed


def _within_span(
    space: FeatureSpace, matrix: Array, diagonal: Array | None, rescale: Array | None
) -> Eigenpairs:
    """Descending eigenpairs of R (B · matrix · Bᵀ + diag(diagonal)) R within the span of R B.

    B is the space's basis and R is diag(rescale). R B times the vectors is orthonormal.
    """
    if rescale is None:
        extra = 0.0 if diagonal is None else space.compress(diagonal)
        return Eigenpairs.of(matrix + extra).descending()
    gram = Eigenpairs.of(space.compress(rescale**2)).shrunk(0.0)
    root = gram.positive_factor()
    inverse_root = root / gram.values[gram.values > 0]
    reduced = root.T @ matrix @ root
    if diagonal is not None:
        reduced += inverse_root.T @ space.compress(diagonal * rescale**4) @ inverse_root
    pairs = Eigenpairs.of(reduced).descending()
    return Eigenpairs(pairs.values, inverse_root @ pairs.vectors)
