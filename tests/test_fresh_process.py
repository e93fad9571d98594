"""Each extra's main path in a new interpreter, where no other test's imports can help or hide."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

START = """
from covrobust import estimate_covariance, load, simulate
data = simulate.scenario(60, 5, fraction=0.05)["data"]
"""
PROGRAMS = {
    "core": """
        import sys
        import covrobust
        assert isinstance(estimate_covariance(data).plot, covrobust.plot.Plots)
        assert covrobust.result.load and covrobust.diagnostics.Diagnostics
        assert estimate_covariance(data).is_outlier.sum() == 3
        assert not {"matplotlib", "netCDF4", "zarr", "sklearn", "cvxpy"} & set(sys.modules)
        assert estimate_covariance(data[:6, :2], solver="cvxpy").diagnostics.converged
    """,
    "plot": "assert estimate_covariance(data).plot.spectrum().has_data()",
    "netcdf": """
        import xarray as xr
        estimate_covariance(data).save("result.nc")
        assert load("result.nc").is_outlier.sum() == 3
        data[:30].to_netcdf("part1.nc"), data[30:].to_netcdf("part2.nc")
        assert estimate_covariance(xr.open_mfdataset("part?.nc")["data"]).is_outlier.sum() == 3
    """,
    "zarr": """
        import xarray as xr
        estimate_covariance(data).save("result.zarr")
        assert load("result.zarr").is_outlier.sum() == 3
        data.to_dataset().to_zarr("data.zarr", zarr_format=2)
        assert estimate_covariance(xr.open_zarr("data.zarr")["data"]).is_outlier.sum() == 3
    """,
    "dask": """
        import warnings
        assert estimate_covariance(data.chunk()).is_outlier.sum() == 3
        assert data.chunk().compute().equals(data)
        import dask.distributed
        assert dask.config.get("distributed.admin.large-graph-warning-threshold") == "10MB"
        assert "large graph" not in str(warnings.filters)
    """,
    "sklearn": """
        from covrobust.sklearn import RobustCovariance
        assert RobustCovariance().fit(data.values).support_.sum() == 57
    """,
    "skfolio": """
        from covrobust.skfolio import RobustCovariance
        from skfolio.optimization import MeanRisk
        from skfolio.prior import EmpiricalPrior
        model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=RobustCovariance()))
        assert abs(model.fit(data.values / 100).weights_.sum() - 1) < 1e-6
    """,
}


def run(code, folder):
    """What the code prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.fixture(autouse=True)
def _no_window(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("extra", PROGRAMS)
def test_an_extra_works_by_itself(tmp_path, extra):
    run(START + textwrap.dedent(PROGRAMS[extra]), tmp_path)


def test_the_readmes_example_runs_on_a_chunked_array(tmp_path):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    code, shown = (
        re.search(f"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("python", "text")
    )
    chunked = code.replace("estimate_covariance(data", "estimate_covariance(data.chunk()")
    assert chunked != code
    assert run(chunked, tmp_path) == shown


def test_threads_save_and_load_while_another_reads_with_xarray(tmp_path):
    program = """
        import threading
        from concurrent.futures import ThreadPoolExecutor
        import xarray as xr

        result, finished = estimate_covariance(data), threading.Event()
        data.to_netcdf("data.nc")
        lazy = xr.open_dataarray("data.nc", cache=False)

        def read():
            while not finished.wait(0.001):
                assert (lazy.values == data.values).all()

        def save_and_load(k):
            path = [f"{k}.nc", f"{k}.nc", "shared.nc", "shared.zarr"][k % 4]
            result.save(path)
            return load(path).covariance.equals(result.covariance)

        with ThreadPoolExecutor(5) as pool:
            reader = pool.submit(read)
            try:
                assert all(pool.map(save_and_load, range(16)))
            finally:
                finished.set()
            reader.result()
    """
    run(START + textwrap.dedent(program), tmp_path)


def test_a_file_that_xarray_holds_open_can_be_loaded_and_replaced(tmp_path):
    program = """
        import xarray as xr

        result = estimate_covariance(data.assign_coords(feature=list("abcde")))
        result.save("result.nc")
        with xr.open_dataset("result.nc") as held:
            for _ in range(3):
                assert load("result.nc").diagnostics.model == held.model.item()
            result.save("result.nc")
    """
    run(START + textwrap.dedent(program), tmp_path)


@pytest.fixture
def cold_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))


@pytest.mark.usefixtures("cold_cache")
def test_small_fits_do_not_import_numba(tmp_path):
    program = """
        import sys
        import numpy as np
        from covrobust import estimate_covariance

        rng = np.random.default_rng(0)
        for n, d in [(300, 20), (60, 100), (1500, 70)]:
            heavy = rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) + rng.normal(size=(n, d))
            heavy /= np.sqrt(rng.chisquare(3, size=(n, 1)))
            messy = np.where(rng.random((n, d)) < 0.01, 100.0, heavy)
            messy[rng.random((n, d)) < 0.1] = messy[: n // 10, 3:] = np.nan
            estimate_covariance(heavy, refit=False)
            estimate_covariance(heavy, model="heavy-tailed")
            result = estimate_covariance(messy)
            result.clean(messy), result.conditional(messy)
            assert "numba" not in sys.modules, (n, d)
    """
    run(textwrap.dedent(program), tmp_path)


@pytest.mark.usefixtures("cold_cache")
def test_a_compile_is_announced_once_and_only_where_it_is_wanted(tmp_path):
    program = """
        import contextlib, io, warnings
        from concurrent.futures import ThreadPoolExecutor
        import numba, numpy as np
        from covrobust.linalg import secular
        from covrobust.running.bars import show_progress

        def lines(function, *arguments):
            with contextlib.redirect_stderr(io.StringIO()) as stream, ThreadPoolExecutor() as pool:
                pool.submit(function, *arguments).result()
            return stream.getvalue().count("covrobust is compiling")

        warnings.simplefilter("error")
        others = lines(numba.njit(lambda: 1))
        with show_progress(False):
            quiet = lines(secular.shift_poles, np.ones(2), 0, np.ones(2))
        first = lines(secular.pole_sums, np.ones(2), np.ones(2), 0.0)
        print(others, quiet, first, lines(secular._bisect, 1.0, 2.0))
    """
    assert run(textwrap.dedent(program), tmp_path) == "0 0 1 0\n"
    assert run(textwrap.dedent(program), tmp_path) == "0 0 0 0\n"
