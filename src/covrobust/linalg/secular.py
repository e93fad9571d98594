"""Roots of the secular equation 1 + Σ weights[j] / (poles[j] − λ) = 0.

They are the eigenvalues of diag(poles) + zzᵀ with z² = weights. Poles ascend strictly and weights
are positive. A root is held as (origin, offset), meaning poles[origin] + offset with the nearer
pole as origin, so that its distance to every pole keeps full relative accuracy.
"""

import math

import numpy as np

from .._support import EPS, Array
from .jit import kernel, run_threaded

_MAX_STEPS = 200
_STEPS_BEFORE_BISECTION = 8


@kernel()
def shift_poles(poles: Array, origin: int, shifted: Array) -> None:
    base = poles[origin]
    for j in range(poles.size):
        shifted[j] = poles[j] - base


@kernel(reorder_sums=True)
def pole_sums(shifted: Array, weights: Array, point: float) -> tuple[float, float]:
    """Σ weights / (shifted − point) and its derivative."""
    value = 0.0
    slope = 0.0
    for j in range(shifted.size):
        inverse = 1.0 / (shifted[j] - point)
        term = weights[j] * inverse
        value += term
        slope += term * inverse
    return value, slope


@kernel()
def _two_pole_root(constant: float, near: float, far: float, gap: float) -> float:
    """The t in (0, gap) with constant − near / t + far / (gap − t) = 0."""
    a = constant + (near + far) / gap
    root = math.sqrt(max(a * a - 4.0 * constant * (near / gap), 0.0))
    return 2.0 * near / (a + root) if a > 0.0 else gap * (a - root) / (2.0 * constant)


@kernel()
def largest_root(poles: Array, weights: Array, shifted: Array) -> float:
    """The offset of the largest root from the last pole. Fills `shifted` for that origin."""
    last = poles.size - 1
    shift_poles(poles, last, shifted)
    total = weights.sum()
    rayleigh = total
    for j in range(last):
        rayleigh += weights[j] / total * shifted[j]
    others, _ = pole_sums(shifted[:last], weights[:last], total)
    # Both guesses lie below the root, from where Newton's method on the reciprocal only rises.
    offset = max(rayleigh, weights[last] / max(1.0 + others, weights[last] / total))
    for _ in range(_MAX_STEPS):
        psi, slope = pole_sums(shifted, weights, offset)
        step = (1.0 + psi) * (psi / slope)
        if step <= 2.0 * EPS * offset or abs(1.0 + psi) <= 2.0 * EPS:
            break
        offset += step
    return offset


@kernel()
def _bisect(low: float, high: float) -> float:
    # A root can be thirty orders of magnitude closer to its pole than the bracket is wide.
    if low * high > 0.0:
        return math.copysign(math.sqrt(abs(low)) * math.sqrt(abs(high)), low)
    return (low + high) / 1024.0


@kernel()
def _inner_root(poles: Array, weights: Array, index: int, shifted: Array) -> tuple[int, float]:
    """The root between two poles, by Bunch, Nielsen and Sorensen's rational iteration."""
    right = index + 1
    gap = poles[right] - poles[index]
    shift_poles(poles, index, shifted)
    from_left = 1.0 + pole_sums(shifted, weights, gap / 2.0)[0] >= 0.0
    # The initial guess freezes all other poles' terms at their values on the right pole.
    shift_poles(poles, right, shifted)
    frozen = 1.0 + pole_sums(shifted[:index], weights[:index], 0.0)[0]
    frozen += pole_sums(shifted[right + 1 :], weights[right + 1 :], 0.0)[0]
    if from_left:
        shift_poles(poles, index, shifted)
        low, high = 0.0, gap / 2.0
        offset = min(_two_pole_root(frozen, weights[index], weights[right], gap), high)
    else:
        low, high = -gap / 2.0, 0.0
        offset = max(-_two_pole_root(-frozen, weights[right], weights[index], gap), low)

    for step in range(_MAX_STEPS):
        psi, psi_slope = pole_sums(shifted[:right], weights[:right], offset)
        phi, phi_slope = pole_sums(shifted[right:], weights[right:], offset)
        value = 1.0 + psi + phi
        if abs(value) <= 2.0 * EPS * (1.0 - psi + phi):
            break
        if value < 0.0:
            low = offset
        else:
            high = offset
        # Model ψ as p / (q − t) and φ as r + s / (right pole − t), and solve the model exactly.
        distance = shifted[right] - offset
        reach = psi / psi_slope
        constant = max(1.0 + phi - distance * phi_slope, 1.0)
        if from_left:
            a = (distance * (1.0 + phi) + psi * reach) / constant + reach
            b = distance * reach * (value / constant)
            root = math.sqrt(max(a * a - 4.0 * b, 0.0))
            proposal = offset + (2.0 * b / (a + root) if a > 0.0 else (a - root) / 2.0)
        else:
            near = distance * phi_slope * distance
            proposal = -_two_pole_root(-constant, near, psi * reach, distance - reach)
        if abs(proposal - offset) <= 2.0 * EPS * abs(offset):
            break
        if not low < proposal < high or (step >= _STEPS_BEFORE_BISECTION and step % 2 == 0):
            proposal = _bisect(low, high)
            if not low < proposal < high:
                break
        offset = proposal
    return (index if from_left else right), offset


@kernel()
def find_root(poles: Array, weights: Array, index: int, shifted: Array) -> tuple[int, float]:
    """The root just above ``poles[index]``. Fills `shifted` with poles − poles[origin]."""
    if index == poles.size - 1:
        return index, largest_root(poles, weights, shifted)
    return _inner_root(poles, weights, index, shifted)


@kernel()
def find_roots(
    poles: Array, weights: Array, origins: Array, offsets: Array, start: int, stop: int
) -> None:
    shifted = np.empty_like(poles)
    for index in range(start, stop):
        origins[index], offsets[index] = find_root(poles, weights, index, shifted)


@kernel()
def recompute_weights(poles: Array, origins: Array, offsets: Array, weights: Array) -> None:
    """Fill in the weights for which the computed roots are exact (Gu and Eisenstat).

    Eigenvectors built from these stay orthogonal however close the roots are.
    """
    weights[:] = 1.0
    for i in range(poles.size):
        base, offset, pole = poles[origins[i]], offsets[i], poles[i]
        own = weights[i] * ((base - pole) + offset)
        for j in range(poles.size):
            weights[j] *= ((base - poles[j]) + offset) / (pole - poles[j])
        weights[i] = own


@kernel()
def _vector_norms(poles: Array, weights: Array, origins: Array, offsets: Array) -> Array:
    shifted = np.empty_like(poles)
    norms = np.empty_like(poles)
    for i in range(poles.size):
        shift_poles(poles, origins[i], shifted)
        norms[i] = math.sqrt(pole_sums(shifted, weights, offsets[i])[1])
    return norms


def solve_secular(poles: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """All roots as origins and offsets, the recomputed |z|, and the norms of z / (poles − root)."""
    size = poles.size
    origins, offsets, exact = np.empty(size, np.int64), np.empty(size), np.empty(size)
    run_threaded(lambda a, b: find_roots(poles, weights, origins, offsets, a, b), size, size)
    recompute_weights(poles, origins, offsets, exact)
    return origins, offsets, np.sqrt(exact), _vector_norms(poles, exact, origins, offsets)
