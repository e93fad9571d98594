"""Many small ridge regressions, each from a Gram matrix that has its target first."""

import numpy as np

from .._support import Array

# Up to this many features, the regressions take under a tenth of a second without a compiler.
MOST_UNCOMPILED = 600


def ridge_coefficients(grams: Array, ridges: Array, without: Array | None, compiled: bool) -> Array:
    """For `grams` (t, 1 + m, 1 + m) and positive `ridges` (t, m), the coefficients (k, t, m).

    Each of k parts in `without` (k, t, 1 + m, 1 + m) is left out of the `grams` in turn. Thousands
    of regressions repay the `compiled` route.
    """
    if compiled:
        from .ridges_kernel import solve_ridges

        without = np.zeros((0, *grams.shape)) if without is None else without
        return solve_ridges(*map(np.ascontiguousarray, (grams, ridges, without)))
    rest = grams[None] if without is None else grams - without
    # With a unit diagonal, the features' units cannot mislead the choice of pivots.
    scale = (np.einsum("ktjj->ktj", rest)[..., 1:].clip(0) + ridges) ** -0.5
    systems = rest[..., 1:, 1:] * scale[..., None] * scale[..., None, :]
    np.einsum("ktjj->ktj", systems)[:] = 1.0
    return np.linalg.solve(systems, rest[..., 1:, :1] * scale[..., None])[..., 0] * scale


def squared_errors(grams: Array, coefficients: Array) -> Array:
    """What the `coefficients` (..., m) leave of the first variance in each of the `grams`."""
    contrast = np.concatenate([-np.ones_like(coefficients[..., :1]), coefficients], axis=-1)
    return np.vecdot((grams @ contrast[..., None])[..., 0], contrast).clip(0)
