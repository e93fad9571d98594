"""Whatever happens to numba's cache, a kernel gives the result of its present source."""

import errno
import runpy
import shutil

import numba
import pytest
from numba.core.caching import IndexDataCacheFile


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def adding(number, cache):
    """A new kernel, as in a new process. Its file changes only with the number."""
    file = cache.with_name("module.py")
    text = f"from covrobust.linalg.jit import kernel\n@kernel()\ndef add(x): return x + {number}\n"
    if not file.exists() or file.read_text() != text:
        file.write_text(text)
    return runpy.run_path(str(file), run_name="__main__")["add"]


def test_a_cache_that_vanishes_is_done_without(cache):
    add = adding(1, cache)
    shutil.rmtree(cache)
    cache.touch()
    assert add(1) == 2


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_made_again(cache, pattern):
    adding(1, cache)(1)
    (file,) = cache.rglob(pattern)
    file.write_bytes(file.read_bytes()[:20])
    kernels = [adding(1, cache) for _ in range(3)]
    assert [add(1) for add in kernels] == [2, 2, 2]
    assert kernels[-1].stats.cache_hits


def test_a_cache_that_fills_up_does_not_bring_back_older_code(cache, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert adding(1, cache)(1) == 2
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", fail)
    assert [adding(100, cache)(1) for _ in range(2)] == [101, 101]
