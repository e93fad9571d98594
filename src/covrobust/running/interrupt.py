"""Keeping Ctrl-C prompt through LAPACK calls that take many seconds."""

import contextvars
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

_T = TypeVar("_T")


def interruptibly(work: Callable[[], _T]) -> _T:
    """Run `work` on a thread, so that this one stays free to take the signal.

    On Ctrl-C the caller gets it at once, and the work ends when its current call returns.
    """
    outcome: Future[_T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    thread.start()
    try:
        while not outcome.done():
            wait([outcome], timeout=0.2)  # on Windows, a wait without a timeout ignores signals
    finally:
        if not outcome.done():
            target = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(KeyboardInterrupt))
    return outcome.result()
