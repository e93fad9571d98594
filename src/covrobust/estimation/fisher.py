"""Fisher's z, in which a correlation's standard error does not depend on its size."""

import numpy as np

from .._support import Array

# z has no end, so a correlation beyond this counts as this.
_NEARLY_ONE = 0.9995


def fisher_z(correlation: Array) -> Array:
    return np.arctanh(np.clip(correlation, -_NEARLY_ONE, _NEARLY_ONE))


def fisher_freedom(counts: Array) -> Array:
    """One over the variance of z. Three samples or fewer say next to nothing."""
    return np.maximum(counts - 3, 1e-6)
