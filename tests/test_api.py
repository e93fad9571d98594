import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from covrobust import estimate_covariance

ADVICE = "ignore:.*(set aside|far out|rank 0|scales differ|may be real)"
problems = given(
    seed=st.integers(0, 2**32),
    n=st.integers(2, 70),
    d=st.integers(1, 30),
    model=st.sampled_from(["contamination", "heavy-tailed"]),
    refit=st.booleans(),
)


def draw(seed, n, d):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(n, d)) * rng.uniform(0.3, 3, size=d)
    samples[rng.random(n) < 0.08] *= 100
    return rng, samples


def assert_same(result, matrix, reference):
    assert np.abs(result - matrix).max() <= 1e-6 * np.abs(reference.covariance.values).max()


@pytest.mark.filterwarnings(ADVICE)
@settings(max_examples=150)
@problems
def test_defaults_respect_shifts_permutations_and_scale(seed, n, d, model, refit):
    rng, samples = draw(seed, n, d)
    rows, columns = rng.permutation(n), rng.permutation(d)
    unit = rng.choice([-1, 1]) * 10 ** rng.uniform(-30, 30)
    base = estimate_covariance(samples, model=model, refit=refit)
    moved = unit * (samples + 1e3 * rng.normal(size=d))[rows][:, columns]
    moved = xr.DataArray(moved, {"time": rows}, ("time", "feature"))
    other = estimate_covariance(moved, model=model, refit=refit)
    for name in ("low_rank", "covariance"):
        expected = getattr(base, name).values[np.ix_(columns, columns)]
        assert_same(getattr(other, name).values / unit**2, expected, base)
    np.testing.assert_array_equal(other.is_outlier, base.is_outlier[rows])
    assert np.linalg.eigvalsh(base.correlation)[0] > 0


@pytest.mark.filterwarnings(ADVICE)
@problems
def test_given_lambdas_respect_rotations(seed, n, d, model, refit):
    rng, samples = draw(seed, n, d)
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    options = {"lambda1": 0.5, "lambda2": 3.0, "model": model, "refit": False}
    base, turned = (estimate_covariance(x, **options) for x in (samples, samples @ rotation))
    assert_same(turned.low_rank.values, rotation.T @ base.low_rank.values @ rotation, base)


def test_the_callers_data_is_neither_changed_nor_shared(field):
    field[3, 1, 1] = np.nan
    before = field.copy(deep=True)
    field.values.flags.writeable = False
    result = estimate_covariance(field, weights="coslat", standardize=True)
    xr.testing.assert_identical(field, before)
    field.lat.attrs["units"] = "changed"
    assert result.location.lat.attrs["units"] == "degrees_north"


def test_a_lambda_can_be_a_reduced_dataarray(field):
    assert estimate_covariance(field, lambda1=0.01 * field.var()).lambda1 == 0.01 * field.var()


def test_threads_get_the_same_answers(rng):
    samples = [rng.standard_t(3, size=(300, 12)) for _ in range(8)]

    def fit(x):
        return estimate_covariance(x, lambda1=0.1, lambda2=0.05, refit=False).covariance

    with ThreadPoolExecutor(4) as pool:
        for x, found in zip(samples, pool.map(fit, samples), strict=True):
            assert oracle.distance(found, fit(x)) < 1e-12


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_bars_show_on_request(field, capsys, progress, shown):
    estimate_covariance(field, batch_dims="lon", progress=progress)
    assert ("estimating" in capsys.readouterr().err) == shown


def run_python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_importing_loads_nothing_heavy():
    heavy = "{'numba', 'cvxpy', 'matplotlib', 'sklearn', 'tqdm', 'scipy', 'dask'}"
    code = "import sys, xarray; old = set(sys.modules); import covrobust\n"
    assert run_python(code + f"print(sorted({heavy} & set(sys.modules) - old))") == "[]\n"


def test_kernels_compile_where_no_cache_can_be_written():
    code = """
import numba.core.caching, numpy, covrobust
numba.core.caching.CacheImpl._locator_classes = []
print(covrobust.rank_one_update([1.0, 4.0], numpy.eye(2), 2.0, [1.0, 1.0])[0].round(9))
"""
    assert run_python(code) == "[2. 7.]\n"


def test_a_missing_extra_says_what_to_install(field, monkeypatch, tmp_path):
    result = estimate_covariance(field)
    for module in ("matplotlib.pyplot", "zarr"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"covrobust\[plot\]"):
        result.plot.spectrum()
    with pytest.raises(ImportError, match=r"covrobust\[zarr\]"):
        result.save(tmp_path / "result.zarr")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda1": -1}, "lambda1 must be"),
        ({"lambda1": "auto"}, "lambda1 must be"),
        ({"lambda1": np.nan}, "lambda1 must be"),
        ({"lambda1": True}, "lambda1 must be"),
        ({"lambda2": 0}, "lambda2 must be"),
        ({"lambda2": "cv"}, "lambda2 must be"),
        ({"model": "heavy"}, "'heavy-tailed'"),
        ({"missing": "zero"}, "'impute'"),
        ({"refit": "yes"}, "refit must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"weights": "area"}, "coslat"),
        ({"dim": "tiem"}, r"'tiem'.*\['time', 'lat', 'lon'\]"),
        ({"batch_dims": "member"}, "batch_dims='member'"),
        ({"dim": "time", "batch_dims": "time"}, "twice"),
    ],
)
def test_bad_options_are_named(field, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_covariance(field, **options)
