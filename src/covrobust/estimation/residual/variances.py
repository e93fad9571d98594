"""Giving a model the robust variances, without tilting it out of the data's span."""

import numpy as np

from ..._support import Array, ramp
from ...linalg.factored import FactoredCovariance
from ...linalg.spectral import Eigenpairs

# Σⱼⱼ(Σ⁻¹)ⱼⱼ = κ is a feature's variance over that given all others. Rescaling it by 1 + δ adds
# κδ² to a sample's distance. With δ of a few percent, that matters from about this κ on.
_TIGHT = 10.0
# From these κ on, a feature is part of an exact relation.
_EXACT = (300.0, 3000.0)
# The tightest features are matched, up to this many, by a dense system of that size.
_MOST_MATCHED = 1500
# The noise of up to this many linked features joins the factors, where it can be adjusted.
_MOST_FREED = 50
# No combination of the factors keeps less than this share of its variance.
_LEAST_KEPT = 0.1


def with_variances(
    model: FactoredCovariance, variances: Array, least: Array, is_local: bool = False
) -> FactoredCovariance:
    """The model with this diagonal. Linked features' noise may move, down to the `least`.

    In the local model most features are tight, so only that of an exact relation's members moves.
    """
    if not len(model.links) and (model.variance <= _TIGHT * model.noise).all():
        return model.scaled(np.sqrt(variances / model.variance))
    # A common factor tilts nothing.
    model = model.scaled(np.full(variances.size, np.median(variances / model.variance) ** 0.5))
    excess = model.variance * model.rough_precision_diagonal - _TIGHT
    tight = np.argsort(-excess, kind="stable")[: min((excess > 0).sum(), _MOST_MATCHED)]
    shares = 1.0 * np.isin(tight, model.links.order)
    if is_local:
        shares *= ramp(np.log(excess[tight]), *np.log(_EXACT))
    shares *= ramp(model.noise[tight] / least[tight], 1, 2)
    # A share fades out near the last of those that are freed, so that two can change places.
    claims = shares * np.log1p(excess[tight])
    last = np.sort(np.append(claims, np.zeros(_MOST_FREED + 1)))[-_MOST_FREED - 1]
    if (shares := shares * (1 - last / np.maximum(claims, last + 1e-300))).any():
        model = _noise_as_factors(model, tight[shares > 0], shares[shares > 0], least)
    if tight.size and model.factor.size:
        model = _mixed_factors(model, variances, tight, excess[tight] / 2)
    return model.scaled(np.sqrt(variances / model.variance))


def _noise_as_factors(
    model: FactoredCovariance, features: Array, shares: Array, least: Array
) -> FactoredCovariance:
    """The same matrix. If c = a + b, only the covariance of a and b can give c its variance."""
    moved = shares * (model.noise - least)[features]
    noise, roots = model.noise.copy(), np.zeros((features.size, least.size))
    roots[np.arange(features.size), features] = np.sqrt(moved)
    noise[features] = np.maximum(noise[features] - moved, least[features])
    factor = np.hstack([model.factor, model.links.solve(roots).T])
    return FactoredCovariance(factor, noise, model.links, model.variance)


def _mixed_factors(
    model: FactoredCovariance, variances: Array, tight: Array, weights: Array
) -> FactoredCovariance:
    """FFᵀ becomes F(I + E)Fᵀ, which stays in the span.

    E minimises ‖E‖² + Σⱼ weightⱼ (relative misfit of variance j)², which is the Kullback–Leibler
    divergence, to second order, of this change and of the rescaling that is then left to do.
    """
    rows = model.factor[tight] / np.sqrt(variances[tight])[:, None]
    change = _least_mixing(rows, 1 - (model.variance / variances)[tight], weights)
    factor = model.factor @ _root(change, np.eye(len(change)))
    gained = np.einsum("jk,jk->j", factor - model.factor, factor + model.factor)
    return FactoredCovariance(factor, model.noise, model.links, model.variance + gained)


def _root(change: Array, identity: Array) -> Array:
    """A root of I + `change`, with its eigenvalues raised to the least that is kept."""
    try:
        np.linalg.cholesky(change + (1 - _LEAST_KEPT) * identity)
    except np.linalg.LinAlgError:
        pairs = Eigenpairs.of(change)
        return pairs.vectors * np.sqrt(np.maximum(1 + pairs.values, _LEAST_KEPT)) @ pairs.vectors.T
    return np.linalg.cholesky(change + identity)


def _least_mixing(rows: Array, misfits: Array, weights: Array) -> Array:
    """The symmetric E that minimises ‖E‖² + Σ weight · (misfit − rowᵀ E row)².

    That is a ridge regression, solved over the rows or over E's entries, whichever are fewer.
    """
    i, j = np.triu_indices(rows.shape[1])
    if len(rows) <= i.size:
        system = np.square(rows @ rows.T) + np.diag(1 / weights)
        return (rows.T * _solved(system, misfits)) @ rows
    times, change = np.where(i == j, 1.0, 2.0), np.empty((rows.shape[1],) * 2)
    design = rows[:, i] * rows[:, j] * times * np.sqrt(weights)[:, None]
    system = design.T @ design + np.diag(times)
    change[i, j] = change[j, i] = _solved(system, (misfits * np.sqrt(weights)) @ design)
    return change


def _solved(system: Array, side: Array) -> Array:
    """For a positive definite `system`, in half the time of the general way."""
    from scipy.linalg.blas import dtrsv

    try:
        upper = np.linalg.cholesky(system).T
    except np.linalg.LinAlgError:  # by rounding
        return np.linalg.solve(system, side)
    return dtrsv(upper, dtrsv(upper, side, trans=True))
