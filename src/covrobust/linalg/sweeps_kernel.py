"""A rough inverse of a Vecchia precision BᵀB among each sample's free values, to precondition with.

B is a lower triangular CSR matrix with its diagonal last in each row. Arrays are features ×
samples. A free value is taken to follow its regression by some share, and to have an error of its
own. The later values that are held in place lower both. So a move at the rim of a large gap is
passed inwards in one sweep, where a diagonal would need a step for each cell.
"""

import numpy as np

from .._support import Array
from .jit import kernel


@kernel()
def shares_and_variances(
    starts: Array, columns: Array, entries: Array, trust: Array, diagonal: Array, scale: Array
) -> tuple[Array, Array]:
    """For a precision with this `diagonal`, which is `scale` times that of BᵀB."""
    shares, variances = np.empty(trust.shape), np.zeros(trust.shape)
    for j in range(len(trust) - 1, -1, -1):
        last = starts[j + 1] - 1
        own = entries[last] ** 2
        for i in range(trust.shape[1]):
            # Until now, this has summed the precision that later values add.
            free, precision = 1 - trust[j, i], scale[j] * (own + variances[j, i])
            variances[j, i] = free / (free * precision + trust[j, i] * diagonal[j])
            shares[j, i] = scale[j] * own * variances[j, i]
        for k in range(starts[j], last):
            earlier, square = variances[columns[k]], entries[k] ** 2
            for i in range(trust.shape[1]):
                earlier[i] += square * (1 - shares[j, i])
    return shares, variances


@kernel()
def swept(
    starts: Array, columns: Array, entries: Array, shares: Array, variances: Array, force: Array
) -> Array:
    """The moves that answer a `force`: a sweep from fine to coarse, and one back."""
    moves, passed = force.copy(), np.empty(force.shape[1])
    for j in range(len(force) - 1, -1, -1):
        last = starts[j + 1] - 1
        for i in range(passed.size):
            passed[i] = shares[j, i] * moves[j, i] / entries[last]
        for k in range(starts[j], last):
            earlier, entry = moves[columns[k]], entries[k]
            for i in range(passed.size):
                earlier[i] -= entry * passed[i]
    for j in range(len(force)):
        last = starts[j + 1] - 1
        passed[:] = 0.0
        for k in range(starts[j], last):
            earlier, entry = moves[columns[k]], entries[k]
            for i in range(passed.size):
                passed[i] -= entry * earlier[i]
        for i in range(passed.size):
            moves[j, i] = variances[j, i] * moves[j, i] + shares[j, i] * passed[i] / entries[last]
    return moves
