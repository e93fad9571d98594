"""Sharing many small jobs with other processes, since threads would only wait for the GIL."""

import functools
import multiprocessing
import numbers
import os
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, TypeVar

_T = TypeVar("_T")

# Unless `n_jobs` asks for more. Each process holds its own copy of NumPy, xarray and numba.
_MOST_PROCESSES = 8
# Workers wait this long for the next call, which then need not start them again.
_IDLE_SECONDS = 30
# How often a worker looks whether the process that started it is still there.
_WATCH_SECONDS = 0.2
_THREAD_SETTINGS = ("OMP", "OPENBLAS", "MKL", "NUMBA")


def check_n_jobs(n_jobs: Any) -> None:
    is_integer = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (is_integer and n_jobs != 0):
        raise ValueError(
            "n_jobs must be a number of processes, -1 for one on each core, or None to leave the "
            f"choice to covrobust, not {n_jobs!r}."
        )


def count_processes(n_jobs: int | None) -> int:
    """How many may work, this one included. Negative `n_jobs` count back from the cores."""
    # Whoever started this process as a worker is already sharing out the cores.
    if multiprocessing.parent_process() is not None:
        return 1
    # So is a pool of threads, most likely: dask's, joblib's or a server's.
    if n_jobs is None and threading.current_thread() is not threading.main_thread():
        return 1
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    import loky

    cores = loky.cpu_count()  # which knows a container's limit
    return int(min(cores, _MOST_PROCESSES) if n_jobs is None else max(cores + 1 + n_jobs, 1))


def _end_with(parent: int) -> None:
    """In a worker: exit once the parent has gone, since a killed one cannot end its workers."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=watch, daemon=True).start()


@functools.lru_cache(maxsize=1)
def _pool(parent: int, workers: int) -> Any:
    """Workers beside the process `parent`. A forked child has another id, and so its own."""
    # loky, which is joblib's engine, starts workers without running the user's script again.
    import loky

    single = {f"{name}_NUM_THREADS": "1" for name in _THREAD_SETTINGS}
    return loky.ProcessPoolExecutor(
        workers, timeout=_IDLE_SECONDS, initializer=_end_with, initargs=(parent,), env=single
    )


def on_all_cores(jobs: Sequence[Callable[[], _T]], processes: int) -> Generator[_T, None, None]:
    """The jobs' results, in order, from this process and `processes` − 1 others.

    This process works from the front and the others from the back, so none waits for them to
    start, as it would with joblib. Where they cannot start or are lost, it does their share.
    """
    futures: dict[int, Future[_T]] = {}
    try:
        for place in reversed(range(1, len(jobs))):
            futures[place] = _pool(os.getpid(), processes - 1).submit(jobs[place])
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
