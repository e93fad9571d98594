"""A backtest's peak memory in bytes and its CPU seconds, in a process that imports no peer."""

import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from covrobust import forecast_covariance


def market(n, d):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(10, d)) * 0.3 + np.eye(10, 1)
    return (rng.normal(size=(n, 10)) @ loadings + rng.normal(size=(n, d))) * rng.uniform(0.5, 2, d)


if __name__ == "__main__":
    threadpool_limits(1)
    forecast_covariance(market(5000, 500)).backtest(np.ones(500))
    # Unlike getrusage, this omits the parent's peak.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(1024 * int(peak), time.process_time())
