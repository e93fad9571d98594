"""Fitting the working model without each fold in turn. Arrays are features × samples."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support import Array
from ...linalg.factored import whitened_modes
from ...linalg.ridges import MOST_UNCOMPILED, ridge_coefficients, squared_errors
from ...linalg.routes import is_small
from ..noise_scales import VARIANCE_FLOOR
from ..prepare.samples import FOLDS, Samples
from .look import Look
from .modes import fit_modes
from .neighbours import Graph
from .precision import MOST_FOR_DENSE, Precision
from .table import Table

# The ridge on the nearest neighbour's coefficient, in units of the noise.
_RIDGE = 7.0
# A link whose prior variance is below this over the count of samples could hardly get any weight.
_FAINT = 0.01
# With e events, a feature is predicted by chance to about exp(−e / this) of its variance.
_EVENTS = 3.0
# The ridge grows with the noise. A first fit finds that, assuming this much.
_FIRST_NOISE = 0.05
_VALUES_AT_A_TIME = 2**16


@dataclass(frozen=True, eq=False)
class Model:
    """A precision for each fold of the samples, fitted to the others, about one `mean` (a column).

    `linked` is each feature's held-out error variance after its neighbours, and `own` that after
    the modes too. `gain` is `own` over that of the round before.
    """

    by_fold: list[tuple[slice, Precision]]
    mean: Array
    linked: Array
    own: Array
    gain: Array
    rounds: int = 0

    def drawn_errors(
        self, trust: Array, seed: int, count: int = 1, sizes: Array | float = 1.0
    ) -> Iterator[tuple[Any, ...]]:
        """For each fold: the samples that lack `trust`, `count` times each, and for those the
        results of `Precision.drawn_errors`, from noise of these `sizes`.

        A sample's draws have orthogonal signs, so that enough of them give its covariance exactly.
        """
        from scipy.linalg import hadamard

        patterns = hadamard(count)[np.arange(len(trust)) % count]
        draws = np.random.default_rng(seed).integers(2, size=trust.shape[::-1], dtype=np.int8)
        for fold, model in self.by_fold:
            some = trust[:, fold].min(axis=0) < 1
            signs = (2.0 * draws[fold][some].T - 1) * sizes
            noise = (signs[:, :, None] * patterns[:, None]).reshape(len(trust), -1)
            own = fold.start + np.flatnonzero(some).repeat(count)
            yield own, *model.drawn_errors(trust[:, own], noise)


def fit_model(look: Look, rows: Array, pulls: Array, table: Table, last: Model | None) -> Model:
    """Samples count by the trust `rows`, and are drawn towards the mean by their `pulls`."""
    weights, folds = table.samples.shares * (rows + 1e-30), _folds(table.samples)
    weights /= weights.max()
    weights *= weights.sum() / (weights @ weights)
    mean, counted = (look.values @ weights / weights.sum())[:, None], look.trust * weights
    centred = look.values - mean
    # Without draws, a value would seem well predicted by gaps that were filled from it. Their
    # noise is made smaller by the last round's gain, which the next is likely to repeat. To scale
    # the draws themselves would roughen those in a large gap, and each round would feed on that.
    if last is not None:
        # A draw turns with its sample's wild values, so that the data's sign changes nothing.
        signs = np.sign(np.einsum("ji,ji->i", 1 - look.trust, look.given))
        signs[look.known.min(axis=0) == 0] = 1
        gain = np.sqrt(np.minimum(last.gain, 1))[:, None]
        for own, errors, _ in last.drawn_errors(look.trust, table.seed + last.rounds, sizes=gain):
            centred[:, own] += signs[own] * errors
    centred *= pulls
    last = last or Model([], mean, *np.ones((3, len(mean))))
    sizes = np.abs(centred)
    events = np.vecdot(sizes, counted) ** 2 / (np.vecdot(np.square(sizes), counted) + 1e-300)
    least = np.exp(-events / _EVENTS) + VARIANCE_FLOOR
    links, linked = _regressions(
        centred, counted, folds, table.graph, np.minimum(last.linked, _FIRST_NOISE)
    )
    linked = np.maximum(linked, least)
    # Modes are found in units of each feature's own noise, by a damped step of factor analysis.
    scale = np.sqrt(linked * np.sqrt(np.minimum(last.own / last.linked, 1)))
    links = [_rows_over(a, scale) for a in links]
    modes, own = fit_modes(links, centred, look.trust, weights, folds, least / scale**2)
    # Gaps in a field may be clouds, which repay the compiled sweeps from a smaller size on.
    is_clouded = table.graph.n_places > 0 and look.known.min() == 0
    sweeps = len(mean) > (MOST_FOR_DENSE if is_clouded else MOST_UNCOMPILED)
    models = [_precision(a, *found, sweeps) for a, found in zip(links, modes, strict=True)]
    return Model(
        list(zip(folds, models, strict=True)),
        mean,
        linked,
        own * scale**2,
        own * scale**2 / last.own,
        last.rounds + 1,
    )


def _folds(samples: Samples) -> list[slice]:
    labels = samples.folds(min(FOLDS, samples.times.size))
    edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1)).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _regressions(
    centred: Array, counted: Array, folds: list[slice], graph: Graph, noise: Array
) -> tuple[list[Any], Array]:
    """Each feature on its neighbours, where it is trusted itself: the sparse matrix that gives the
    innovations, for each fold, and their held-out variances.
    """
    from scipy import sparse

    d, counts = len(centred), np.maximum(counted.sum(axis=1), 1e-9)
    prior = (graph.prior - _FAINT / counts.max()).clip(0)
    linked, width = np.flatnonzero(prior.any(axis=1)), int(prior.any(axis=0).sum())
    used = prior.any(axis=0)
    groups = np.column_stack([np.arange(d), graph.earlier[:, used]])
    weights = np.tile(np.eye(1, width + 1), (len(folds), d, 1))
    errors = np.vecdot(np.square(centred), counted)
    if linked.size:
        grams = _grams(centred, np.sqrt(counted), folds, groups[linked])
        total, prior = grams.sum(axis=0), prior[linked][:, used]
        ridges, compiled = (
            _RIDGE / (prior + 1e-30),
            d > MOST_UNCOMPILED or not is_small(centred.size),
        )
        usual = _usual_coefficients(
            total, noise[linked], (prior > 0) * (np.flatnonzero(used) < graph.n_places)
        )

        def fitted(noise: Array, without: Array | None) -> Array:
            drawn = total.copy()
            drawn[:, 1:, 0] += noise[:, None] * ridges * usual
            drawn[:, 0] = drawn[:, :, 0]
            return ridge_coefficients(drawn, noise[:, None] * ridges, without, compiled) * (
                prior > 0
            )

        freedom = np.maximum(
            counts[linked] - prior.astype(bool).sum(axis=1), counts[linked].clip(0, 1)
        )
        noise = squared_errors(total, fitted(noise[linked], None)[0]) / freedom
        found = fitted(np.maximum(noise, VARIANCE_FLOOR), grams)
        weights[:, linked, 1:], errors[linked] = -found, squared_errors(grams, found).sum(axis=0)
    starts = np.arange(d + 1) * (width + 1)
    matrices = [
        sparse.csr_array((w.ravel(), groups.ravel(), starts), (d, d), copy=True) for w in weights
    ]
    for matrix in matrices:
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrices, errors / counts


def _usual_coefficients(grams: Array, noise: Array, placed: Array) -> Array:
    """Those that suit all features at once, for their nearest places. Each one's own are drawn
    towards them, so that a short history is filled as the others would be.
    """
    whole = placed.sum(axis=1) == placed.any(axis=0).sum()
    pooled = np.tensordot(whole / noise, grams, 1)[None]
    ridges = _RIDGE / np.maximum(placed.max(axis=0), 1e-30)
    return ridge_coefficients(pooled, ridges[None], None, False)[0] * placed * whole[:, None]


def _grams(values: Array, roots: Array, folds: list[slice], groups: Array) -> Array:
    """(folds, groups, members, members), with each sample weighted as the group's first member."""
    grams = np.empty((len(folds), *groups.shape, groups.shape[1]))
    step = max(_VALUES_AT_A_TIME // (groups.shape[1] * values.shape[1]), 1)
    for start in range(0, len(groups), step):
        gathered = values[own := groups[start : start + step]]
        gathered *= roots[own[:, :1]]
        for gram, fold in zip(grams, folds, strict=True):
            np.matmul(gathered[..., fold], gathered[..., fold].mT, out=gram[start : start + step])
    return grams


def _precision(links: Any, factor: Array, noise: Array, sweeps: bool) -> Precision:
    """For innovations of covariance FFᵀ + diag(noise), by Woodbury's identity."""
    return Precision(_rows_over(links, np.sqrt(noise)), whitened_modes(factor, noise), sweeps)


def _rows_over(matrix: Any, scale: Array) -> Any:
    scaled = copy(matrix)  # shares the indices, which the constructor would check again
    scaled.data = matrix.data / np.repeat(scale, np.diff(matrix.indptr))
    return scaled
