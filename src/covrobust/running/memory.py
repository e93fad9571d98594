"""Refusing work that would not fit in memory, before anything is allocated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._memory import FLOAT, NEGLIGIBLE, check_memory, fits, free_memory, shortfall, total_memory
from ..estimation.mend.parts import working_bytes
from ..estimation.residual import MOST_FACTOR_BYTES
from ..estimation.residual.agreement import agreement_bytes
from ..solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS

# The fewest min(n, d)² matrices that a fit holds at once, beside one copy of its samples.
_SQUARE_MATRICES = 6
# Each fit's location, weights and diagonals.
_VECTORS_PER_FIT = 4
# Fits are held until they have been copied into one array.
_COPIES_OF_RESULTS = 2
_ROWS_TO_PROBE = 64


def check_dense_size(name: str, n_matrices: int, n_features: int) -> None:
    needed = FLOAT * n_matrices * n_features**2
    if needed < NEGLIGIBLE:
        return
    if needed > (allowed := min(total_memory() / 2, free_memory())):
        count = f"{n_matrices:,} matrices of " if n_matrices > 1 else ""
        raise MemoryError(
            f"{name} would take {needed / 1e9:,.1f} GB as {count}{n_features:,} × {n_features:,} "
            f"numbers, and the limit here is {allowed / 1e9:.1f} GB. Use covariance_with() for "
            "one feature's covariances, solve() for products with the inverse, or the factors."
        )


def _working_bytes(n: int, d: int, streamed: bool) -> int:
    rows = n if not streamed else 0 if d > n else min(n, MOST_SAMPLES_FOR_ALL_PAIRS)
    squares = FLOAT * _SQUARE_MATRICES * min(n, d) ** 2
    return max(squares, agreement_bytes(d), working_bytes(n, d)) + FLOAT * rows * d


def _factor_bytes(n: int, d: int) -> int:
    return FLOAT * min(n, d) * d


def check_fit_size(n: int, d: int, streamed: bool, matrix: Callable[[], Any]) -> None:
    """Refuse an n × d `matrix` whose fit needs more memory than is free."""

    def need(n: int, d: int) -> int:
        factors = min(_factor_bytes(n, d), MOST_FACTOR_BYTES)
        return _working_bytes(n, d, streamed) + factors

    if fits(need(n, d)):
        return
    if not streamed:  # masked and constant features cost next to nothing
        rows = matrix()[:: max(n // _ROWS_TO_PROBE, 1)]
        d = int((np.fmax.reduce(rows) > np.fmin.reduce(rows)).sum())
        if fits(need(n, d)):
            return
    remedy = "Use fewer samples or features: coarsen, drop masked cells, or split with batch_dims."
    if not streamed and fits(_working_bytes(n, d, True)):
        remedy = "Pass a chunked array, as from data.chunk(), which is not copied whole."
    side = d if agreement_bytes(d) else min(n, d)
    raise MemoryError(
        f"A fit to {n:,} samples of {d:,} features needs {shortfall(need(n, d))}. It holds "
        f"several {side:,} × {side:,} matrices. {remedy}"
    )


def check_results_size(
    count: int, n: int, d: int, fit_largest: Callable[[], Mapping[str, Any]]
) -> None:
    """Refuse `count` fits of up to `n` samples, if their results would not fit together.

    Only where that depends on the ranks is `fit_largest` called, to measure one fit's fields.
    """
    least = FLOAT * (n + _VECTORS_PER_FIT * d)
    factors = _factor_bytes(n, d)
    most = least + factors + min(factors, MOST_FACTOR_BYTES)
    if count == 1 or fits(_COPIES_OF_RESULTS * count * most):
        return
    each = least
    if fits(_COPIES_OF_RESULTS * count * least):
        each = sum(np.asarray(values).nbytes for values in fit_largest().values())
    _check_results(count, _COPIES_OF_RESULTS * count * each)


def check_stacked_size(members: list[dict[str, Any]]) -> None:
    """Refuse to stack fits that the padding to the highest rank would make too large."""
    if len(members) > 1:
        arrays = [name for name, values in members[0].items() if isinstance(values, np.ndarray)]
        each = sum(max(m[name].nbytes for m in members if m[name] is not None) for name in arrays)
        _check_results(len(members), len(members) * each)


def _check_results(count: int, needed: int) -> None:
    remedy = (
        "Make fewer at a time: take a larger step, or work through the dates or batch members in "
        "parts and save each."
    )
    check_memory(needed, f"The results of {count:,} fits need", remedy)
