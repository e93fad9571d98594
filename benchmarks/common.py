"""Timing and reporting for the benchmarks."""

import argparse
import importlib.metadata
import os
import platform
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits


def prepare_process(one_thread=True):
    warnings.simplefilter("ignore")  # the peers are talkative, and many outliers are the point
    if one_thread:
        threadpool_limits(1)


def seconds(function, budget=3.0, most=7):
    """The fastest of several calls, stopping early once `budget` seconds are spent."""
    times = []
    while len(times) < most and sum(times) < budget:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def best_seconds(function, **options):
    """`seconds` at the better of one BLAS thread and all of them."""
    times = []
    for threads in sorted({1, os.cpu_count()}):
        with threadpool_limits(threads):
            times.append(seconds(function, **options))
    return min(times)


def duration(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def print_table(title, header, rows):
    """Print Markdown, each row as soon as it is ready."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine(*packages):
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, {versions}"
    )


def geometric_mean(values, axis=0):
    return np.exp(np.mean(np.log(values), axis=axis))


def run_sections(description, sections, *packages, one_thread=True):
    """Run the functions that the command line names, or all. Each gets the folder of real data."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    arguments = parser.parse_args()
    prepare_process(one_thread)
    print_machine("numpy", *packages)
    for name in arguments.only:
        by_name[name](arguments.data)
