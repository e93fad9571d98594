import signal
import threading
import time

import pytest

from covrobust.running.interrupt import interruptibly


def test_results_and_errors_pass_through():
    assert interruptibly(lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0)


def test_ctrl_c_reaches_the_caller_first_and_then_ends_the_work():
    call_returns, ended, went_on = (threading.Event() for _ in range(3))

    def work():
        try:
            time.sleep(0.05)
            signal.raise_signal(signal.SIGINT)
            call_returns.wait(60)  # stands for a LAPACK call
            went_on.set()
        finally:
            ended.set()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptibly(work)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not ended.is_set()
    call_returns.set()
    assert ended.wait(60) and not went_on.is_set()
