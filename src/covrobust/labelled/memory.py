"""Refusing a dense matrix that would not fit, before it is allocated."""

import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 2**30


def _total_memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MEMORY
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            total = min(total, int(text))
    return total


def check_dense_size(name: str, n_matrices: int, n_features: int) -> None:
    needed, total = 8 * n_matrices * n_features**2, _total_memory()
    if needed > total / 2:
        count = f"{n_matrices:,} matrices of " if n_matrices > 1 else ""
        raise MemoryError(
            f"{name} would take {needed / 1e9:,.1f} GB as {count}{n_features:,} × {n_features:,} "
            f"numbers, over half of this machine's {total / 1e9:.1f} GB. Use covariance_with() for "
            "one feature's covariances, solve() for products with the inverse, or the factors."
        )
