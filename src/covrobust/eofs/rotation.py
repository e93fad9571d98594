"""Varimax: Kaiser, *The varimax criterion for analytic rotation in factor analysis*."""

import itertools

import numpy as np
import xarray as xr

from .._support import EPS, Array, ConvergenceWarning, warn_caller
from ..estimation.report.modes import count_of_modes
from ..estimation.units import with_fixed_signs
from ..labelled.layout import Layout

# The rotation has settled once no entry of it moves by more than this in a step.
_TOLERANCE = 1e-9
# Either method takes under a hundred steps on most fields.
_MOST_STEPS = 1000


def rotated_fields(
    fields: dict[str, xr.DataArray], layout: Layout, n_modes: float
) -> tuple[dict[str, xr.DataArray], int]:
    """Those of an `EOFs`, NaN beyond `n_modes`, and the most modes that a member would need."""
    fields, needed = {name: field.copy() for name, field in fields.items()}, 0
    fields["n_independent"][...] = np.nan  # North's rule is for eigenvalues
    for member, at in enumerate(np.ndindex(layout.shape(layout.batch))):
        patterns, variance, pcs = (fields[n].values[at] for n in ("patterns", "variance", "pcs"))
        known = variance[~np.isnan(variance)]
        wanted = count_of_modes(n_modes, known, np.nansum(fields["field_variance"][at]))
        needed, k = max(needed, wanted), min(wanted, known.size)
        patterns[k:] = variance[k:] = pcs[..., k:] = np.nan
        if k < 2:
            continue
        turned, variance[:k], pcs[..., :k], converged = rotated(
            patterns[:k].reshape(k, -1), variance[:k], pcs[..., :k]
        )
        patterns[:k] = turned.reshape(patterns[:k].shape)
        if not converged:
            where = f" for {layout.describe(layout.batch, member)}" if layout.batch else ""
            message = f"The rotation did not converge{where}. Rotate fewer modes."
            warn_caller(ConvergenceWarning(message))
    return fields, needed


def rotated(patterns: Array, variance: Array, pcs: Array) -> tuple[Array, Array, Array, bool]:
    """The same three for the rotated modes, by falling variance, and whether they converged.

    `patterns` (k, d) have length 1, and are NaN for masked features. `pcs` is (n, k).
    """
    loadings = np.nan_to_num(patterns.T) * np.sqrt(variance)
    rotation, converged = _varimax(loadings)
    lengths = np.linalg.norm(loadings @ rotation, axis=0)
    order = np.argsort(-lengths, kind="stable")
    rotation, lengths = rotation[:, order], lengths[order]
    turned = loadings @ rotation / lengths
    signed = with_fixed_signs(turned)
    rotation *= np.sign(np.einsum("dk,dk->k", signed, turned))
    found = np.where(np.isnan(patterns), np.nan, signed.T)
    return found, lengths**2, pcs / np.sqrt(variance) @ rotation * lengths, converged


def _varimax(loadings: Array) -> tuple[Array, bool]:
    """The orthogonal R (k, k) under which the squares of `loadings` R vary most within each mode.

    Each feature's row is first scaled to length 1, which is Kaiser's normalisation.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    moved = lengths > EPS**0.5 * lengths.max()  # the others' directions are rounding error
    rows = loadings[moved] / lengths[moved, None]
    return _turned_in_pairs(rows, _along_the_gradient(rows))


def _along_the_gradient(rows: Array) -> Array:
    """The usual iteration. Of several local maxima, it finds the one that other programs do.

    It swings to and fro where the modes separate cleanly, and cannot leave a saddle.
    """
    rotation = np.eye(rows.shape[1])
    for _ in range(_MOST_STEPS):
        turned = rows @ rotation
        squares = turned**2
        left, _, right = np.linalg.svd(rows.T @ (turned * (squares - squares.mean(axis=0))))
        previous, rotation = rotation, left @ right
        if np.abs(rotation - previous).max() < _TOLERANCE:
            break
    return rotation


def _turned_in_pairs(rows: Array, rotation: Array) -> tuple[Array, bool]:
    """Kaiser's own method, which turns each pair of modes to its best angle."""
    turned, rotation = (rows @ rotation).T.copy(), rotation.copy()
    for _ in range(_MOST_STEPS):
        settled = True
        for pair in map(list, itertools.combinations(range(len(rotation)), 2)):
            doubled = (turned[pair[0]] + 1j * turned[pair[1]]) ** 2
            pull = np.mean((doubled - doubled.mean()) ** 2)
            # Where all angles are equally good, the best one would be rounding error.
            if max(abs(pull.imag), -pull.real) > _TOLERANCE:
                cos, sin = np.cos(angle := np.angle(pull) / 4), np.sin(angle)
                plane, settled = np.array([[cos, sin], [-sin, cos]]), False
                turned[pair], rotation[:, pair] = plane @ turned[pair], rotation[:, pair] @ plane.T
        if settled:
            return rotation, True
    return rotation, False
