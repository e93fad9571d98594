"""Ridge regressions of features on their neighbours, from each fold's Gram matrices.

The prior, which shrinks a neighbour more the further down the list it is, follows Kidd and
Katzfuss, *Bayesian Nonstationary and Nonparametric Covariance Estimation for Large Spatial Data*.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.links import Links
from ...linalg.places import ABSENT
from ...linalg.ridges import MOST_UNCOMPILED, ridge_coefficients, squared_errors
from ..places import Neighbourhoods
from .evidence import Evidence
from .scatter import Scatter

# The prior variance of the k-th neighbour's standardised coefficient is exp(−_DECAY · k) / _RIDGE,
# so the nearest few each carry about a third. Twice this suits rain, but not fine grids.
_RIDGE = 7.0
# The nearer neighbours hide the further ones, and leave the twentieth about a fiftieth.
_DECAY = 0.3
# The ridge is the noise over the prior variance. A first fit finds the noise, assuming this much.
_FIRST_NOISE = 0.01
# For each neighbour from another level or variable, this many come from the feature's own.
_OWN_PER_OTHER = 2
# An absent neighbour's ridge is this many times the usual one, which leaves it no coefficient.
_SHUT_OUT = 1e30


@dataclass(frozen=True, eq=False)
class Regressions:
    """The links, and each feature's error variance, as `fitted` and on `held_out` samples."""

    links: Links
    fitted: Array
    held_out: Array
    folds: int

    @property
    def of_all_samples(self) -> Array:
        """The share of `held_out` that is left when no fold is spared from the fit.

        With p coefficients, the errors go as 1 − p/n when fitted, as 1 + p/n on new samples, and as
        1 + pK/(n(K − 1)) over K folds.
        """
        return (self.fitted / self.held_out) ** (1 / (2 * self.folds - 1))


def regress(scatter: Scatter, near: Neighbourhoods, evidence: Evidence) -> Regressions:
    """Each feature on its neighbours, in a scatter from which the modes may have been taken."""
    chosen, weights, errors = (
        part[np.argsort(near.visit)] for part in _visit(scatter, near, evidence)
    )
    neighbours = np.take_along_axis(near.candidates, chosen.astype(int), axis=1)
    errors = errors[np.argsort(near.order)]
    links = Links.of_table(near.order, neighbours, weights, near.order.size)
    return Regressions(links, errors[:, 0], errors[:, 1:].sum(axis=1), errors.shape[1] - 1)


def errors_by_fold(scatter: Scatter, near: Neighbourhoods, evidence: Evidence) -> Array:
    """The held-out errors (t, folds) of the features that `near` visits, which may be a few."""
    return _visit(scatter, near, evidence)[2][:, 1:]


def _visit(scatter: Scatter, near: Neighbourhoods, evidence: Evidence) -> list[Array]:
    """For the t features visited: the chosen candidates and their coefficients, each (t, count),
    and the error variances (t, 1 + folds), as fitted and then as each fold's held-out part.
    """
    own, candidates, count = near.order[near.visit], near.candidates[near.visit], near.own.shape[1]
    exists = candidates != ABSENT
    groups = np.column_stack([own, np.where(exists, candidates, own[:, None])])
    extras = np.column_stack([evidence.least[own], evidence.counts[own], exists])
    compiled = near.n_features > MOST_UNCOMPILED
    found = scatter.map_grams(functools.partial(_on_grams, count, compiled), groups, extras)
    return np.hsplit(found, [count, 2 * count])


def _on_grams(count: int, compiled: bool, grams: Array, extras: Array) -> Array:
    """For `grams` (folds, t, m, m), each with its feature first, t rows of: the `count` chosen
    candidates, their coefficients, the fitted error variance, and each fold's held-out part.
    """
    least, samples, exists = extras[:, 0], extras[:, 1], extras[:, 2:] > 0
    chosen = _choose(grams, exists, count)
    if exists.shape[1] > count:
        rows, kept = np.arange(len(chosen))[:, None, None], np.pad(chosen + 1, ((0, 0), (1, 0)))
        grams = grams[:, rows, kept[:, :, None], kept[:, None]]
    total, exists = grams.sum(axis=0), np.take_along_axis(exists, chosen, axis=1)
    variances = np.einsum("tjj->tj", total).clip(0)
    own, exists = variances[:, 0] + least, exists & (variances[:, 1:] > 0)
    prior = _RIDGE * np.exp(_DECAY * np.arange(count)) / samples[:, None]
    prior *= np.where(exists, variances[:, 1:] / own[:, None], _SHUT_OUT)

    def fit(noise: Array, without: Array | None = None) -> Array:
        return ridge_coefficients(total, noise[:, None] * prior, without, compiled) * exists

    noise = squared_errors(total, fit(_FIRST_NOISE * own)[0]) + least
    held_out = squared_errors(grams, fit(noise, grams)) + least / len(grams)
    coefficients = fit(held_out.sum(axis=0))[0]
    return np.column_stack(
        [chosen, coefficients, squared_errors(total, coefficients) + least, *held_out]
    )


def _choose(grams: Array, exists: Array, count: int) -> Array:
    """The nearest of the feature's own layer, in turn with the most correlated of other layers."""
    turns = np.broadcast_to(np.arange(count, dtype=float), (len(exists), count))
    variances = np.einsum("ktjj->tj", grams)[:, 1 + count :]
    squares = grams[:, :, 0, 1 + count :].sum(axis=0) ** 2 / np.where(variances > 0, variances, 1)
    ranks = np.argsort(np.argsort(-squares * exists[:, count:], axis=1, kind="stable"), axis=1)
    turns = np.hstack([turns, _OWN_PER_OTHER * ranks - 0.5])
    return np.argsort(np.where(exists, turns, np.inf), axis=1, kind="stable")[:, :count]
