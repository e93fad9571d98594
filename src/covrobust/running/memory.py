"""Refusing work that would not fit in memory, before anything is allocated."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.mend.parts import working_bytes
from ..estimation.residual import MOST_FACTOR_BYTES
from ..estimation.residual.agreement import agreement_bytes
from ..solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_PROCESS = Path("/proc/self")
_ASSUMED_MEMORY = 16 * 2**30
_FLOAT = 8
# The fewest min(n, d)² matrices that a fit holds at once, beside one copy of its samples.
_SQUARE_MATRICES = 6
# Each fit's location, weights and diagonals.
_VECTORS_PER_FIT = 4
# Fits are held until they have been copied into one array.
_COPIES_OF_RESULTS = 2
# Needs below this are not worth the system calls.
_NEGLIGIBLE = 2**25
_ROWS_TO_PROBE = 64


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _container_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in cgroup v1 or v2."""
    # The roots always count, since a container may not show which groups are its own.
    for line in ("0::/", "0:memory:/", *_read(_OWN_PROCESS / "cgroup").splitlines()):
        _, controllers, path = line.split(":", 2)
        # Version 2 names no controller. Version 1 may mount several together, as "cpu,memory".
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        mounts, group = {controllers, "memory" if controllers else ""}, Path(path.lstrip("/"))
        for mount, folder in itertools.product(mounts, (group, *group.parents)):
            if (text := _read(_CONTROL_GROUPS / mount / folder / file).strip()).isdigit():
                yield int(text)


def _total_memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MEMORY
    return min([total, *_container_limits()])


def _in_use(kind: str) -> int:
    for line in _read(_OWN_PROCESS / "status").splitlines():
        if line.startswith(f"{kind}:"):
            return int(line.split()[1]) * 1024
    return 0


def free_memory() -> int:
    """The bytes that this process may still take, under the machine's limit and any `ulimit`."""
    free = [_total_memory() - _in_use("RssAnon")]
    if os.name == "posix":
        import resource

        for limit, kind in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                free.append(most - _in_use(kind))
    return max(min(free), 0)


def _fits(needed: float) -> bool:
    return needed < _NEGLIGIBLE or needed <= free_memory()


def _shortfall(needed: float) -> str:
    return f"about {needed / 1e9:,.1f} GB of memory, and {free_memory() / 1e9:,.1f} GB is free"


def check_dense_size(name: str, n_matrices: int, n_features: int) -> None:
    needed = _FLOAT * n_matrices * n_features**2
    if needed < _NEGLIGIBLE:
        return
    if needed > (allowed := min(_total_memory() / 2, free_memory())):
        count = f"{n_matrices:,} matrices of " if n_matrices > 1 else ""
        raise MemoryError(
            f"{name} would take {needed / 1e9:,.1f} GB as {count}{n_features:,} × {n_features:,} "
            f"numbers, and the limit here is {allowed / 1e9:.1f} GB. Use covariance_with() for "
            "one feature's covariances, solve() for products with the inverse, or the factors."
        )


def check_new_values(count: int) -> None:
    """Refuse work on data in memory that would hold this many more numbers at once."""
    if not _fits(needed := _FLOAT * count):
        raise MemoryError(
            f"Working on this data needs {_shortfall(needed)}. Pass a part of it at a time, or a "
            "chunked DataArray, as from data.chunk(), which gives a lazy result."
        )


def _working_bytes(n: int, d: int, streamed: bool) -> int:
    rows = n if not streamed else 0 if d > n else min(n, MOST_SAMPLES_FOR_ALL_PAIRS)
    squares = _FLOAT * _SQUARE_MATRICES * min(n, d) ** 2
    return max(squares, agreement_bytes(d), working_bytes(n, d)) + _FLOAT * rows * d


def _factor_bytes(n: int, d: int) -> int:
    return _FLOAT * min(n, d) * d


def check_fit_size(n: int, d: int, streamed: bool, matrix: Callable[[], Any]) -> None:
    """Refuse an n × d `matrix` whose fit needs more memory than is free."""

    def need(n: int, d: int) -> int:
        factors = min(_factor_bytes(n, d), MOST_FACTOR_BYTES)
        return _working_bytes(n, d, streamed) + factors

    if _fits(need(n, d)):
        return
    if not streamed:  # masked and constant features cost next to nothing
        rows = matrix()[:: max(n // _ROWS_TO_PROBE, 1)]
        d = int((np.fmax.reduce(rows) > np.fmin.reduce(rows)).sum())
        if _fits(need(n, d)):
            return
    remedy = "Use fewer samples or features: coarsen, drop masked cells, or split with batch_dims."
    if not streamed and _fits(_working_bytes(n, d, True)):
        remedy = "Pass a chunked array, as from data.chunk(), which is not copied whole."
    side = d if agreement_bytes(d) else min(n, d)
    raise MemoryError(
        f"A fit to {n:,} samples of {d:,} features needs {_shortfall(need(n, d))}. It holds "
        f"several {side:,} × {side:,} matrices. {remedy}"
    )


def check_results_size(
    count: int, n: int, d: int, fit_largest: Callable[[], Mapping[str, Any]]
) -> None:
    """Refuse `count` fits of up to `n` samples, if their results would not fit together.

    Only where that depends on the ranks is `fit_largest` called, to measure one fit's fields.
    """
    least = _FLOAT * (n + _VECTORS_PER_FIT * d)
    factors = _factor_bytes(n, d)
    most = least + factors + min(factors, MOST_FACTOR_BYTES)
    if count == 1 or _fits(_COPIES_OF_RESULTS * count * most):
        return
    each = least
    if _fits(_COPIES_OF_RESULTS * count * least):
        each = sum(np.asarray(values).nbytes for values in fit_largest().values())
    _check_results(count, _COPIES_OF_RESULTS * count * each)


def check_stacked_size(members: list[dict[str, Any]]) -> None:
    """Refuse to stack fits that the padding to the highest rank would make too large."""
    if len(members) > 1:
        arrays = [name for name, values in members[0].items() if isinstance(values, np.ndarray)]
        each = sum(max(m[name].nbytes for m in members if m[name] is not None) for name in arrays)
        _check_results(len(members), len(members) * each)


def _check_results(count: int, needed: int) -> None:
    if not _fits(needed):
        raise MemoryError(
            f"The results of {count:,} fits need {_shortfall(needed)}. Make fewer at a time: take "
            "a larger step, or work through the dates or batch members in parts and save each."
        )
