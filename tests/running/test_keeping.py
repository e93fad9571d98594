import os
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster, futures_of

from covrobust import estimate_covariance
from covrobust.running import chunked, keeping, scratch
from covrobust.running.chunked import dask_blocks

VALUES = np.random.default_rng(0).normal(size=(30, 200))
CLUSTER = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "protocol": "tcp",
    "memory_limit": "4GB",
    "threads_per_worker": 1,
    "processes": False,
}


class Counted:
    """A dask array that notes each chunk that is read, from any process."""

    def __init__(self, log, values=VALUES, chunks=(30, 50)):
        def note(chunk):
            with open(log, "ab") as stream:
                stream.write(b".")
            return chunk

        self.log = log
        self.array = da.from_array(values, chunks).map_blocks(note, meta=np.empty((0, 0)))

    @property
    def reads(self):
        return self.log.stat().st_size / self.array.npartitions


@pytest.fixture
def source(tmp_path):
    return Counted(tmp_path / "log")


@pytest.fixture(autouse=True)
def folder(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, **CLUSTER) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def three_passes(blocks):
    np.testing.assert_array_equal(blocks.load(), VALUES)
    np.testing.assert_array_equal(blocks.transform(np.negative).take(np.arange(3)), -VALUES[:3])
    assert blocks.reduce(np.max, max) == VALUES.max()


@pytest.mark.parametrize(
    ("shape", "chunks", "masked"),
    [((40, 400), (10, 400), 0), ((10_500, 3), (4000, 2), 0), ((40, 200), (40, 50), 190)],
    ids=["wide", "tall", "tall once masked"],
)
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_a_fit_reads_its_source_once(tmp_path, folder, rng, shape, chunks, masked):
    values = rng.normal(size=shape)
    values[rng.random(shape) < 0.02] = values[:, :masked] = np.nan
    source = Counted(tmp_path / "log", values, chunks)
    dates = xr.date_range("1990", periods=shape[0], freq="MS" if shape[0] < 100 else "D")
    result = estimate_covariance(xr.DataArray(source.array, {"time": dates}, ("time", "cell")))
    assert source.reads == 1
    assert not os.listdir(folder)
    np.testing.assert_allclose(result.variance, estimate_covariance(values).variance, 1e-6)


def test_other_processes_share_the_files(source):
    import loky

    with (
        loky.ProcessPoolExecutor(1) as pool,
        dask.config.set(scheduler="processes", pool=pool),
        dask_blocks(source.array) as blocks,
    ):
        three_passes(blocks)
    assert source.reads == 1


@pytest.mark.parametrize("shared", [True, False])
def test_a_cluster_keeps_the_blocks_itself_if_its_workers_lack_the_folder(
    client, source, folder, monkeypatch, shared
):
    assert not keeping._all_see(client, folder / "elsewhere")
    if not shared:
        monkeypatch.setattr(keeping, "_all_see", lambda *_: False)
    with dask.config.set(scheduler=client), dask_blocks(source.array) as blocks:
        blocks.load()
        assert len(list(folder.rglob("*.npy"))) == (4 if shared else 0)
        three_passes(blocks)
    assert source.reads == 1


def test_kept_blocks_stay_on_a_cluster_whose_client_is_not_the_default(client):
    pieces = [dask.delayed(np.negative)(row) for row in VALUES[:3]]
    with dask.config.set(scheduler=client):
        kept = keeping.Keeper(None).blocks(lambda: pieces, VALUES[:3].nbytes)
    assert [len(futures_of(block)) for block in kept] == [1, 1, 1]
    np.testing.assert_array_equal(client.compute(kept, sync=True), -VALUES[:3])


def test_a_cluster_that_starts_its_workers_on_demand_reads_once(source, monkeypatch):
    def sees_nothing(client, folder):
        return all_see(client, folder / "elsewhere")

    all_see = keeping._all_see
    monkeypatch.setattr(keeping, "_all_see", sees_nothing)
    monkeypatch.setattr(keeping, "write_block", lambda *_: False)
    with LocalCluster(n_workers=0, **CLUSTER) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10**6)
        with dask_blocks(source.array) as blocks:
            three_passes(blocks)
    assert source.reads == 1


def test_a_cluster_keeps_the_blocks_that_could_not_be_written(client, source, monkeypatch):
    monkeypatch.setattr(keeping, "write_block", lambda *_: False)
    with dask.config.set(scheduler=client), dask_blocks(source.array) as blocks:
        three_passes(blocks)
    assert source.reads == 2


@pytest.mark.parametrize(("place", "reads"), [("here", 3), ("cluster", 1), ("small cluster", 3)])
def test_the_copy_on_disk_can_be_switched_off(client, source, folder, monkeypatch, place, reads):
    if place == "small cluster":
        monkeypatch.setattr(keeping, "_SHARE_OF_WORKER", 0.0)
    settings = {"covrobust.disk-copy": False, "scheduler": "sync" if place == "here" else client}
    with dask.config.set(settings), dask_blocks(source.array) as blocks:
        three_passes(blocks)
        assert not os.listdir(folder)
    assert source.reads == reads


def test_a_switch_that_is_no_flag_is_refused(source):
    with (
        dask.config.set({"covrobust.disk-copy": "no"}),
        pytest.raises(ValueError, match="disk-copy must be True or False"),
    ):
        estimate_covariance(source.array)


def test_a_cluster_without_room_reads_again(client, source, monkeypatch):
    monkeypatch.setattr(scratch, "_SHARE_OF_DISK", 0.0)
    monkeypatch.setattr(keeping, "_SHARE_OF_WORKER", 0.0)
    with dask.config.set(scheduler=client), dask_blocks(source.array) as blocks:
        three_passes(blocks)
    assert source.reads == 3


@pytest.mark.parametrize("cause", ["full", "in memory", "absent", "fills up"])
def test_without_a_disk_each_pass_reads_again(source, folder, monkeypatch, cause):
    def fail(*_):
        raise OSError("No space left on device")

    if cause == "full":
        usage = shutil.disk_usage(folder)._replace(free=VALUES.nbytes)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    elif cause == "in memory":
        monkeypatch.setattr(scratch, "_lies_in_memory", lambda _: True)
        monkeypatch.setattr(scratch, "_MOST_BYTES_IN_MEMORY", VALUES.nbytes - 1)
    elif cause == "absent":
        folder.rmdir()
    else:
        monkeypatch.setattr(np, "save", fail)
    with dask_blocks(source.array) as blocks:
        three_passes(blocks)
    assert source.reads == (4 if cause == "fills up" else 3)


@pytest.mark.parametrize("harm", [os.remove, lambda file: os.truncate(file, 200)])
def test_a_lost_file_costs_only_time(source, folder, harm):
    with dask_blocks(source.array) as blocks:
        turned = blocks.select(np.arange(200) < 10, 1).oriented()
        turned.load()
        for file in folder.rglob("*.npy"):
            harm(file)
        np.testing.assert_array_equal(turned.load(), VALUES[:, :10])
        three_passes(blocks)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_files_go_after_an_error(source, folder, error):
    with pytest.raises(error), dask_blocks(source.array) as blocks:
        blocks.load()
        assert len(list(folder.rglob("*.npy"))) == 4
        raise error
    assert not os.listdir(folder)


@pytest.mark.parametrize(("disk_speed", "calls"), [(np.inf, 4), (1e-9, 12)])
def test_a_transform_is_kept_if_the_disk_is_faster(source, monkeypatch, disk_speed, calls):
    monkeypatch.setattr(chunked, "_DISK_BYTES_PER_SECOND", disk_speed)
    monkeypatch.setattr(chunked.time, "thread_time", iter(range(10**6)).__next__)
    made = []

    def copy(block):
        made.append(None)
        return block.copy()

    with dask_blocks(source.array) as blocks:
        three_passes(blocks.transform(copy))
    assert len(made) == calls
