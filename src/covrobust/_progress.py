"""How loops report their steps to whoever watches, and notices of a wait."""

import contextlib
import contextvars
import multiprocessing
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

_T = TypeVar("_T")
# Given a loop's items and its label, it passes the items on.
Watcher = Callable[[Iterable[Any], str], Iterator[Any]]

_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)
# An entry for each running call that is quiet. A context would not reach its threads.
_quiet_calls: list[None] = []


@contextlib.contextmanager
def watched_by(watcher: Watcher | None, quiet: bool) -> Iterator[None]:
    """Within this block, `steps` go through `watcher`, and `tell` may be `quiet`."""
    token = _watcher.set(watcher)
    if quiet:
        _quiet_calls.append(None)
    try:
        yield
    finally:
        if quiet:
            _quiet_calls.pop()
        _watcher.reset(token)


def tell(line: str) -> bool:
    """Write to standard error, unless progress=False or this is a worker. Says whether it did."""
    if _quiet_calls or sys.stderr is None or multiprocessing.parent_process() is not None:
        return False
    with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop the work
        print(line, file=sys.stderr, flush=True)
    return True


def steps(items: Sequence[_T], label: str, known_length: bool = True) -> Iterator[_T]:
    """Iterate over `items`, in sight of any watcher."""
    if (watcher := _watcher.get()) is None:
        return iter(items)
    return watcher(items if known_length else iter(items), label)
