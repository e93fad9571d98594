"""The first fit after installing, against the same fit in a later process."""

import os
import subprocess
import sys
import tempfile

from common import duration, print_machine, print_table

# The time counts the import of covrobust, and all that the call imports or compiles.
PROGRAM = """
import time
import numpy as np

rng = np.random.default_rng(0)
data = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 20)) + rng.normal(size=(300, 20))
data /= np.sqrt(rng.chisquare(3, size=(300, 1)) / 3)
began = time.perf_counter()
import covrobust
covrobust.estimate_covariance(data)
print(time.perf_counter() - began)
"""


def first_and_later_seconds():
    """For 300 × 20 with heavy tails: a process with an empty numba cache, and the next one."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-W", "ignore", "-c", PROGRAM]
        settings = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, later = (float(subprocess.check_output(command, env=settings)) for _ in range(2))
    return first, later


if __name__ == "__main__":
    print_machine("numpy", "numba")
    first, later = first_and_later_seconds()
    row = duration(first), duration(later), f"{first / later:.2f}×"
    print_table("300 × 20 with heavy tails", ["first process", "later process", "ratio"], [row])
