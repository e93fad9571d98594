"""Sharing many small jobs with other processes, since threads would only wait for the GIL."""

import functools
import multiprocessing
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, TypeVar

_T = TypeVar("_T")

_MOST_PROCESSES = 8
_IDLE_SECONDS = 30
_THREAD_SETTINGS = ("OMP", "OPENBLAS", "MKL", "NUMBA")


@functools.cache
def _pool(_process: int | None) -> Any:
    """Workers beside this process, which end when idle. A forked child gets its own."""
    # loky starts workers without running the user's script again, and knows a container's cores.
    import loky

    workers = min(loky.cpu_count(), _MOST_PROCESSES) - 1
    if workers < 1 or multiprocessing.current_process().daemon:
        return None
    single = {f"{name}_NUM_THREADS": "1" for name in _THREAD_SETTINGS}
    return loky.ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=single)


def on_all_cores(jobs: Sequence[Callable[[], _T]]) -> Generator[_T, None, None]:
    """The jobs' results, in order.

    This process works from the front and the others from the back, so none waits for them to
    start. Where they cannot start or are lost, this process does their share.
    """
    futures: dict[int, Future[_T]] = {}
    try:
        if pool := _pool(multiprocessing.current_process().pid):
            for place in reversed(range(len(jobs))):
                futures[place] = pool.submit(jobs[place])
    except (BrokenExecutor, OSError, NotImplementedError):
        _pool.cache_clear()
    try:
        for place, job in enumerate(jobs):
            future = futures.get(place)
            # A job that failed there runs again here, where its error has a traceback.
            taken = future is not None and not future.cancel() and future.exception() is None
            yield future.result() if future and taken else job()
    finally:
        for future in futures.values():
            future.cancel()
