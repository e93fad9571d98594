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

MONTHS, LATITUDES, LONGITUDES = 260, 1000, 2000
BAD_MONTHS = [17, 100, 201]


def write_field(path):
    rng, chunks = da.random.default_rng(0), (MONTHS, 5, LONGITUDES)
    amplitudes = np.random.default_rng(1).standard_normal((MONTHS, 5))
    patterns = rng.standard_normal((5, LATITUDES, LONGITUDES), chunks=(5, *chunks[1:]))
    noise = rng.standard_normal((MONTHS, LATITUDES, LONGITUDES), chunks=chunks)
    sizes = np.where(np.isin(np.arange(MONTHS), BAD_MONTHS), 10.0, 1.0)[:, None, None]
    values = da.tensordot(amplitudes, patterns, 1) + sizes * noise
    field = xr.Dataset({"field": (("time", "lat", "lon"), values)})
    field.to_zarr(path, zarr_format=2, encoding={"field": {"compressors": None}})


def peak_memory():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def fit(client, field, kill_after=None):
    """The result, the seconds it took, and how many workers were replaced."""
    before = set(client.run(os.getpid).values())
    killer = threading.Timer(kill_after or 0, os.kill, (min(before), signal.SIGKILL))
    if kill_after:
        killer.start()
    began = time.perf_counter()
    result = estimate_covariance(field)
    elapsed = time.perf_counter() - began
    killer.cancel()
    return result, elapsed, len(before - set(client.run(os.getpid).values()))


def rows(client, field):
    calm = fit(client, field)
    memory = max(client.run(peak_memory).values())
    for label, (result, elapsed, lost) in (
        ("calm", calm),
        ("one killed", fit(client, field, calm[1] / 2)),
    ):
        names = ("eigenvalues", "components", "residual_variance", "variance")
        pairs = [(getattr(result, name), getattr(calm[0], name)) for name in names]
        change = max(float(abs(a - b).max() / abs(b).max()) for a, b in pairs)
        flagged = np.flatnonzero(result.is_outlier).tolist()
        if change > 1e-9 or flagged != BAD_MONTHS or lost != (label != "calm"):
            raise SystemExit(f"{label}: change {change}, flagged {flagged}, workers lost {lost}")
        yield label, duration(elapsed), lost, result.rank, f"{change:.0e}"
    print(
        f"\nPeak memory: {memory / 1e9:.2f} GB on a worker, "
        f"{peak_memory() / 1e9:.2f} GB on the client."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, help="where to write the field for the time being")
    print_machine("numpy", "dask", "zarr")
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    with (
        tempfile.TemporaryDirectory(dir=parser.parse_args().scratch) as scratch,
        LocalCluster(
            dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        write_field(Path(scratch, "field.zarr"))
        field = xr.open_zarr(Path(scratch, "field.zarr")).field
        header = ["run", "time", "workers lost", "rank", "largest relative change"]
        print_table(
            f"{dict(field.sizes)}, {field.nbytes / 1e9:.2f} GB", header, rows(client, field)
        )
