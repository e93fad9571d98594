"""How much memory is free, under the limits of the machine, the container and the process."""

import contextlib
import ctypes
import itertools
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_PROCESS = Path("/proc/self")
_ASSUMED_MEMORY = 16 * 2**30
FLOAT = 8
# Needs below this are not worth the system calls.
NEGLIGIBLE = 2**25
# The C library takes a piece of this many bytes from its heap, and not straight from the system.
_HEAP_PIECE = 2**16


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


def total_memory() -> int:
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
    free = [total_memory() - _in_use("RssAnon")]
    if os.name == "posix":
        import resource

        for limit, kind in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                free.append(most - _in_use(kind))
    return max(min(free), 0)


def fits(needed: float) -> bool:
    return needed < NEGLIGIBLE or needed <= free_memory()


def check_memory(needed: float, subject: str, remedy: str) -> None:
    """`subject` ends in its verb, as "The draws need" does."""
    if not fits(needed):
        raise MemoryError(f"{subject} {shortfall(needed)}. {remedy}")


def shortfall(needed: float) -> str:
    return f"about {needed / 1e9:,.1f} GB of memory, and {free_memory() / 1e9:,.1f} GB is free"


def check_new_values(count: int, remedy: str = "") -> None:
    """Refuse work on data in memory that would hold this many more numbers at once."""
    remedy = remedy or (
        "Pass a part of it at a time, or a chunked DataArray, as from data.chunk(), which gives a "
        "lazy result."
    )
    check_memory(FLOAT * count, "Working on this data needs", remedy)


@contextlib.contextmanager
def room_for_temporaries(size: int) -> Iterator[None]:
    """In a dask worker, leave a gap of `size` bytes in the heap for temporary arrays to reuse.

    Dask starts workers with a setting under which glibc fetches each large array from the system
    and hands it back, which takes twice as long as the arithmetic. It prefers a gap, and that stays
    while its last piece is held. The pages go back at the end, or dask would count them and pause.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    pieces = [np.empty(_HEAP_PIECE, np.uint8) for _ in range(size // _HEAP_PIECE)]
    del pieces[:-1]
    try:
        yield
    finally:
        pieces.clear()
        ctypes.CDLL(None).malloc_trim(0)
