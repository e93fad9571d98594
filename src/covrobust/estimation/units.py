"""The last stage: back to the data's units, with fixed signs and a positive diagonal."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..linalg.spectral import Eigenpairs, squared_norms
from .prepare import Prepared
from .solve import Solved

# The least residual variance, as a share of the feature's own variance.
_VARIANCE_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Factors:
    low_rank: Eigenpairs
    residual_variance: Array
    location: Array


def in_data_units(solved: Solved, prepared: Prepared, ranges: Array) -> Factors:
    unit = prepared.unit
    low_rank = solved.low_rank if (unit == 1).all() else _in_units(solved.low_rank, unit)
    return Factors(
        Eigenpairs(low_rank.values, with_fixed_signs(low_rank.vectors)),
        _unexplained_variance(low_rank, solved.variance * unit**2, ranges),
        prepared.centre + unit * solved.location,
    )


def _in_units(low_rank: Eigenpairs, unit: Array) -> Eigenpairs:
    """The eigenpairs of diag(unit) · low_rank · diag(unit)."""
    if low_rank.values.size == 0 or low_rank.values.min() < 0:
        return Eigenpairs.of_product(low_rank.vectors * unit[:, None], low_rank.values).descending()
    from scipy.linalg.lapack import dgejsv

    # A Jacobi SVD with row pivoting keeps each feature accurate in its own units.
    factor = low_rank.positive_factor() * unit[:, None]
    singular, vectors, _, work, *_ = dgejsv(factor, joba=2, jobv=3, jobr=0)
    return Eigenpairs((singular * work[0] / work[1]) ** 2, vectors)


def _unexplained_variance(low_rank: Eigenpairs, variance: Array, ranges: Array) -> Array:
    """What the positive part of `low_rank` leaves of each variance, kept above a floor."""
    floor = variance.copy()
    # A feature that varies only in the rows set aside has no scale of its own in the fit.
    ceiling = np.minimum(ranges**2, variance.max())
    idle = variance <= 1e-14 * ceiling
    floor[idle] = np.minimum(ceiling[idle], np.median(variance[~idle]))
    explained = squared_norms(low_rank.positive_factor())
    return np.maximum(variance - explained, _VARIANCE_FLOOR * floor)


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive; among near ties, the first."""
    if vectors.size == 0:
        return vectors
    sizes = np.abs(vectors)
    leaders = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leaders, np.arange(vectors.shape[1])])
