"""The per-pair work of the gradient: the clipped eigenpairs of the rank-one update yyᵀ − S.

With S = Q diag(s) Qᵀ, a pair adds S + ρ′(yyᵀ − S) to the sum. The kernel writes that as

    scale · yyᵀ + y (Q cross)ᵀ + (Q cross) yᵀ + Σₖ signsₖ (Q vectorsₖ)(Q vectorsₖ)ᵀ,

where each term stays bounded however long y is. The poles are −s in ascending order, plus one pole
at zero for all that is orthogonal to Q; that pole's column of Q is zero.
"""

import math

import numpy as np

from .._support import EPS, Array
from .jit import kernel
from .secular import (
    find_root,
    find_roots,
    largest_root,
    pole_sums,
    recompute_weights,
    shift_poles,
)

# Past this condition number, a root's eigenvector is built from recomputed weights.
_WORST_CONDITION = 1e3


@kernel()
def _project_pair(
    left: Array, right: Array, poles: Array, z: Array, weights: Array
) -> tuple[float, float]:
    """Fill z = Qᵀy and its squares. Returns ‖z‖² and −yᵀSy."""
    inside = 0.0
    quadratic = 0.0
    for k in range(z.size):
        z[k] = left[k] - right[k]
        weights[k] = z[k] * z[k]
        inside += weights[k]
        quadratic += weights[k] * poles[k]
    return inside, quadratic


@kernel()
def _clip_top(
    poles: Array, weights: Array, z: Array, root: float, tau: float, cross: Array, vector: Array
) -> tuple[float, float]:
    """Clip a top eigenvalue that is well above every pole. Returns its scale and loss − ‖S‖²/2."""
    h = 0.0
    squared_norm = 0.0
    deficit = 0.0
    curvature = 0.0
    for k in range(z.size):
        inverse = 1.0 / (root - poles[k])
        term = weights[k] * inverse
        ratio = root * inverse
        vector[k] = z[k] * (poles[k] * inverse)
        h -= term * ratio * poles[k]
        squared_norm += weights[k] * ratio * ratio
        deficit -= term * poles[k]
        curvature += term * poles[k] * poles[k]
    share = (root - tau) / squared_norm
    amplitude = math.sqrt(max(share, 0.0))
    for k in range(z.size):
        cross[k] = -share * vector[k]
        vector[k] *= amplitude
    return (tau - h) / squared_norm, tau * (root - tau / 2.0) + deficit * deficit / 2.0 - curvature


@kernel()
def _clip_near_poles(
    poles: Array,
    zero: int,
    weights: Array,
    z: Array,
    candidates: Array,
    tau: float,
    cross: Array,
    vectors: Array,
    signs: Array,
) -> tuple[float, float]:
    """Clip the roots in `candidates`, which are no larger than S. Returns their scale and loss."""
    size = poles.size
    origins, offsets, shifted = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for index in candidates:
        origin, offset = find_root(poles, weights, index, shifted)
        origins[index], offsets[index] = origin, offset
        psi, psi_slope = pole_sums(shifted[: index + 1], weights[: index + 1], offset)
        phi, phi_slope = pole_sums(shifted[index + 1 :], weights[index + 1 :], offset)
        if 1.0 - psi + phi > _WORST_CONDITION * abs(offset) * (psi_slope + phi_slope):
            find_roots(poles, weights, origins, offsets, 0, size)
            recompute_weights(poles, origins, offsets, weights)
            break

    scale = 0.0
    loss = 0.0
    for slot, index in enumerate(candidates):
        offset = offsets[index]
        root = poles[origins[index]] + offset
        excess = abs(root) - tau
        if excess <= 0.0:
            continue
        shift_poles(poles, origins[index], shifted)
        amplitude = math.sqrt(excess / pole_sums(shifted, weights, offset)[1])
        along_y = amplitude / root
        sign = -math.copysign(1.0, root)
        for k in range(size):
            entry = math.copysign(math.sqrt(weights[k]), z[k]) / (offset - shifted[k])
            vectors[slot, k] = 0.0 if k == zero else amplitude * entry - along_y * z[k]
            cross[k] += sign * along_y * vectors[slot, k]
        signs[slot] = sign
        scale += sign * along_y * along_y
        loss -= excess * excess / 2.0
    return scale, loss


@kernel()
def pair_terms(
    projections: Array,
    first: Array,
    second: Array,
    squared_lengths: Array,
    counted: Array,
    poles: Array,
    zero: int,
    candidates: Array,
    tau: float,
    scales: Array,
    losses: Array,
    cross: Array,
    vectors: Array,
    signs: Array,
) -> None:
    """Fill the last five arrays, which start as zeros, with each pair's term and Huber loss.

    `candidates` are the roots that interlacing allows beyond ±τ; the last is the top root. For a
    pair that is `counted` already as if unclipped, only the difference from that is given.
    """
    size = poles.size
    z, weights, shifted = np.empty(size), np.empty(size), np.empty(size)
    half_norm = (poles * poles).sum() / 2.0
    reach = max(-poles[0], poles[-1])
    for pair in range(first.size):
        length = squared_lengths[pair]
        inside, quadratic = _project_pair(
            projections[first[pair]], projections[second[pair]], poles, z, weights
        )
        weights[zero] = max(length - inside, 0.0)
        unclipped_loss = length * length / 2.0 + quadratic + half_norm
        scale, loss = 1.0, unclipped_loss
        top_clipped = poles[-1] >= tau or pole_sums(poles, weights, tau)[0] < -1.0
        if top_clipped or candidates.size > 1:
            # Raising a vanishing weight to rounding level stands in for deflation.
            floor = EPS * EPS * max(length, reach)
            for k in range(size):
                weights[k] = max(weights[k], floor)
            remaining = candidates.size - 1
            if top_clipped:
                root = poles[-1] + largest_root(poles, weights, shifted)
                if root > 2.0 * poles[-1]:
                    scale, loss = _clip_top(
                        poles, weights, z, root, tau, cross[pair], vectors[pair, remaining]
                    )
                    loss += half_norm
                    signs[pair, remaining] = -1.0
                else:
                    remaining += 1
            if remaining:
                more_scale, more_loss = _clip_near_poles(
                    poles, zero, weights, z, candidates[:remaining], tau,
                    cross[pair], vectors[pair], signs[pair],
                )  # fmt: skip
                scale += more_scale
                loss += more_loss
        scales[pair] = scale - 1.0 if counted[pair] else scale
        losses[pair] = loss - unclipped_loss if counted[pair] else loss


@kernel()
def scatter_terms(
    rows: Array,
    first: Array,
    second: Array,
    scales: Array,
    cross: Array,
    row_pulls: Array,
    row_cross: Array,
) -> None:
    """Add the weighted graph Laplacian times `rows` to `row_pulls`, and `cross` to `row_cross`."""
    for pair in range(first.size):
        i, j, scale = first[pair], second[pair], scales[pair]
        if scale != 0.0:
            for k in range(rows.shape[1]):
                pull = scale * (rows[i, k] - rows[j, k])
                row_pulls[i, k] += pull
                row_pulls[j, k] -= pull
        for k in range(cross.shape[1]):
            row_cross[i, k] += cross[pair, k]
            row_cross[j, k] -= cross[pair, k]
