"""Sharing windows among processes. Each test of a script starts a fresh interpreter."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import time

import dask
import loky
import numpy as np
import psutil
import pytest

from covrobust import rolling_covariance
from covrobust.running import batches, cores

START = """
import multiprocessing, os, pathlib, time
import numpy as np
from covrobust import rolling_covariance
from covrobust.running import batches

samples = np.random.default_rng(0).normal(size=(140, 3))
options = {"window": 40, "model": "heavy-tailed"}
batches._FEWEST_WINDOWS_TO_SHARE = 1

def noting(job, first, seconds):
    # Leaves its process's id. The first process waits for another, which may be slow to start.
    def run():
        pathlib.Path(f"{os.getpid()}.pid").touch()
        while os.getpid() == first and len(list(pathlib.Path().glob("*.pid"))) < 2:
            time.sleep(0.02)
        time.sleep(seconds)
        return job()
    return run

def note_processes(seconds=0):
    share = batches.on_all_cores
    batches.on_all_cores = lambda jobs, *rest: share(
        [noting(job, os.getpid(), seconds) for job in jobs], *rest
    )
"""
# Only so that a broken run ends.
PATIENCE = 120


def start(folder, program):
    (folder / "script.py").write_text(START + textwrap.dedent(program))
    environment = os.environ | {"LOKY_MAX_CPU_COUNT": "2"}
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def printed(folder, program):
    with start(folder, program) as script:
        try:
            return script.communicate(timeout=PATIENCE)[0].splitlines()
        finally:
            script.kill()


def test_a_script_without_a_main_guard_shares_its_windows_and_gets_the_same(tmp_path):
    program = """
        print("started")
        alone = rolling_covariance(samples, n_jobs=1, **options).covariance
        print(len(multiprocessing.active_children()))
        note_processes()
        shared = rolling_covariance(samples, n_jobs=2, **options).covariance
        print(len(list(pathlib.Path().glob("*.pid"))), float(abs(shared - alone).max()) < 1e-6)
        samples[135, 1] = np.inf
        try:
            rolling_covariance(samples, n_jobs=2, **options)
        except ValueError as error:
            print(error)
    """
    *lines, error = printed(tmp_path, program)
    assert lines == ["started", "0", "2 True"]
    assert "window ending at sample=135" in error and "infinite" in error


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.skipif(os.name != "posix" or loky.cpu_count() < 2, reason="needs signals and 2 cores")
def test_workers_end_with_a_script_that_is_terminated(tmp_path):
    program = "note_processes(seconds=3600); rolling_covariance(samples, **options)"
    with start(tmp_path, program) as script:
        family = [psutil.Process(script.pid)]
        try:
            assert wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
            family += family[0].children(recursive=True)
            script.send_signal(signal.SIGTERM)
            assert wait_until(lambda: not any(map(is_running, family)))
        finally:
            for process in filter(is_running, family):
                process.kill()


def test_a_worker_of_the_users_own_pool_starts_no_processes(tmp_path):
    program = """
        def work(**more):
            from covrobust.running import batches
            batches._FEWEST_WINDOWS_TO_SHARE = 1
            rolling_covariance(samples[:80], **options, **more)
            return len(multiprocessing.active_children())

        if __name__ == "__main__":
            import concurrent.futures, joblib
            with concurrent.futures.ProcessPoolExecutor(1) as pool:
                print(pool.submit(work).result(), flush=True)
                print(pool.submit(work, n_jobs=2).result())
            print(*joblib.Parallel(2)([joblib.delayed(work)()]))
    """
    assert printed(tmp_path, program) == ["0", "0", "0"]


@pytest.mark.parametrize(
    ("n_jobs", "windows", "processes"),
    [
        (None, 20, None),
        (None, 300, 8),
        (1, 300, None),
        (3, 20, 3),
        (-1, 20, 12),
        (-2, 20, 11),
        (-20, 20, None),
    ],
)
def test_n_jobs_counts_as_in_joblib(monkeypatch, n_jobs, windows, processes):
    asked = []

    def in_turn(jobs, count):
        asked.append(count)
        return (job() for job in jobs)

    monkeypatch.setattr(loky, "cpu_count", lambda: 12)
    monkeypatch.setattr(batches, "on_all_cores", in_turn)
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)
    result = rolling_covariance(np.ones((windows + 4, 2)), window=5, n_jobs=n_jobs)
    assert result.rank.size == windows and asked == ([processes] if processes else [])


@pytest.mark.parametrize(("n_jobs", "processes"), [(None, 1), (3, 3)])
def test_a_worker_that_is_a_thread_starts_processes_only_if_asked(monkeypatch, n_jobs, processes):
    monkeypatch.setattr(loky, "cpu_count", lambda: 12)
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)
    assert dask.delayed(cores.count_processes)(n_jobs).compute(scheduler="threads") == processes


@pytest.mark.parametrize("n_jobs", [0, 1.5, True, "all"])
def test_a_bad_n_jobs_is_named(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be a number of processes"):
        rolling_covariance(np.ones((9, 2)), window=5, n_jobs=n_jobs)


def test_where_no_process_can_start_this_one_does_the_work(monkeypatch):
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise PermissionError

    cores._pool.cache_clear()
    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    assert list(cores.on_all_cores([lambda: 1, lambda: 2], 3)) == [1, 2]
    assert attempts == [(2,)]
