"""Gaps in the data: EM under the fitted low-rank-plus-diagonal model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._progress import steps
from .._support import Array
from ..linalg.blocks import Blocks
from ..linalg.spectral import Eigenpairs, quadratic_forms, squared_norms
from .prepare import Prepared
from .prepare.cleaning import Cleaned
from .screen import Screened, screen
from .settings import Settings
from .solve import Solved, solve

MOST_ROUNDS = 300
_TOLERANCE = 1e-3
# Outliers are looked for in these first rounds and the last. Holding them between lets EM settle.
_SCORING_ROUNDS = 3
# Imputing costs the square of the rank for each missing cell.
_MOST_FACTORS = 50
_CELLS_PER_PIECE = 2**21


@dataclass(frozen=True, eq=False)
class Filled:
    """`gap_covariance` is the imputed cells' mean conditional covariance, or its diagonal."""

    screened: Screened
    gap_covariance: Array | None
    start: Eigenpairs | None
    converged: bool = True


def fill_gaps(
    prepared: Prepared, cleaned: Cleaned, settings: Settings, start: Eigenpairs | None
) -> Filled:
    """The medians are the first imputations."""
    data, share = prepared.data, cleaned.gaps_per_row / prepared.data.shape[1]
    if not share.any():
        return Filled(screen(data, settings, share), None, start)
    covariance = prepared.spread**2 * cleaned.gaps_per_column / data.shape[0]
    covariance = covariance if data.axis else np.diag(covariance)
    lambda1 = None if settings.lambda1 == "cv" else settings.lambda1
    interim = replace(settings, solver=None, lambda1=lambda1)
    screened = screen(data.transform(np.nan_to_num), interim, share, covariance)
    fit, converged = solve(screened, interim, covariance, None), False
    for count in steps(range(1, MOST_ROUNDS + 1), "imputing", known_length=False):
        filled, covariance = _impute(data, fit, screened.kept)
        if converged:
            break
        scores = None if count < _SCORING_ROUNDS else screened.scores
        screened = screen(filled, interim, share, covariance, scores)
        previous, fit = fit, solve(screened, interim, covariance, fit.low_rank)
        converged = _change(previous, fit) <= _TOLERANCE
    return Filled(screen(filled, settings, share, covariance), covariance, fit.low_rank, converged)


def _change(before: Solved, after: Solved) -> float:
    """The Frobenius change of the low-rank part, relative to the whole and in correlation units."""
    scale = np.sqrt(_floored(after.variance, after.variance))[:, None]
    old, new = before.low_rank.positive_factor() / scale, after.low_rank.positive_factor() / scale
    old_old, old_new, new_new = (
        np.sum((a.T @ b) ** 2) for a, b in ((old, old), (old, new), (new, new))
    )
    diagonal = np.sum(((after.variance - before.variance) / scale[:, 0] ** 2) ** 2)
    return float(
        np.sqrt((abs(old_old - 2 * old_new + new_new) + diagonal) / (new_new + scale.size))
    )


def _floored(noise: Array, variance: Array) -> Array:
    return np.maximum(noise, np.where(variance > 0, 1e-6 * variance, max(variance.max(), 1e-100)))


def _imputing_rank(fit: Solved, n: int, d: int) -> int:
    """In wide data, modes under the Marchenko–Pastur edge fit noise and would inflate the gaps."""
    values = fit.low_rank.values[:_MOST_FACTORS] + fit.lambda1 / 2
    if d <= n:
        return values.size
    noise = (
        (fit.variance.sum() - np.cumsum(values)) / d / (1 - np.arange(1, values.size + 1) / (n + 1))
    )
    return int(np.cumprod(values > noise * (1 + np.sqrt(d / n)) ** 2).sum())


def _impute(data: Blocks, fit: Solved, kept: Array) -> tuple[Blocks, Array]:
    """The data with conditional means in its gaps, and their mean conditional covariance."""
    loadings = fit.low_rank.subset(slice(_imputing_rank(fit, *data.shape))).positive_factor()
    model = (fit.location, loadings, _floored(fit.variance - squared_norms(loadings), fit.variance))
    if data.axis == 0:
        total = data.reduce(_row_block_covariance, np.add, (kept,), model)
        return data.transform(_fill_row_block, (), model), total / kept.sum()

    statistics = data.reduce(_column_block_statistics, np.add, (), model)
    covariances = np.linalg.inv(statistics[:, :, 1:] + np.eye(loadings.shape[1]))
    factors = (covariances @ statistics[:, :, :1])[:, :, 0]
    total = data.concatenate(_column_block_variance, (kept, covariances), model)
    return data.transform(_fill, (factors,), model[:2]), total / kept.sum()


def _fill(block: Array, factors: Array, location: Array, loadings: Array) -> Array:
    return np.where(np.isnan(block), location + factors @ loadings.T, block)


def _patterns(
    block: Array, loadings: Array, noise: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """In pieces: rows with gaps, each one's pattern, the patterns, and their factor covariances."""
    (size, rank), gaps = loadings.shape, np.isnan(block)
    incomplete = np.flatnonzero(gaps.any(axis=1))
    outer = np.einsum("jk,jl->jkl", loadings / noise[:, None], loadings).reshape(size, rank * rank)
    step = max(_CELLS_PER_PIECE // (size * max(rank, 1)), 1)
    for start in range(0, incomplete.size, step):
        rows = incomplete[start : start + step]
        packed = np.ascontiguousarray(np.packbits(gaps[rows], axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
        patterns = gaps[rows[first]]
        information = (~patterns @ outer).reshape(first.size, rank, rank) + np.eye(rank)
        yield rows, pattern_of, patterns, np.linalg.inv(information)


def _fill_row_block(block: Array, location: Array, loadings: Array, noise: Array) -> Array:
    filled = block.copy()
    for rows, pattern_of, _, covariances in _patterns(block, loadings, noise):
        evidence = np.nan_to_num(block[rows] - location) / noise @ loadings
        factors = np.einsum("ikl,il->ik", covariances[pattern_of], evidence)
        filled[rows] = _fill(block[rows], factors, location, loadings)
    return filled


def _row_block_covariance(
    block: Array, kept: Array, location: Array, loadings: Array, noise: Array
) -> Array:
    block = block[kept]
    total = np.diag(np.isnan(block).sum(axis=0) * noise)
    for _, pattern_of, patterns, covariances in _patterns(block, loadings, noise):
        unseen = patterns[:, None, :] * loadings.T
        spread = (covariances * np.bincount(pattern_of)[:, None, None]) @ unseen
        total += unseen.reshape(-1, noise.size).T @ spread.reshape(-1, noise.size)
    return (total + total.T) / 2


def _column_block_statistics(block: Array, location: Array, loadings: Array, noise: Array) -> Array:
    """Per row, what these columns say about the factors: the evidence, then the information."""
    scaled = loadings / noise[:, None]
    whole = scaled.T @ loadings
    information = [whole - scaled[gaps].T @ loadings[gaps] for gaps in np.isnan(block)]
    evidence = np.nan_to_num(block - location) @ scaled
    return np.concatenate([evidence[:, :, None], np.array(information)], axis=2)


def _column_block_variance(
    block: Array, kept: Array, covariances: Array, location: Array, loadings: Array, noise: Array
) -> Array:
    total = np.zeros(noise.size)
    for gaps, covariance in zip(np.isnan(block[kept]), covariances[kept], strict=True):
        unseen = loadings[gaps]
        total[gaps] += noise[gaps] + quadratic_forms(unseen, covariance)
    return total
