"""Timing R's rrcov, where `Rscript` and the package are installed."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

CALLS = {
    "covMcd": "robustbase::covMcd(x)",
    "CovOgk": "CovOgk(x)",
    "CovMrcd": "CovMrcd(x)",
    "PcaHubert": "PcaHubert(x, k = 5)",
}
# The fastest of several calls, timed inside R so that its start-up does not count.
SCRIPT = """
suppressMessages(library(rrcov))
x <- matrix(readBin("{path}", "double", {n} * {d}), {n}, {d}, byrow = TRUE)
times <- c()
while (length(times) < 7 && sum(times) < 3) times <- c(times, system.time({call})[["elapsed"]])
cat(min(times))
"""


@functools.cache
def version():
    """rrcov's version, or None."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("rrcov")))']
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def best_seconds(name, data):
    """At the better of one BLAS thread and all of them."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        data.tofile(path)
        script = SCRIPT.format(path=path.as_posix(), n=len(data), d=data.shape[1], call=CALLS[name])
        for threads in sorted({1, os.cpu_count()}):
            limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
            output = subprocess.check_output(["Rscript", "-e", script], env=os.environ | limits)
            times.append(float(output))
    return min(times)
