"""Parts of a spectrum, found without the cost of a whole eigendecomposition where that is high."""

import numpy as np

from .._support import EPS, Array
from .spectral import Eigenpairs

# Subspace iteration: vectors beyond those wanted, its steps, and from where it is the faster way.
_SPARE_VECTORS, _ITERATIONS, _SIZE_OVER_WIDTH = 10, 4, 7
# From this size on, single precision saves seconds. It leaves two digits at this condition.
_SINGLE_PRECISION_FROM, _SINGLE_CONDITION = 2000, 1e-5
# From this size on, a whole eigendecomposition takes a twentieth of a second and more.
LARGE = 700
# An exact partial one is tried with this many vectors, for at most this many steps.
_WIDTH, _MOST_STEPS = 64, 12
_RESIDUAL = 256 * EPS


def _start(size: int, width: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, width))


def largest_eigenvalue(matrix: Array) -> float:
    if len(matrix) < LARGE or not matrix.any():
        return float(np.linalg.eigvalsh(matrix)[-1])
    return float(top_eigenpairs(matrix, 1).values[0])


def top_eigenpairs(matrix: Array, count: int) -> Eigenpairs:
    """The largest of a symmetric matrix, descending and to full precision."""
    if len(matrix) < LARGE:
        return Eigenpairs.of(matrix).subset(slice(-1, -1 - count, -1))
    from scipy.sparse.linalg import eigsh

    start = _start(len(matrix), 1)[:, 0]
    return Eigenpairs(*eigsh(matrix, count, which="LA", v0=start)).descending()


def soft_threshold(matrix: Array, threshold: float) -> Eigenpairs:
    """Exactly ``Eigenpairs.of(matrix).shrunk(threshold)``, and quick where few eigenvalues pass."""
    found = _beyond(matrix, threshold) if len(matrix) >= LARGE and threshold > 0 else None
    return (found or Eigenpairs.of(matrix)).shrunk(threshold)


def _beyond(matrix: Array, threshold: float) -> Eigenpairs | None:
    """All eigenpairs beyond ±threshold, or None if subspace iteration cannot prove them to be."""
    product = matrix @ _start(len(matrix), _WIDTH)
    for _ in range(_MOST_STEPS):
        basis = np.linalg.qr(product)[0]
        product = matrix @ basis
        values, rotation = np.linalg.eigh(basis.T @ product)
        beyond = np.abs(values) > threshold
        if beyond.sum() > _WIDTH - _SPARE_VECTORS:
            return None
        found = Eigenpairs(values[beyond], basis @ rotation[:, beyond])
        error = product @ rotation[:, beyond] - found.vectors * found.values
        if np.linalg.norm(error) <= _RESIDUAL * np.abs(values).max():
            return found if _lies_within(matrix - found.dense(), threshold) else None
    return None


def _lies_within(matrix: Array, bound: float) -> bool:
    """Whether all eigenvalues lie within ±bound."""
    if np.linalg.norm(matrix) < bound:
        return True
    try:
        for side in (matrix, -matrix):
            np.linalg.cholesky(bound * np.eye(len(matrix)) + side)
    except np.linalg.LinAlgError:
        return False
    return True


def leading_eigenpairs(matrix: Array, count: int) -> Eigenpairs:
    """The largest of a positive semi-definite matrix, descending. Approximate in a large one."""
    if len(matrix) <= _SIZE_OVER_WIDTH * (count + _SPARE_VECTORS):
        return Eigenpairs.of(matrix).subset(slice(-1, -1 - count, -1))
    basis = _start(len(matrix), count + _SPARE_VECTORS)
    for _ in range(_ITERATIONS - 1):
        basis = np.linalg.qr(matrix @ basis)[0]
    return Eigenpairs.within(matrix, matrix @ basis).subset(slice(-1, -1 - count, -1))


def eigenvectors_for_ranking(matrix: Array, spectrum: Array) -> tuple[Array, Array]:
    """`eigh` where a few digits suffice. `spectrum` is that of a similar matrix, ascending."""
    if len(matrix) < _SINGLE_PRECISION_FROM or spectrum[0] < _SINGLE_CONDITION * spectrum[-1]:
        return np.linalg.eigh(matrix)
    from scipy.linalg import eigh

    single = (matrix / spectrum[-1]).astype(np.float32)
    values, vectors = eigh(single, overwrite_a=True, check_finite=False, driver="evd")
    return values.astype(float) * spectrum[-1], vectors.astype(float)
