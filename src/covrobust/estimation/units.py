"""The last stage: back to the data's units, with fixed signs and a positive diagonal."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..linalg.factored import FactoredCovariance
from ..linalg.graded import in_units
from ..linalg.spectral import Eigenpairs
from .mend.result import Filled
from .noise_scales import VARIANCE_FLOOR
from .prepare import Prepared
from .prepare.scanning import scan_matrix
from .residual import Residual
from .solve import Solved

# Below this share of the largest, a variance may be that of a feature that does not vary at all.
_SUSPICIOUSLY_SMALL = 1e-14


@dataclass(frozen=True, eq=False)
class Factors:
    """Ŝ, and the covariance. Under the strict factor model, no other `model` is needed."""

    low_rank: Eigenpairs
    residual_variance: Array
    variance: Array
    location: Array
    model: FactoredCovariance | None


def in_data_units(
    solved: Solved, residual: Residual | None, prepared: Prepared, filled: Filled
) -> Factors:
    """The `residual` has the correlations, and gets the variances that the solve found."""
    unit, idle = prepared.unit, idle_features(solved.variance, filled)
    low_rank = solved.low_rank
    if (unit != 1).any():
        low_rank = in_units(low_rank, np.where(idle, 0.0, unit))
    low_rank = Eigenpairs(low_rank.values, with_fixed_signs(low_rank.vectors))
    fitted = np.where(idle, 0.0, solved.variance * unit**2)
    # An idle feature has no scale of its own in the fit, so it borrows the smallest.
    floor = VARIANCE_FLOOR * np.where(idle, fitted[~idle].min(initial=np.inf), fitted)
    explained = low_rank.vectors**2 @ np.maximum(low_rank.values, 0.0)
    left = np.maximum(fitted - explained, floor)
    variance, location = explained + left, prepared.centre + unit * solved.location
    model = None if residual is None else residual.model.scaled(np.sqrt(variance))
    return Factors(low_rank, left, variance, location, model)


def idle_features(variance: Array, filled: Filled) -> Array:
    """The features that vary only in what was set aside."""
    idle = variance <= _SUSPICIOUSLY_SMALL * variance.max()
    if idle.any():
        scan = scan_matrix(filled.data.select(idle, 1))
        idle[idle] = scan.lowest == scan.highest
    return idle | (variance <= 0)


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive; among near ties, the first."""
    sizes = np.abs(vectors)
    leaders = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leaders, np.arange(vectors.shape[1])])
