"""The default call on every real field, beside a thin SVD and beside version 0.2.0."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import catalogue
import numpy as np
from common import duration, geometric_mean, print_table, run_sections, seconds

from covrobust import estimate_covariance

RELEASE_0_2 = "36db81a"
# A process that has the other version on its path times each field that it is sent.
TIMER = """
import pickle, sys
from common import prepare_process, seconds
from covrobust import estimate_covariance
prepare_process()
while sys.stdin.buffer.peek(1):
    field = pickle.load(sys.stdin.buffer)
    estimate_covariance(field)
    print(seconds(lambda: estimate_covariance(field), budget=1.5), flush=True)
"""


def start_earlier_version(folder):
    """Its source comes from the clone's history."""
    here = Path(__file__).parent
    archive = subprocess.check_output(["git", "archive", RELEASE_0_2, "src"], cwd=here.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    path = {"PYTHONPATH": os.pathsep.join([str(Path(folder, "src")), str(here)])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", TIMER], env=os.environ | path, **pipes)


def svd_seconds(field):
    """Of the features that have values, in whichever orientation is faster."""
    rows = field.values.reshape(len(field), -1)
    rows = np.nan_to_num(rows[:, ~np.isnan(rows).all(axis=0)])
    times = (seconds(lambda x=x: np.linalg.svd(x, full_matrices=False)) for x in (rows, rows.T))
    return min(times), rows.shape


def field_rows(folder):
    ratios = []
    with tempfile.TemporaryDirectory() as source, start_earlier_version(source) as earlier:
        for name, load in catalogue.fields(folder).items():
            field = load()
            model = estimate_covariance(field).diagnostics.residual_model
            own = seconds(lambda field=field: estimate_covariance(field), budget=1.5)
            pickle.dump(field, earlier.stdin)
            earlier.stdin.flush()
            before, (svd, (n, d)) = float(earlier.stdout.readline()), svd_seconds(field)
            ratios.append([own / svd, before / svd])
            yield name, f"{n:,} × {d:,}", model, duration(own), *(f"{x:.0f}×" for x in ratios[-1])
    yield "geometric mean", "", "", "", *(f"{x:.0f}×" for x in geometric_mean(ratios))


def real_fields(folder):
    header = ["data", "n × d", "model", "covrobust", "over a thin SVD", "0.2.0 over it"]
    print_table("Real fields, on one thread", header, field_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [real_fields])
