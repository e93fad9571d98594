import os
import subprocess
import sys

import numpy as np
import pytest

from covrobust import rolling_covariance
from covrobust.running import batches, cores

SCRIPT = """
import functools, os, time
from covrobust.running.cores import on_all_cores

def job(number):
    time.sleep(0.25)
    return number, os.getpid()

print("started")
numbers, processes = zip(*on_all_cores([functools.partial(job, k) for k in range(12)]))
print(numbers == tuple(range(12)), len(set(processes)))
"""


@pytest.mark.parametrize("most", [1, 2])
def test_a_script_without_a_main_guard_runs_once_and_uses_the_cores_allowed(tmp_path, most):
    import loky

    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"LOKY_MAX_CPU_COUNT": str(most)}
    output = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment)
    assert output.decode().split() == ["started", "True", str(min(most, loky.cpu_count()))]


def test_shared_windows_equal_those_of_one_process_and_name_their_errors(rng, monkeypatch):
    samples = rng.normal(size=(140, 3))
    options = {"window": 40, "model": "heavy-tailed"}
    alone = rolling_covariance(samples, **options).covariance
    monkeypatch.setattr(batches, "_FEWEST_WINDOWS_TO_SHARE", 1)
    np.testing.assert_allclose(rolling_covariance(samples, **options).covariance, alone, atol=1e-6)
    samples[135, 1] = np.inf
    with pytest.raises(ValueError, match=r"window ending at sample=135.*infinite"):
        rolling_covariance(samples, **options)


def test_where_no_process_can_start_this_one_does_the_work(monkeypatch):
    import loky

    def refuse(*_, **__):
        raise PermissionError

    cores._pool.cache_clear()
    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    assert list(cores.on_all_cores([lambda: 1, lambda: 2])) == [1, 2]
