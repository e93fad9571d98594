"""Progress bars, and notices of a wait. Only the outermost running loop shows one."""

import contextlib
import contextvars
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ._support import check_flag

_T = TypeVar("_T")
_LONG_WORK_SECONDS = 2.0


@dataclass
class _Display:
    delay: float
    busy: bool = False


_display: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("display", default=None)
# An entry for each running call with progress=False. A context would not reach its threads.
_quiet_calls: list[None] = []


@contextlib.contextmanager
def show_progress(progress: bool | None) -> Iterator[None]:
    """Within this block, `steps` shows bars: always, never, or (None) on long interactive work."""
    if progress is None:
        terminal = getattr(sys.stderr, "isatty", bool)()
        display = _Display(_LONG_WORK_SECONDS) if terminal or "ipykernel" in sys.modules else None
    else:
        check_flag("progress", progress)
        display = _Display(0.0) if progress else None
    token = _display.set(display)
    if quiet := progress is not None and not progress:
        _quiet_calls.append(None)
    try:
        yield
    finally:
        if quiet:
            _quiet_calls.pop()
        _display.reset(token)


def tell(line: str) -> bool:
    """Write to standard error, unless progress=False or this is a worker. Says whether it did."""
    if _quiet_calls or sys.stderr is None or multiprocessing.parent_process() is not None:
        return False
    with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop the work
        print(line, file=sys.stderr, flush=True)
    return True


def steps(items: Sequence[_T], label: str, known_length: bool = True) -> Iterator[_T]:
    """Iterate over `items`, with a bar if one is wanted and none is showing."""
    display = _display.get()
    if display is None or display.busy:
        yield from items
        return
    from tqdm.auto import tqdm

    display.busy = True
    try:
        shown = items if known_length else iter(items)
        with tqdm(shown, desc=label, delay=display.delay, leave=False) as bar:
            yield from bar
    finally:
        display.busy = False
