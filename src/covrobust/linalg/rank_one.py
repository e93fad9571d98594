"""The rank-one update of an eigendecomposition: Minsker and Wang's Algorithm 2."""

import numpy as np
from numpy.typing import ArrayLike

from .._support import EPS, Array, is_number
from .cauchy import cauchy_matrix, fast_cauchy_product

# From this many undeflated eigenvalues the treecode beats a GEMM (benchmarks/solvers.py).
FAST_CAUCHY_FROM = 700


def rank_one_update(
    eigenvalues: ArrayLike, eigenvectors: ArrayLike, rho: float, b: ArrayLike
) -> tuple[Array, Array]:
    """Eigendecomposition of B + ρ·bbᵀ, given that of B.

    Parameters
    ----------
    eigenvalues : array of shape (k,)
        Eigenvalues of B, in any order.
    eigenvectors : array of shape (d, k)
        Orthonormal columns. With k < d, the rest of B's spectrum is zero.
    rho : float
        Of either sign.
    b : array of shape (d,)
        Of any length.

    Returns
    -------
    eigenvalues : ndarray
        Ascending. There are k + 1 if the update reaches outside a thin basis, else k.
    eigenvectors : ndarray
        The matching orthonormal columns.

    Examples
    --------
    >>> import numpy as np
    >>> from covrobust import rank_one_update
    >>> values, vectors = rank_one_update([1.0, 1.0], np.eye(2), 2.0, [1.0, 1.0])
    >>> values.round(12)
    array([1., 5.])
    """
    values, vectors = _real("eigenvalues", eigenvalues), _real("eigenvectors", eigenvectors)
    direction = _real("b", b)
    if (
        values.ndim != 1
        or direction.ndim != 1
        or vectors.shape != (direction.size, values.size)
        or values.size > direction.size
    ):
        raise ValueError(
            "eigenvalues, eigenvectors and b must have shapes (k,), (d, k) and (d,) with k ≤ d, "
            f"not {values.shape}, {vectors.shape} and {direction.shape}."
        )
    if not is_number(rho):
        raise ValueError(f"rho must be a finite number, not {rho!r}.")
    probe = np.cos(np.arange(values.size))
    if np.linalg.norm(vectors.T @ (vectors @ probe) - probe) > 1e-5 * np.linalg.norm(probe):
        raise ValueError(
            "The columns of eigenvectors are not orthonormal. Pass them as numpy.linalg.eigh "
            "returns them."
        )
    return update_eigenpairs(values, vectors, float(rho), direction)


def _real(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite real numbers only.")
    return array.astype(np.float64, copy=False)


def update_eigenpairs(
    values: Array, vectors: Array, rho: float, b: Array, fast_from: float = FAST_CAUCHY_FROM
) -> tuple[Array, Array]:
    """`rank_one_update` without the checks on its input."""
    largest = np.abs(b).max(initial=0.0)
    if rho == 0 or largest == 0:
        order = np.argsort(values, kind="stable")
        return values[order], vectors[:, order]
    b, rho = b / largest, rho * largest * largest
    values, vectors, z = _extend_basis(values, vectors, b)
    length = np.linalg.norm(z)
    rho *= length * length
    # A negative ρ is a positive one for −B. Dividing by the scale makes tolerances relative.
    scale = np.copysign(max(np.abs(values).max(), abs(rho), np.finfo(float).tiny), rho)
    order = np.argsort(values / scale, kind="stable")
    values, modes, z = values[order], vectors.T[order], z[order] / length

    live = _deflate(values / scale, modes, z, rho / scale)
    if live.size == 1:
        values[live] += rho * z[live] ** 2
    elif live.size:
        whole = live.size == values.size
        roots, rotated = _rotate(
            values[live] / scale, modes if whole else modes[live], z[live], rho / scale, fast_from
        )
        values[live] = roots * scale
        if whole:
            modes = rotated
        else:
            modes[live] = rotated
    order = np.argsort(values, kind="stable")
    if np.any(np.diff(order) < 0):
        values, modes = values[order], modes[order]
    return values, modes.T


def _extend_basis(values: Array, vectors: Array, b: Array) -> tuple[Array, Array, Array]:
    """Add b's part outside a thin basis as an eigenvector of 0. Also returns z = Qᵀb."""
    z = vectors.T @ b
    if values.size == b.size:
        return values, vectors, z
    outside = b - vectors @ z
    correction = vectors.T @ outside
    outside -= vectors @ correction
    z += correction
    length = np.linalg.norm(outside)
    if length <= 16 * EPS * np.linalg.norm(b):
        return values, vectors, z
    return (
        np.append(values, 0.0),
        np.column_stack([vectors, outside / length]),
        np.append(z, length),
    )


def _deflate(poles: Array, modes: Array, z: Array, rho: float) -> Array:
    """The indices that still need a secular root. Changes `modes` and `z` in place."""
    tolerance = 4 * EPS
    live = np.flatnonzero(rho * np.abs(z) > tolerance)
    group_ends = np.searchsorted(poles[live], poles[live] + tolerance, side="right")
    keep = np.ones(live.size, dtype=bool)
    for start in np.flatnonzero(group_ends > np.arange(1, live.size + 1)):
        if not keep[start]:
            continue
        # A Householder reflection leaves one mode of a repeated eigenvalue with all of z.
        group = live[start : group_ends[start]]
        reflector = z[group]
        length = np.copysign(np.linalg.norm(reflector), reflector[0])
        reflector[0] += length
        modes[group] -= np.outer(reflector / (length * reflector[0]), reflector @ modes[group])
        z[group[0]] = -length
        keep[start + 1 : group_ends[start]] = False
    return live[keep]


def _rotate(
    poles: Array, modes: Array, z: Array, rho: float, fast_from: float
) -> tuple[Array, Array]:
    """Eigenvalues and modes of the deflated problem. Overwrites `modes`."""
    from .secular import solve_secular

    origins, offsets, sizes, norms = solve_secular(poles, rho * z * z)
    bases = poles[origins]
    modes *= np.copysign(sizes, z)[:, None]
    if poles.size >= fast_from:
        rotated = fast_cauchy_product(poles, bases, offsets, modes)
    else:
        rotated = cauchy_matrix(poles, bases, offsets) @ modes
    rotated /= norms[:, None]
    return bases + offsets, rotated
