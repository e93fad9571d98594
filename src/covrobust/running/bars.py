"""Progress bars for the loops of the layers below. Only the outermost running loop shows one."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from .._progress import watched_by
from .._support import check_flag

_LONG_WORK_SECONDS = 2.0


@dataclass
class _Bars:
    delay: float
    busy: bool = False

    def __call__(self, items: Iterable[Any], label: str) -> Iterator[Any]:
        if self.busy:
            yield from items
            return
        from tqdm.auto import tqdm

        self.busy = True
        try:
            with tqdm(items, desc=label, delay=self.delay, leave=False) as bar:
                yield from bar
        finally:
            self.busy = False


def show_progress(progress: bool | None) -> AbstractContextManager[None]:
    """Within this block, loops show bars: always, never, or (None) on long interactive work."""
    if progress is None:
        interactive = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        return watched_by(_Bars(_LONG_WORK_SECONDS) if interactive else None, quiet=False)
    check_flag("progress", progress)
    return watched_by(_Bars(0.0) if progress else None, quiet=not progress)
