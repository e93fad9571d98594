"""Saves that run out of room or are killed, each in a process of its own."""

import os
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from covrobust import estimate_covariance, load
from covrobust.running import folders

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs limits, signals and file locks")

START = """
import os, pathlib, resource, signal, sys
import numpy as np, covrobust
result = covrobust.estimate_covariance(np.random.default_rng(1).normal(size=(50, 3)))
"""


def run(program, path):
    command = [sys.executable, "-c", START + textwrap.dedent(program), str(path)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240)


@pytest.fixture
def old(rng, path):
    (result := estimate_covariance(rng.normal(size=(20, 2)))).save(path)
    return result


def test_a_save_without_room_says_so_and_leaves_the_old_copy(old, path):
    program = """
        for size in (0, len(os.uname().nodename), 300, 2048):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
            try:
                result.save(sys.argv[1])
            except OSError as error:
                print(error)
    """
    done = run(program, path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(f"{path} was not saved") == done.stdout.count("may be full") == 4
    assert load(path).covariance.equals(old.covariance)
    assert list(path.parent.iterdir()) == [path]


def test_the_next_save_clears_up_after_a_killed_one_and_puts_the_old_copy_back(old, path):
    program = """
        replace = pathlib.Path.replace

        def die(source, target):
            if str(target) == sys.argv[1]:
                os.kill(os.getpid(), signal.SIGKILL)
            return replace(source, target)

        pathlib.Path.replace = die
        result.save(sys.argv[1])
    """
    assert run(program, path).returncode == -signal.SIGKILL
    assert len(list(path.parent.glob(".*"))) == 1 and path.exists() == (path.suffix == ".nc")
    estimate_covariance(np.arange(9.0) % 4).save(other := path.with_name("other.nc"))
    assert {*path.parent.iterdir()} == {path, other}
    assert load(path).covariance.equals(old.covariance)


def test_a_folder_in_use_or_of_the_users_own_is_left(tmp_path):
    (mine := tmp_path / "x-mine" / "work").mkdir(parents=True)
    with folders.temporary_folder(tmp_path, "x-") as busy:
        for folder in (busy, mine):
            os.utime(folder.parent, (0, 0))
        with folders.temporary_folder(tmp_path, "x-"):
            assert busy.is_dir() and mine.is_dir()


@pytest.mark.parametrize("is_old", [False, True])
def test_another_machines_folder_is_left_for_a_while(tmp_path, is_old):
    (theirs := tmp_path / "x-1").mkdir()
    (theirs / "covrobust.lock").write_text("another machine")
    if is_old:
        os.utime(theirs, (0, 0))
    with folders.temporary_folder(tmp_path, "x-"):
        assert theirs.exists() != is_old
