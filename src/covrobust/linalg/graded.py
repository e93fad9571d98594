"""Eigenpairs that are accurate in each feature's own units, however far apart those are.

An ordinary eigendecomposition errs by a share of the largest eigenvalue in every entry, which can
be far more than a small feature's whole variance.
"""

import numpy as np

from .._support import Array
from .spectral import Eigenpairs, rescaled


def in_units(pairs: Eigenpairs, unit: Array) -> Eigenpairs:
    """The eigenpairs of diag(unit) · pairs · diag(unit), descending."""
    if pairs.values.size == 0 or pairs.values.min() < 0:
        return Eigenpairs.of_product(pairs.vectors * unit[:, None], pairs.values).descending()
    from scipy.linalg.lapack import dgejsv

    # A Jacobi SVD with row pivoting keeps each feature accurate in its own units.
    factor = pairs.positive_factor() * unit[:, None]
    singular, vectors, _, work, *_ = dgejsv(factor, joba=2, jobv=3, jobr=0)
    return Eigenpairs((singular * work[0] / work[1]) ** 2, vectors)


def soft_threshold_graded(matrix: Array, threshold: float) -> Eigenpairs:
    """As `soft_threshold`, for a positive semi-definite matrix, by way of its correlations."""
    scales = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    inverse = np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
    correlations = Eigenpairs.of(rescaled(matrix, inverse)).shrunk(0.0)
    pairs = in_units(correlations.subset(correlations.values > 0), scales)
    kept = pairs.subset(pairs.values > threshold)
    return Eigenpairs(kept.values - threshold, kept.vectors)
