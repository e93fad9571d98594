import dask
import numpy as np
import oracle
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.distributed import Client, LocalCluster

from covrobust import estimate_covariance


def make(shape, gaps=False):
    rng, (n, d) = np.random.default_rng(0), shape
    values = rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) + rng.normal(size=shape)
    values[::20] += 30 * rng.normal(size=values[::20].shape)
    values[:, 1], values[:, 2] = np.nan, 4.0
    if gaps:
        values[rng.random(shape) < 0.05] = np.nan
    return xr.DataArray(values, dims=("time", "cell"))


def assert_same(result, expected):
    for name in ("eigenvalues", "residual_variance", "location", "outlier_score"):
        xr.testing.assert_allclose(getattr(result, name), getattr(expected, name), 1e-6, 1e-9)
    assert oracle.distance(result.components.fillna(0), expected.components.fillna(0)) < 1e-6


CASES = {
    "wide": ((60, 3000), {"cell": 700}, {}),
    "wide, chunked in time": ((60, 3000), {"time": 7}, {"standardize": True}),
    "wide with cv": ((60, 500), {"cell": 50, "time": 25}, {"lambda1": "cv"}),
    "tall": ((30_000, 10), {"time": 4000}, {}),
    "tall, sampled pairs": ((30_000, 10), {"time": 7001, "cell": 4}, {"refit": False}),
    "small": ((300, 10), {"time": 50}, {}),
}


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_cluster_gives_the_in_memory_result(client, case):
    shape, chunks, options = CASES[case]
    with dask.config.set(scheduler=client):
        result = estimate_covariance(make(shape).chunk(chunks), **options)
    assert_same(result, estimate_covariance(make(shape), **options))


def test_batches_run_as_tasks_on_a_cluster(client):
    data = xr.concat([make((60, 30)) * k for k in (1, 2, 3)], "member")
    with dask.config.set(scheduler=client):
        result = estimate_covariance(data.chunk(member=1), batch_dims="member")
    assert_same(result, estimate_covariance(data, batch_dims="member"))


@pytest.mark.parametrize(
    ("shape", "chunks"), [((60, 900), {"cell": 200}), ((12_000, 8), {"time": 2500})]
)
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_gaps_are_imputed_block_by_block(shape, chunks):
    data = make(shape, gaps=True)
    assert_same(estimate_covariance(data.chunk(chunks)), estimate_covariance(data))


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_mostly_masked_field_can_turn_out_tall():
    data = make((50, 400)).where(lambda x: x.cell % 40 == 0)
    assert_same(estimate_covariance(data.chunk(cell=30)), estimate_covariance(data))


@pytest.mark.parametrize(
    ("shape", "chunks"), [((80, 20_000), {"cell": 1000}), ((200_000, 10), {"time": 10_000})]
)
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_no_task_or_result_holds_the_whole_array(shape, chunks):
    data, sizes, gathered = make(shape), [0], [0]

    def scheduler(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        gathered.append(dask.sizeof.sizeof(results))
        return results

    def record(key, result, *_):
        sizes.append(getattr(result, "nbytes", 0))

    with dask.config.set(scheduler=scheduler), Callback(posttask=record):
        estimate_covariance(data.chunk(chunks))
    assert 0 < max(sizes) < data.nbytes / 4
    assert 0 < max(gathered) < data.nbytes / 2


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_sample_that_holds_only_constant_features_is_dropped():
    data = make((100, 6))
    data[[5, 60], 0] = data[[5, 60], 3:] = np.nan
    data[9] = np.nan
    assert_same(estimate_covariance(data.chunk(time=50)), estimate_covariance(data))
