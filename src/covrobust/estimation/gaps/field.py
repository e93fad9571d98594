"""Filling a field's gaps once more, now from the neighbours in each sample."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._support import EPS, Array
from ...linalg.blocks import MemoryBlocks
from ...linalg.conditional import rows_by_pattern
from ...linalg.factored import FactoredCovariance
from ...linalg.sparse_inverse import SparseInverse
from ...linalg.spectral import squared_norms
from ...running.progress import steps
from ..places import Places
from ..prepare import Prepared
from .field_model import Completed, Field
from .influence import row_pulls
from .result import Draws, Filled, Unseen

# The work is done in memory, on about fifteen arrays of this many values.
MOST_CELLS = 20_000_000
# The neighbours come in between these shares of gaps. Fewer are not worth the time.
_WORTH_IT = (0.001, 0.004)
# Rounds of fitting and filling before the last. A further one lowers the error by under 1%.
_TRIAL_ROUNDS = 2
# One sample in this many has further values hidden for the trial.
_TRIED = 3
# Before the trial, the two fillings seem equally good and rightly sure, as if by this many values.
_IMAGINED_TRIALS = 10
# The trial may raise the variance of the errors by this factor at most, whatever one value does.
_MOST_RAISED = 3.0
# The errors are drawn for at least this many rows in all, and this often for each.
_FEWEST_ROWS, _FEWEST_DRAWS = 100, 2


def refill_field(
    filled: Filled,
    prepared: Prepared,
    places: Places,
    levels: Array,
    seed: int,
    fill: Callable[[Prepared, int], Filled],
) -> Filled:
    """The best average of the neighbours' filling and `filled`, which `fill` made.

    `levels` is each feature's centre, as far as it can be compared with its neighbours'.
    """
    from scipy import sparse

    (n, d), samples, unseen = prepared.data.shape, prepared.samples, filled.unseen
    if unseen is None:
        return filled
    missing = samples.shares @ prepared.data.gather(0, _count_gaps) / d
    if not (worth := np.interp(missing, _WORTH_IT, (0.0, 1.0))):
        return filled
    times, shares = samples.order, samples.shares[samples.order]
    weights = shares * row_pulls(prepared)[times] ** 2
    weights *= weights.sum() / (weights @ weights)
    field, order = Field.of(prepared.data.load()[times], weights, levels, places)
    back, draws = np.argsort(order), max(math.ceil(_FEWEST_ROWS / n), _FEWEST_DRAWS)

    def as_rows(histories: Array) -> Array:
        return histories[back].T[np.argsort(times)]

    hidden = _borrowed_gaps(np.isnan(field.histories), weights)
    trial = replace(field, histories=np.where(hidden, np.nan, field.histories))
    current = trial.first_filling()
    for _ in steps(range(_TRIAL_ROUNDS), "imputing from neighbours"):
        current = _complete(trial.histories, *trial.fit(current), draws, seed)
    other = fill(replace(prepared, data=MemoryBlocks(as_rows(trial.histories), axis=1)), seed)
    assert other.unseen is not None
    each = other.unseen.variance[order] / np.maximum(np.isnan(trial.histories) @ shares, EPS)
    j, i = np.nonzero(hidden)
    share, inflation = _judge(
        np.array([current.values[j, i], other.data.load()[times[i], order[j]]]) - field.histories[j, i],
        np.array([(current.errors[j, i] ** 2).mean(axis=1), each[j]]),
        weights[i],
    )
    if DEBUG: print("[%.2f %.2f]"%(share,inflation),end="")
    current.values[j, i], current.errors[j, i] = field.histories[j, i], 0.0
    current = _complete(field.histories, *field.fit(current), draws, seed)

    values = filled.data.load()
    values = values + worth * share * (as_rows(current.values) - values)
    errors = current.errors[back] * np.sqrt(worth * inflation * shares / draws)[:, None]
    errors = errors.reshape(d, -1).T
    variance = squared_norms(errors.T) + (1 - worth + worth * (1 - share) ** 2) * unseen.variance
    errors /= np.sqrt(np.where(variance > 0, variance, 1.0))
    drawn = Draws(sparse.csc_array(errors), np.repeat(times, draws))
    unseen = Unseen(variance, None, unseen.over_samples, drawn)
    return Filled(MemoryBlocks(values, axis=1), samples, unseen, filled.converged)

DEBUG = [1]

def _borrowed_gaps(gaps: Array, weights: Array) -> Array:
    """Values (d, n) to hide: in some samples, where one lacks them that is half the record away."""
    n, hidden = gaps.shape[1], np.zeros_like(gaps)
    for row in range(0, n, _TRIED):
        lenders = gaps[:, (row + n // 2 + np.arange(_TRIED)) % n]
        hidden[:, row] = lenders[:, lenders.sum(axis=0).argmax()] & ~gaps[:, row]
    # A feature keeps two values, which a variance needs, and a sample keeps one.
    hidden[~(gaps | hidden) @ np.minimum(weights, 1.0) < 1.5] = False
    hidden[:, (gaps | hidden).all(axis=0)] = False
    return hidden


def _judge(misses: Array, variances: Array, weights: Array) -> tuple[float, float]:
    """From two fillings' `misses` (2, cells) and the `variances` that they expected: the first one's
    share in the best average, and the factor on its variances that covers that average's error.
    """
    apart = misses[1] - misses[0]
    if not (spread := weights @ apart**2) > 0 or not weights @ variances[0] > 0:
        return 0.5, 0.75
    belief = weights.sum() / (weights.sum() + _IMAGINED_TRIALS)
    share = 0.5 + belief * (np.clip(weights @ (misses[1] * apart) / spread, 0.0, 1.0) - 0.5)
    left = weights @ ((misses[1] - share * apart) ** 2 - (1 - share) ** 2 * variances[1])
    factor = np.clip(left / (weights @ variances[0]), share**2, _MOST_RAISED)
    return float(share), float(0.75 + belief * (factor - 0.75))


def _count_gaps(block: Array) -> Array:
    return np.isnan(block).sum(axis=1)


def _complete(
    histories: Array, model: FactoredCovariance, mean: Array, draws: int, seed: int
) -> Completed:
    """With the precision Q = RᵀR and white noise z, a sample's gaps g have the mean −Q[g, g]⁻¹Qx,
    and Q[g, g]⁻¹(Rᵀz)[g] is a draw of their errors. z belongs to the cell, whatever the gaps are.
    """
    (d, n), gaps = histories.shape, np.isnan(histories)
    values, errors = np.where(gaps, 0.0, histories - mean[:, None]), np.zeros((d, n, draws))
    precision, root = model.sparse_precision, (model.links.matrix.T / np.sqrt(model.noise)).tocsr()
    gradients = precision @ values
    for alike in rows_by_pattern(gaps.T):
        lacking = np.flatnonzero(gaps[:, alike[0]])
        noise = [np.random.default_rng([seed, row]).standard_normal((d, draws)) for row in alike]
        cells = np.ix_(lacking, alike)
        sides = np.hstack([-gradients[cells], (root @ np.hstack(noise))[lacking]])
        solved = SparseInverse(precision[lacking][:, lacking]).solve(sides)
        values[cells] = solved[:, : len(alike)]
        errors[cells] = solved[:, len(alike) :].reshape(lacking.size, -1, draws)
    return Completed(np.where(gaps, values + mean[:, None], histories), errors)
