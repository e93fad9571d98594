"""The work of `conditional_kernel` in plain NumPy, on stacks of the rows' small matrices."""

from collections.abc import Iterator

import numpy as np

from .._support import Array

# A stack of matrices of this many cells stays in the processor's cache.
_CELLS_PER_STACK = 2**17


def _stacks(counts: Array) -> Iterator[slice]:
    """Runs of the descending `counts`, whose matrices are padded to the size of the first."""
    start = 0
    while start < counts.size:
        stop = start + max(_CELLS_PER_STACK // int(counts[start]) ** 2, 1)
        yield slice(start, stop)
        start = stop


def _inverse_factors(matrices: Array) -> Array:
    """L⁻¹ for each matrix LLᵀ, by forward substitution. NumPy has no stacked triangular solver."""
    lower = np.linalg.cholesky(matrices)
    reciprocals = 1 / np.einsum("kii->ki", lower)
    lower *= -reciprocals[:, :, None]
    np.einsum("kii->ki", lower)[:] = reciprocals
    for a in range(1, lower.shape[1]):
        lower[:, a : a + 1, :a] = lower[:, a : a + 1, :a] @ lower[:, :a, :a]
    return lower


def condition_in_stacks(
    precision: Array, gaps: Array, gradients: Array, with_variances: bool
) -> tuple[Array, Array]:
    """The means and the variances, with 0 for the values that were seen. Every row has a gap.

    `gradients` is the rows, with zeros in their gaps, times the precision. Successive rows with
    the same gaps share a factor.
    """
    (count, size), counts = gaps.shape, np.count_nonzero(gaps, axis=1)
    # Each row is padded with gaps in extra entries, which are independent of all others.
    most = int(counts.max())
    width = size + most
    padded = np.eye(width)
    padded[:size, :size] = precision
    all_places = np.tile(np.arange(size, width), (count, 1))
    all_places[np.arange(most) < counts[:, None]] = np.nonzero(gaps)[1]
    means, variances = np.zeros((count, width)), np.zeros((count, width))
    order = np.argsort(-counts, kind="stable")
    for stack in _stacks(counts[order]):
        rows = order[stack]
        places = all_places[rows, : counts[rows[0]]]
        is_new = np.append(True, (places[1:] != places[:-1]).any(axis=1))
        distinct, owners = places[is_new], np.cumsum(is_new) - 1
        entries = distinct[:, :, None] * width + distinct[:, None, :]
        factors = _inverse_factors(padded.take(entries))
        own = factors if is_new.all() else factors[owners]
        cells, real = (rows[:, None], places), places < size
        sides = np.where(real, gradients[rows[:, None], places * real], 0.0)[:, :, None]
        means[cells] = -(own.mT @ (own @ sides))[:, :, 0]
        if with_variances:
            variances[cells] = np.einsum("kij,kij->kj", factors, factors)[owners]
    return means[:, :size], variances[:, :size]
