"""Trying two fillings on values that are hidden for the purpose."""

import numpy as np

from ..._support import Array

# One sample in this many has further values hidden.
_TRIED = 3
# Before the trial, each filling is taken to err as it expects, as if on this many values.
_IMAGINED_VALUES = 10
# The trial may raise the variance of the errors by this factor at most, whatever one value does.
_MOST_RAISED = 3.0


def borrowed_gaps(gaps: Array, weights: Array) -> Array:
    """The values (d, n) to hide. They are the gaps of samples half the record away, so that they
    have the shape of the real ones.
    """
    n, hidden = gaps.shape[1], np.zeros_like(gaps)
    for row in range(0, n, _TRIED):
        lenders = gaps[:, (row + n // 2 + np.arange(_TRIED)) % n]
        hidden[:, row] = lenders[:, lenders.sum(axis=0).argmax()] & ~gaps[:, row]
    # A feature keeps more than one value, which a variance needs, and a sample keeps one.
    hidden[~(gaps | hidden) @ np.minimum(weights, 1.0) < 1.5] = False
    hidden[:, (gaps | hidden).all(axis=0)] = False
    return hidden


def judge(misses: Array, variances: Array, weights: Array, expected: Array) -> tuple[float, Array]:
    """The first of two fillings' share in their best average, and the factors on their two
    covariances whose sum is that of the average's errors.

    `misses` and the `variances` that were foreseen are (2, cells). `expected` is each one's mean
    variance over all gaps.
    """
    imagined = _IMAGINED_VALUES * expected + np.finfo(float).tiny
    # Most of two fillings' errors is common to both.
    common = imagined.min() / 2
    scatter = (misses * weights) @ misses.T + np.array(
        [[imagined[0], common], [common, imagined[1]]]
    )
    apart = scatter[0, 0] + scatter[1, 1] - 2 * scatter[0, 1]
    share = float(np.clip((scatter[1, 1] - scatter[0, 1]) / apart, 0.0, 1.0))
    shares, foreseen = np.array([share, 1 - share]), variances @ weights + imagined
    actual, independent = shares @ scatter @ shares, shares**2 @ foreseen
    factors = shares**2 * min(actual / independent, 1.0)
    # What is common goes to the neighbours' errors, whose shape is known.
    factors[0] = min(factors[0] + max(actual - independent, 0.0) / foreseen[0], _MOST_RAISED)
    return share, factors
