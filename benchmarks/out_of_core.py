"""Fit a Zarr field of over 4 GB on two 1 GB workers, then again with one killed midway."""

import argparse
import logging
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import duration, print_machine, print_table
from dask.distributed import Client, LocalCluster

from covrobust import estimate_covariance

MONTHS, LONGITUDES = 260, 2000
BAD_MONTHS = [17, 100, 201]


def write_field(path, latitudes):
    rng, chunks = da.random.default_rng(0), (MONTHS, 5, LONGITUDES)
    amplitudes = np.random.default_rng(1).standard_normal((MONTHS, 5))
    patterns = rng.standard_normal((5, latitudes, LONGITUDES), chunks=(5, *chunks[1:]))
    noise = rng.standard_normal((MONTHS, latitudes, LONGITUDES), chunks=chunks)
    sizes = np.where(np.isin(np.arange(MONTHS), BAD_MONTHS), 10.0, 1.0)[:, None, None]
    values = da.tensordot(amplitudes, patterns, 1) + sizes * noise
    field = xr.Dataset({"field": (("time", "lat", "lon"), values)})
    field.to_zarr(path, zarr_format=2, encoding={"field": {"compressors": None}})


def note_read(chunk, log):
    with open(log, "ab") as stream:
        stream.write(b".")
    return chunk


def counting_reads(field, log):
    """The same field. Each chunk that is read adds a byte to `log`, which outlives any worker."""
    return field.copy(data=field.data.map_blocks(note_read, log, meta=field.data._meta))


def peak_memory():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def fit(client, field, log, kill_after=None):
    """The result, its seconds, how often it read the source, and how many workers were replaced."""
    log.write_bytes(b"")
    before = set(client.run(os.getpid).values())
    killer = threading.Timer(kill_after or 0, os.kill, (min(before), signal.SIGKILL))
    if kill_after:
        killer.start()
    began = time.perf_counter()
    result = estimate_covariance(counting_reads(field, log))
    elapsed = time.perf_counter() - began
    killer.cancel()
    reads = log.stat().st_size / field.data.npartitions
    client.wait_for_workers(len(before))
    return result, elapsed, reads, len(before - set(client.run(os.getpid).values()))


def rows(client, field, log, labels):
    calm = fit(client, field, log)
    memory = max(client.run(peak_memory).values())
    for label in labels:
        run = calm if label == "calm" else fit(client, field, log, calm[1] / 2)
        result, elapsed, reads, lost = run
        names = ("eigenvalues", "components", "residual_variance", "variance")
        pairs = [(getattr(result, name), getattr(calm[0], name)) for name in names]
        change = max(float(abs(a - b).max() / abs(b).max()) for a, b in pairs)
        flagged = np.flatnonzero(result.is_outlier).tolist()
        if change > 1e-9 or flagged != BAD_MONTHS or lost != (label != "calm"):
            raise SystemExit(f"{label}: change {change}, flagged {flagged}, workers lost {lost}")
        yield label, duration(elapsed), f"{reads:.2f}", lost, result.rank, f"{change:.0e}"
    print(
        f"\nPeak memory: {memory / 1e9:.2f} GB on a worker, "
        f"{peak_memory() / 1e9:.2f} GB on the client."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, help="where to write the field for the time being")
    parser.add_argument("--latitudes", type=int, default=1000, help="fewer make a smaller field")
    parser.add_argument("--calm", action="store_true", help="skip the run that loses a worker")
    arguments = parser.parse_args()
    labels = ["calm"] if arguments.calm else ["calm", "one killed"]
    print_machine("numpy", "dask", "zarr")
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    with (
        tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch,
        LocalCluster(
            dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        write_field(Path(scratch, "field.zarr"), arguments.latitudes)
        field = xr.open_zarr(Path(scratch, "field.zarr")).field
        header = ["run", "time", "reads", "workers lost", "rank", "largest relative change"]
        title = f"{dict(field.sizes)}, {field.nbytes / 1e9:.2f} GB"
        print_table(title, header, rows(client, field, Path(scratch, "reads"), labels))
