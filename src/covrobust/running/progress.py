"""Progress bars. Only the outermost running loop shows one."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from .._support import check_flag

_T = TypeVar("_T")
_LONG_WORK_SECONDS = 2.0


@dataclass
class _Display:
    delay: float
    busy: bool = False


_display: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("display", default=None)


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
    try:
        yield
    finally:
        _display.reset(token)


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
