"""The conditional means of a field's gaps, and random draws of their errors."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.conditional import Conditioner, rows_by_pattern
from ...linalg.factored import FactoredCovariance
from ...linalg.sparse_inverse import SparseInverse

# Up to this many features, the dense precision is the quicker way to the same numbers.
_MOST_FOR_DENSE = 500


@dataclass(frozen=True, eq=False)
class Completed:
    """Histories (d, n) without gaps, and drawn `errors` (d, n, draws) of the filled cells."""

    values: Array
    errors: Array


def complete_histories(
    histories: Array, model: FactoredCovariance, mean: Array, draws: int, seed: int
) -> Completed:
    """The error with which a random field is filled is a draw of the error of filling the data.

    `model` has no factors. The random fields do not depend on where the gaps are.
    """
    (d, n), gaps = histories.shape, np.isnan(histories.T)
    white = np.random.default_rng(seed).standard_normal((n * draws, d))
    fields = model.links.solve(white * np.sqrt(model.noise)).reshape(n, draws, d)
    known = np.concatenate([(histories.T - mean)[:, None], fields], axis=1)
    if d <= _MOST_FOR_DENSE:
        root = np.sqrt(model.noise)
        precision = model.sparse_precision.toarray() * root * root[:, None]
        conditioner = Conditioner(precision, np.argsort(-gaps.sum(axis=0), kind="stable"))
        rows = np.where(gaps[:, None], np.nan, known / root)
        known = conditioner.fill(rows.reshape(-1, d)).reshape(rows.shape) * root
    else:
        known = np.where(gaps[:, None], 0.0, known)
        for alike in rows_by_pattern(gaps):
            lacking = np.flatnonzero(gaps[alike[0]])
            precision = model.sparse_precision[lacking]
            gradients = precision @ known[alike].reshape(-1, d).T
            means = -SparseInverse(precision[:, lacking]).solve(gradients).T
            known[np.ix_(np.array(alike), np.arange(1 + draws), lacking)] = means.reshape(
                len(alike), 1 + draws, -1
            )
    errors = (fields - known[:, 1:]) * gaps[:, None]
    values = np.where(gaps, known[:, 0] + mean, histories.T)
    return Completed(
        np.ascontiguousarray(values.T), np.ascontiguousarray(errors.transpose(2, 0, 1))
    )
