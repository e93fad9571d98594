"""Temporary folders that go when their work ends, or with the next one if it was killed."""

import contextlib
import os
import platform
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

# Locked while its folder is in use, and holds the name of the machine that uses it.
_LOCK = "covrobust.lock"
# A shared disk may hide another machine's lock, so that machine's folder is left for this long.
_PATIENCE_SECONDS = 86_400


@contextlib.contextmanager
def temporary_folder(
    parent: Path, prefix: str, rescue: Callable[[Path], None] = lambda _: None
) -> Iterator[Path]:
    """A private folder. `rescue` is given it, and each abandoned one, before that is removed."""
    for left in list(parent.glob(f"{prefix}*/{_LOCK}")):
        with contextlib.suppress(OSError), left.open("r+b") as lock:
            if _take(lock) and _is_abandoned(left.parent, lock):
                _remove(left.parent, lock, rescue)
    outer = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).absolute()
    try:
        (outer / "work").mkdir()
        own = (outer / _LOCK).open("wb", buffering=0)
    except OSError:
        shutil.rmtree(outer, ignore_errors=True)
        raise
    with own:
        try:
            if _take(own):
                own.write(os.fsencode(platform.node()))
            yield outer / "work"
        finally:
            _remove(outer, own, rescue)


def _take(lock: IO[bytes]) -> bool:
    """The system lets go of a lock however its process ends. Without locks, all folders stay."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _is_abandoned(outer: Path, lock: IO[bytes]) -> bool:
    status = outer.lstat()
    is_old = time.time() - status.st_mtime > _PATIENCE_SECONDS
    return status.st_uid == os.getuid() and (is_old or lock.read() == os.fsencode(platform.node()))


def _remove(outer: Path, lock: IO[bytes], rescue: Callable[[Path], None]) -> None:
    """The lock goes last, so that a removal that is cut short is taken up again."""
    # After an error or Ctrl-C, tasks may still run. They cannot add to a renamed folder.
    with contextlib.suppress(OSError):
        (outer / "work").rename(outer / "done")
    for folder in (outer / "work", outer / "done"):
        rescue(folder)
        shutil.rmtree(folder, ignore_errors=True)
    lock.close()
    shutil.rmtree(outer, ignore_errors=True)
