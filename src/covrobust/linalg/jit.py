"""Compiling kernels and running them on threads."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from numba.core import caching, event

from .._progress import tell

# Below this many scalar operations, starting threads costs more than they save.
_WORK_PER_THREAD = 200_000


class _CompileNotice(event.Listener):
    """Explains the wait, once. numba sends this event only for what is not in its cache."""

    told = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.told and module.startswith("covrobust."):
            self.told = tell(
                "covrobust is compiling its kernels, which takes some seconds. "
                "They are then cached, if the cache folder can be written."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


class _OptionalCache(caching.FunctionCache):
    """A cache that is full, gone or damaged costs only the time to compile."""

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            # numba writes the index first, so it may now point to the code of an older release.
            with contextlib.suppress(OSError):
                os.unlink(self._cache_file._index_path)


def kernel(*, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that releases the GIL, cached on disk where that is possible.

    `reorder_sums` lets a sum use SIMD. Keep it off where the order of two subtractions matters, and
    in loops that write to arrays: those pick SIMD by address, so equal inputs could round apart.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"} if reorder_sums else False,
    }

    def compile_lazily(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = numba.njit(**options)(function)
        with contextlib.suppress(RuntimeError):  # numba found no cache folder that it can write to
            compiled._cache = _OptionalCache(function)  # cache=True, with another class
        return compiled

    return compile_lazily


def run_threaded(work: Callable[[int, int], object], count: int, cost_each: int) -> None:
    """Call ``work(start, stop)`` on threads, over ranges that cover ``range(count)``.

    Python threads stand in for numba's own pool, whose default layer aborts the process when two
    threads enter it at once.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, count, count * cost_each // _WORK_PER_THREAD)
    if threads <= 1:
        work(0, count)
        return
    edges = [count * k // threads for k in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges[:-1], edges[1:]))
