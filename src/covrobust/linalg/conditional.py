"""The conditional means and variances of the gaps in centred Gaussian rows."""

import contextlib

import numpy as np

from .._support import Array
from .conditional_batches import condition_in_stacks
from .routes import is_small, working_on

# Each row has a matrix over its gaps. This many of its entries are as much work as one value.
_ENTRIES_PER_VALUE = 16


def condition(precision: Array, rows: Array, with_variances: bool) -> tuple[Array, Array]:
    """The rows with conditional means in place of NaN, and each cell's variance, or else zeros."""
    precision, gaps = np.ascontiguousarray(precision), np.ascontiguousarray(np.isnan(rows))
    lacking, filled = gaps.sum(axis=1), np.ascontiguousarray(np.where(gaps, 0.0, rows))
    variances, visit = np.zeros(rows.shape), np.flatnonzero(lacking)
    if not visit.size:
        return filled, variances
    # Rows with the same gaps become neighbours, and share a factor.
    visit = visit[np.argsort(gaps[visit] @ np.cos(np.arange(len(precision))), kind="stable")]
    gradients = filled @ precision
    work = max(gaps.size, int(lacking @ lacking) // _ENTRIES_PER_VALUE)
    # Only the kernel goes on where rounding leaves a block short of positive definite.
    with working_on(work), contextlib.suppress(np.linalg.LinAlgError):
        if is_small(gaps.size):
            means, variances[visit] = condition_in_stacks(
                precision, gaps[visit], gradients[visit], with_variances
            )
            filled[visit] += means
            return filled, variances
    from .conditional_kernel import condition_rows
    from .jit import run_threaded

    def run(start: int, stop: int) -> None:
        own, most = visit[start:stop], int(lacking.max())
        condition_rows(precision, gaps, gradients, own, most, with_variances, filled, variances)

    run_threaded(run, visit.size, int(np.mean(lacking[visit] ** 3.0)) // 8)
    return filled, variances


def rows_by_pattern(gaps: Array) -> list[list[int]]:
    """The rows that have gaps, in groups that have the same ones."""
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(gaps.any(axis=1)):
        patterns.setdefault(np.packbits(gaps[row]).tobytes(), []).append(int(row))
    return list(patterns.values())
