import os
import platform
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr

from covrobust import _memory as memory
from covrobust import estimate_covariance, robust_climatology, robust_eofs, rolling_covariance
from covrobust.labelled.matching import alignment

CAPPED = """
import resource, dask.array, numpy as np, xarray as xr
from covrobust import *
wide = np.random.default_rng(0).normal(size=(1000, 20_000))
estimate_covariance(wide[:20, :5])
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30,) * 2)
lazy = xr.DataArray(dask.array.random.normal(size=(30_000, 30_000)), dims=("time", "x"))
for call in (
    lambda: estimate_covariance(lazy),
    lambda: rolling_covariance(wide, window=60, lambda1=0),
    lambda: rolling_covariance(wide.reshape(-1, 200), window="expanding"),
    lambda: estimate_covariance(wide[:20, :15_000]).covariance,
):
    try:
        call()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and an enforced ulimit")
def test_work_beyond_a_ulimit_is_refused_with_a_remedy():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True)
    fit, rolling, expanding, matrix = run.stdout.splitlines()
    assert "30,000 samples of 30,000 features" in fit and "coarsen" in fit
    assert "941 fits" in rolling and "larger step" in rolling
    assert "99,999 fits" in expanding
    assert "1.8 GB" in matrix and "covariance_with" in matrix


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
        ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
        ("5:pids:/\n4:cpu,memory:/job", "cpu,memory/job/memory.limit_in_bytes"),
        ("", "memory.max"),
    ],
)
def test_a_containers_limit_counts(monkeypatch, tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("5000000\n")
    (tmp_path / "cgroup").write_text(line)
    (tmp_path / "status").write_text("RssAnon:\t 1000 kB\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_PROCESS", tmp_path)
    assert memory.free_memory() == 5_000_000 - 1_024_000


def test_masked_features_do_not_count_against_a_fit(monkeypatch, rng):
    monkeypatch.setattr(memory, "free_memory", lambda: 50e6)
    samples = rng.normal(size=(1200, 1200))
    with pytest.raises(MemoryError, match="1,200 × 1,200 matrices"):
        estimate_covariance(samples)
    samples[:, 10:] = np.nan
    assert estimate_covariance(samples).diagnostics.n_features == 10


def peak_bytes(samples, **options):
    estimate_covariance(samples[:, :200], **options)  # so that imports do not count
    tracemalloc.start()
    try:
        estimate_covariance(samples, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("residual", [None, "local"])
def test_the_search_among_pairs_holds_no_matrix_of_all_pairs(rng, residual):
    samples = rng.normal(size=(40, 1)) + rng.normal(size=(40, 3000))
    samples[:, 1] = samples[:, 0] + 0.01 * samples[:, 1]
    assert peak_bytes(samples, residual=residual) < 0.75 * 8 * 3000**2


def test_the_check_knows_the_peak_of_few_samples_of_many_features(monkeypatch, rng):
    samples = rng.normal(size=(40, 1)) + rng.normal(size=(40, 1200))
    peak = peak_bytes(samples)
    monkeypatch.setattr(memory, "free_memory", lambda: 1.1 * peak)
    estimate_covariance(samples)
    monkeypatch.setattr(memory, "free_memory", lambda: 0.8 * peak)
    with pytest.raises(MemoryError, match="40 samples of 1,200 features"):
        estimate_covariance(samples)


def test_results_are_refused_only_if_their_rank_makes_them_too_large(monkeypatch, rng):
    monkeypatch.setattr(memory, "free_memory", lambda: 40e6)
    monkeypatch.setattr("covrobust.estimation.residual.MOST_FEATURES_FOR_PAIRS", 0)  # for speed
    samples = rng.normal(size=(70, 1)) * rng.normal(size=4000)
    assert rolling_covariance(samples, window=40, refit=False).rank.size == 31
    with pytest.raises(MemoryError, match="31 fits"):
        rolling_covariance(rng.normal(size=samples.shape), window=40, lambda1=0)


def test_new_data_is_refused_before_it_is_copied_unless_it_is_chunked(monkeypatch, field):
    eofs = robust_eofs(field, n_modes=2)
    fit, grid = eofs.estimate, {"lat": field.lat, "lon": field.lon}
    both = estimate_covariance(xr.Dataset({"a": field, "b": field.roll(time=1) + 1}))
    large = xr.DataArray(np.broadcast_to(280.0, (10**6, 4, 5)), grid, field.dims, "sst")
    monkeypatch.setattr(memory, "free_memory", lambda: 100e6)
    methods = [fit.clean, fit.conditional, eofs.project, fit.mahalanobis, fit.variance_of]
    calls = [(method, large) for method in (*methods, lambda x: robust_climatology(x, cycle=None))]
    for method, x in [
        *calls,
        (fit.clean, large.to_dataset()),
        (fit.conditional, large[:, :1, :1]),
        (fit.transform, large[:, ::-1]),
        (both.mahalanobis, xr.Dataset({"a": large, "b": large})),
    ]:
        tracemalloc.start()
        with pytest.raises(MemoryError, match=r"0.1 GB is free.*data.chunk\(\)"):
            method(x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100e6
        assert method(x.chunk()).chunks


def test_blocks_of_samples_give_what_all_at_once_do(monkeypatch, field, rng):
    members = xr.concat([field, 2 * field], "member")
    fit = estimate_covariance(members, batch_dims="member")
    gappy = members.where(rng.random(members.shape) > 0.1)
    expected = fit.clean(gappy), fit.conditional(gappy)
    monkeypatch.setattr(alignment, "_VALUES_AT_A_TIME", 1)
    monkeypatch.setattr(alignment, "_FEWEST_AT_A_TIME", 7)
    xr.testing.assert_allclose(fit.clean(gappy), expected[0])
    xr.testing.assert_allclose(fit.conditional(gappy), expected[1])


TEMPORARIES = """
import resource
import numpy as np
from covrobust._memory import _in_use, room_for_temporaries

def pages_fetched():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

plain, held = pages_fetched(), _in_use("RssAnon")
with room_for_temporaries(2**26):
    assert pages_fetched() < plain / 10
    assert np.ones(2**22).all()
    result = np.ones(10_000)
assert _in_use("RssAnon") - held < 2**22
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators lack the setting")
def test_under_the_setting_of_dasks_workers_temporaries_reuse_memory_and_give_it_back():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    subprocess.run([sys.executable, "-c", TEMPORARIES], env=environment, check=True)
