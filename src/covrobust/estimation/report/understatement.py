"""How much of the sample's variance the estimate keeps, once the clear errors are left out."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...linalg.cells import read_cells, with_cells
from ...linalg.factored import FactoredCovariance
from ...linalg.partial import top_eigenpairs
from ..stages import Stages
from ..units import Factors
from .clear_errors import LEADING_MODES, Verdicts

# Shrinkage also lowers the sample's leading modes, and rightly. So a mode or the sum is judged only
# if trust and Huber's loss take at least this share of it.
_NOTICEABLE = 0.1


@dataclass(frozen=True, eq=False)
class KeptShares:
    """Of each varying feature, of the sum of all, and of the sample's leading modes.

    `by_gaps` marks the features that lose more to the filling of their gaps than to all else.
    """

    features: Array
    by_gaps: Array
    total: float
    modes: Array


@dataclass(frozen=True, eq=False)
class _Sample:
    """The data without its clear errors. `factor` and `centre` bring it to the fit's units."""

    data: Blocks
    shares: Array
    factor: Array
    centre: Array

    def variances(self) -> tuple[Array, Array]:
        """Each feature's mean and unbiased variance, over the values that it has."""
        sums = self.data.gather(1, _moments, (self.shares,), (self.factor, self.centre))
        mean, square = (sums[:, 2:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)).T
        spare = 1 - sums[:, 1] / np.maximum(sums[:, 0] ** 2, np.finfo(float).tiny)
        return mean, np.maximum(square - mean**2, 0.0) / np.where(spare > 0, spare, np.inf)

    def leading_modes(self) -> Array:
        per_row, per_column = (np.sqrt(self.shares),), (self.factor, self.centre)
        gram = self.data.reduce(
            functools.partial(_gram, self.data.axis), np.add, per_row, per_column
        )
        vectors = top_eigenpairs(gram, min(LEADING_MODES, len(gram) - self.data.axis)).vectors
        if self.data.axis == 0:
            return vectors
        return self.data.concatenate(_lifted, (vectors * per_row[0][:, None],), per_column)


def clips_little(stages: Stages) -> bool:
    """Whether all that Huber's loss takes is too little for any one feature to notice."""
    solved, samples = stages.solved, stages.filled.samples
    # The location is the mean only if every row pulls in full. Otherwise this overstates the loss.
    offset = solved.location @ solved.location if solved.pulls.min() == 1 else 0
    total = samples.shares @ solved.space.points.squared_radii - offset
    lost = total / (1 - 1 / samples.effective_count) - np.trace(solved.target)
    return bool(lost < _NOTICEABLE * solved.variance.min())


def kept_shares(stages: Stages, verdicts: Verdicts) -> KeptShares:
    """The estimate's variances over those of the sample without its clear errors."""
    cleaned, solved, unit = stages.cleaned, stages.solved, stages.mended.prepared.unit
    cells, rows = verdicts.clear, ~verdicts.clear_rows
    data = with_cells(cleaned.data, cells.rows, cells.columns, np.nan).select(rows, 0)
    factor, centre = stages.mended.prepared.factor, stages.factors.location / unit
    sample = _Sample(data, cleaned.samples.select(rows).shares, factor, centre)
    mean, variances = sample.variances()
    sample = replace(sample, centre=centre + mean)
    features = _shares(stages.factors.variance / unit**2, variances)
    by_gaps = (cleaned.gaps_per_column > 0) & (features < 1 - _NOTICEABLE)
    if by_gaps.any():
        by_gaps &= _left_by_filling(stages) ** 2 < features
    lost = np.maximum(variances - solved.variance, 0.0).sum()
    # No direction loses more than all features together, which spares most fits the search.
    if lost * (unit @ unit) < 1e-9 * (variances @ unit**2):
        return KeptShares(features, by_gaps, 1.0, np.zeros(0))
    directions, leading = unit[:, None], solved.low_rank.values[LEADING_MODES - 1 :]
    if lost > _NOTICEABLE * leading.max(initial=0.0):
        directions = np.hstack([directions, sample.leading_modes()])
    whole = _sample_along(stages, verdicts, sample, directions)

    projected = solved.space.project(directions)
    unshrunk = _shares(np.einsum("jk,jk->k", projected, solved.target @ projected), whole)
    shares = np.ones(whole.size)
    if (judged := unshrunk <= 1 - _NOTICEABLE).any():
        fitted = _fitted_along(stages.factors, directions[:, judged] / unit[:, None])
        shares[judged] = _shares(fitted, whole[judged])
    return KeptShares(features, by_gaps, float(shares[0]), shares[1:])


def plain_shares(stages: Stages) -> Array:
    """Each feature's variance over that of all its values, clear errors too."""
    cleaned, weights = stages.cleaned, stages.mended.prepared.weights
    whole = _Sample(cleaned.data, cleaned.samples.shares, weights, stages.factors.location)
    return _shares(stages.factors.variance, whole.variances()[1])


def _shares(kept: Array, whole: Array) -> Array:
    return np.divide(kept, whole, out=np.ones_like(kept), where=whole > 0)


def _sample_along(stages: Stages, verdicts: Verdicts, sample: _Sample, directions: Array) -> Array:
    """The sample's variance along each column. Where the fit filled a gap, that value stands in."""
    scores = sample.data.gather(0, _scores, (), (sample.factor, sample.centre, directions))
    if stages.filled.unseen is not None:
        mended, filled = stages.mended, stages.filled.data
        rows, cells = ~verdicts.clear_rows, verdicts.unclear
        cells, mean = cells[mended.kept[cells.rows]], stages.solved.location
        i, j = (np.cumsum(mended.kept) - 1)[cells.rows], cells.columns
        given = read_cells(stages.cleaned.data, cells.rows, j) * sample.factor[j]
        given -= (mended.prepared.centre / mended.prepared.unit)[j] + read_cells(filled, i, j)
        own = filled.gather(0, np.matmul, (), (directions,)) - mean @ directions
        np.add.at(own, i, given[:, None] * directions[j])
        scores[mended.kept[rows]] = own[rows[mended.kept]]
    scores -= sample.shares @ scores
    return sample.shares @ scores**2 / (1 - sample.shares @ sample.shares)


def _left_by_filling(stages: Stages) -> Array:
    """Each feature's variance once its gaps are filled, over that of its trusted values."""
    filled, prepared = stages.filled, stages.mended.prepared
    shares, factor = filled.samples.shares, prepared.factor
    trusted = _Sample(prepared.given, shares, factor, prepared.median * factor).variances()[1]
    whole = _Sample(filled.data, shares, np.ones_like(factor), np.zeros_like(factor)).variances()[1]
    return _shares(whole + (0.0 if filled.unseen is None else filled.unseen.variance), trusted)


def _fitted_along(fit: Factors, directions: Array) -> Array:
    model = fit.model or FactoredCovariance(fit.low_rank.positive_factor(), fit.residual_variance)
    return np.einsum("kj,jk->k", model.product(directions.T), directions)


def _deviations(block: Array, factor: Array, centre: Array) -> Array:
    deviations = block * factor
    deviations -= centre
    deviations[np.isnan(deviations)] = 0.0
    return deviations


def _moments(block: Array, shares: Array, factor: Array, centre: Array) -> Array:
    """For each column: its observed cells' Σw, Σw², Σwx and Σwx²."""
    totals = np.array([shares, shares**2]) @ ~np.isnan(block)
    deviations = _deviations(block, factor, centre)
    return np.vstack([totals, shares @ deviations, shares @ deviations**2]).T


def _scores(block: Array, factor: Array, centre: Array, directions: Array) -> Array:
    return _deviations(block, factor, centre) @ directions


def _gram(axis: int, block: Array, roots: Array, factor: Array, centre: Array) -> Array:
    rows = _deviations(block, factor, centre) * roots[:, None]
    return rows @ rows.T if axis else rows.T @ rows


def _lifted(block: Array, vectors: Array, factor: Array, centre: Array) -> Array:
    return _deviations(block, factor, centre).T @ vectors
