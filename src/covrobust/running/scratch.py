"""Blocks in temporary files. A file that cannot be written is only a block that is not kept."""

import contextlib
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support import Array
from .folders import temporary_folder

# A copy may take this share of a disk's free space, so that it never fills the disk.
_SHARE_OF_DISK = 0.5
# Where a folder lies in memory, as /tmp often does, a copy may take no more than a few blocks do.
_MOST_BYTES_IN_MEMORY = 2**28
_MOUNTS = Path("/proc/self/mountinfo")
# NumPy reads a file's header with `ast`, which in Python 3.11 can fail in two threads at once.
_OPENING = threading.Lock()


class BlockLost(Exception):
    """A block's file is gone, or this worker cannot see it."""


@contextlib.contextmanager
def scratch_folder(parent: str | None) -> Iterator[Path | None]:
    """A private folder that is removed afterwards, or None if none can be made."""
    with contextlib.ExitStack() as stack:
        folder = None
        with contextlib.suppress(OSError):
            place = Path(parent or tempfile.gettempdir())
            folder = stack.enter_context(temporary_folder(place, "covrobust-"))
        yield folder


def _lies_in_memory(folder: Path) -> bool:
    """Only Linux says so."""
    if not _MOUNTS.exists():
        return False
    device = folder.stat().st_dev
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    return any(
        line.split()[2] == number and line.partition(b" - ")[2].startswith((b"tmpfs", b"ramfs"))
        for line in _MOUNTS.read_bytes().splitlines()
    )


def room_in(folder: Path) -> float:
    """The bytes that one more copy of the data may take there."""
    try:
        room = _SHARE_OF_DISK * shutil.disk_usage(folder).free
        if _lies_in_memory(folder):
            held = sum(file.stat().st_size for file in folder.glob("*.npy"))
            return min(room, _MOST_BYTES_IN_MEMORY - held)
    except OSError:
        return 0.0
    return room


def write_block(file: Path, block: Array) -> bool:
    """Whether it was written. The file appears whole or not at all, even if a worker is killed."""
    partial = file.with_name(uuid.uuid4().hex)
    try:
        with partial.open("wb") as stream:
            np.save(stream, block)
        partial.replace(file)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


def read_block(file: Path) -> Array:
    try:
        # A mapping reads only the part that is used. Windows could not remove a mapped file.
        with _OPENING:
            return np.asarray(np.load(file, mmap_mode="c" if os.name == "posix" else None))
    except (OSError, ValueError, EOFError) as error:
        raise BlockLost(f"The temporary file {file} cannot be read.") from error
