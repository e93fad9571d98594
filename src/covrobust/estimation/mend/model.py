"""Fitting the working model without each fold in turn. Arrays are features × samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from P import P

from ..._support import Array
from ...linalg.ridges import ridge_coefficients, squared_errors
from ...linalg.routes import is_small
from ..noise_scales import VARIANCE_FLOOR
from ..prepare.samples import FOLDS, Samples
from ..spectrum import Fold, held_out_spectrum
from .look import Look
from .neighbours import Graph
from .precision import Precision
from .table import Table

# The ridge on the nearest neighbour's coefficient, in units of the noise.
_RIDGE = P("ridge", 7.0)
# A link whose prior variance is below this over the count of samples could hardly get any weight.
_FAINT = 0.01
_MOST_MODES = P("modes", 100)
# The modes take no more than this share of the samples' degrees of freedom.
_MOST_FOR_MODES = P("formodes", 0.4)
# With e events, a feature is predicted by chance to about exp(−e / this) of its variance.
_EVENTS = P("events", 3.0)
# A feature's measured noise is drawn towards its whole variance, as by this many values.
_CAUTION = P("caution", 1.0)
# The ridge grows with the noise. A first fit finds that, assuming this much.
_FIRST_NOISE = 0.05
_VALUES_AT_A_TIME = 2**16


@dataclass(frozen=True, eq=False)
class Model:
    """A precision for each fold of the samples, fitted to the others, about one `mean` (a column).

    `linked` is each feature's held-out error variance after its neighbours, and `own` that after
    the modes too.
    """

    by_fold: list[tuple[slice, Precision]]
    mean: Array
    linked: Array
    own: Array


def fit_model(look: Look, rows: Array, pulls: Array, table: Table, last: Model | None) -> Model:
    """Samples count by the trust `rows`, and are drawn towards the mean by their `pulls`."""
    weights, trust, graph = table.samples.shares * (rows + 1e-30), look.trust, table.graph
    weights /= weights.max()
    weights *= weights.sum() / (weights @ weights)
    mean = (look.values @ weights / weights.sum())[:, None]
    centred, folds = (look.values - mean) * pulls, _folds(table.samples)
    last = last or Model([], mean, *np.full((2, len(mean)), _FIRST_NOISE))
    counted = trust * weights
    counts, sizes = counted.sum(axis=1), np.abs(centred)
    events = (sizes @ weights) ** 2 / (np.square(sizes) @ weights + 1e-300)
    least = np.exp(-events / _EVENTS) + VARIANCE_FLOOR
    links, linked = _regressions(centred, counted, folds, graph, last.linked)
    linked = np.maximum(linked, least)
    # Modes are found in units of each feature's own noise, by a damped step of factor analysis.
    scale = np.sqrt(linked * np.minimum(last.own / last.linked, 1) ** P("damp", 0.5))
    rows, links = centred * np.sqrt(weights / weights.sum()), [_rows_over(a, scale) for a in links]
    vectors, held = zip(
        *(_modes(a @ rows, fold, weights.sum()) for a, fold in zip(links, folds, strict=True)),
        strict=True,
    )
    spectra = [
        Fold(np.square(v.T @ u).sum(axis=1), float(np.vdot(u, u)))
        for v, u in zip(vectors, held, strict=True)
    ]
    floor, gains = held_out_spectrum(spectra, vectors[0].shape[1], len(rows), weights.sum())
    factors = [v[:, v.shape[1] - gains.size :] * np.sqrt(gains) for v in vectors]
    floor = max(floor, VARIANCE_FLOOR)
    missed = np.hstack([_alone(f, floor, u) for f, u in zip(factors, held, strict=True)])
    own = np.vecdot(np.square(missed), trust) * weights.sum() * scale**2
    own = np.maximum((own + _CAUTION * np.minimum(linked, last.own)) / (counts + _CAUTION), least)
    # Filled values have no noise, so they add that of their feature's trusted ones.
    seen = counts / weights.sum()
    noise = floor * seen / seen.mean() + P("extra", 1.0) * (1 - seen).clip(0) * own / scale**2
    noise = np.maximum(noise, P("leastn", 1.0) * least / scale**2)
    models = [_precision(a, f, noise) for a, f in zip(links, factors, strict=True)]
    return Model(list(zip(folds, models, strict=True)), mean, linked, own)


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
    linked, width = np.flatnonzero(prior.any(axis=1)), np.count_nonzero(prior.any(axis=0))
    used = prior.any(axis=0)
    groups = np.column_stack([np.arange(d), graph.earlier[:, used]])
    weights = np.tile(np.eye(1, width + 1), (len(folds), d, 1))
    errors = np.vecdot(np.square(centred), counted)
    if linked.size:
        grams = _grams(centred, np.sqrt(counted), folds, groups[linked])
        total, prior = grams.sum(axis=0), prior[linked][:, used]
        ridges, compiled = _RIDGE / (prior + 1e-30), not is_small(centred.size)
        found = ridge_coefficients(total, noise[linked, None] * ridges, None, compiled)[0]
        fitted = np.maximum(squared_errors(total, found) / counts[linked], VARIANCE_FLOOR)
        found = ridge_coefficients(total, fitted[:, None] * ridges, grams, compiled) * (prior > 0)
        weights[:, linked, 1:], errors[linked] = -found, squared_errors(grams, found).sum(axis=0)
    starts = np.arange(d + 1) * (width + 1)
    matrices = [sparse.csr_array((w.ravel(), groups.ravel(), starts), (d, d), copy=True) for w in weights]
    for matrix in matrices:
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrices, errors / counts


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


def _modes(innovations: Array, fold: slice, worth: float) -> tuple[Array, Array]:
    """The leading directions of the samples outside the fold, ascending, and those inside it."""
    d, n = innovations.shape
    count = min(_MOST_MODES, d - 1, int(_MOST_FOR_MODES * n), n - (fold.stop - fold.start))
    training = np.delete(innovations, fold, axis=1)
    gram = training.T @ training if training.shape[1] < d else training @ training.T
    values, vectors = (x[..., len(gram) - count :] for x in np.linalg.eigh(gram))
    if len(gram) < d:
        vectors = training @ (vectors / np.sqrt(values.clip(0) + 1e-12 * np.trace(gram) + 1e-300))
    return vectors, innovations[:, fold].copy()


def _alone(factor: Array, floor: float, innovations: Array) -> Array:
    """What all other innovations leave of each, if `factor` has orthogonal columns."""
    modes = factor / np.sqrt(floor + np.vecdot(factor.T, factor.T))
    left = np.maximum(1 - np.vecdot(modes, modes), 1e-12)
    return (innovations - modes @ (modes.T @ innovations)) / left[:, None]


def _precision(links: Any, factor: Array, noise: Array) -> Precision:
    """For innovations of covariance FFᵀ + diag(noise), by Woodbury's identity."""
    whitened = factor / np.sqrt(noise)[:, None]
    root = np.linalg.cholesky(np.eye(factor.shape[1]) + whitened.T @ whitened)
    return Precision(_rows_over(links, np.sqrt(noise)), whitened @ np.linalg.inv(root).T)


def _rows_over(matrix: Any, scale: Array) -> Any:
    data = matrix.data / np.repeat(scale, np.diff(matrix.indptr))
    return type(matrix)((data, matrix.indices, matrix.indptr), matrix.shape)
