"""Running one fit for each batch member and window: in turn, or as dask tasks."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._progress import steps
from .._support import Array, CovrobustWarning, slices
from ..estimation.fit import fit_matrix
from ..estimation.places import Places
from ..estimation.prepare.refusals import TooLittleData
from ..estimation.report import Fit, blank_fields
from ..estimation.settings import Settings
from ..labelled.layout import Layout
from ..labelled.reading.places import feature_places
from ..labelled.reading.sample_weights import Weighting, member_weightings
from ..linalg.blocks import Blocks, MemoryBlocks
from ..linalg.routes import working_on
from ..solvers.registry import is_built_in
from .chunked import dask_blocks, is_chunked
from .cores import count_processes, on_all_cores
from .interrupt import interruptibly
from .memory import check_fit_size, check_results_size
from .seasonality import add_seasons_hint
from .tasks import compute, task

_WINDOWS_PER_TASK = 16
_TASKS_PER_ROUND = 256
# A larger member is streamed by itself instead of being handed to one task.
_MOST_BYTES_PER_TASK = 2**26
# Fewer windows are done before another process has started, and larger ones use BLAS's threads.
_FEWEST_WINDOWS_TO_SHARE, _MOST_CELLS_TO_SHARE = 300, 25_000
# From this many samples and features on, a single factorisation takes about a second.
_LONG_LAPACK_CALLS = 1500


@dataclass(frozen=True)
class _Names:
    layout: Layout
    first_row: int

    def sample(self, row: int) -> str:
        return self.layout.describe(self.layout.sample, self.first_row + row)

    def feature(self, column: int) -> str:
        return self.layout.describe(self.layout.feature, column)


@dataclass(frozen=True)
class _Job:
    """Consecutive windows of one member. Each warms up the next."""

    member: int
    windows: Sequence[slice]

    @property
    def rows(self) -> slice:
        return slice(self.windows[0].start, self.windows[-1].stop)


def fit_members(
    array: xr.DataArray,
    layout: Layout,
    weights: Array,
    settings: Settings,
    windows: Sequence[slice] | None = None,
    sample_weight: Any = None,
    trusted: Any = None,
    n_jobs: int | None = None,
) -> list[Fit]:
    """One fit for each member, or for each member's windows of rows, in C order."""
    values = array.transpose(*layout.batch, *layout.sample, ...).data
    shape = (layout.count(layout.sample), layout.count(layout.feature))
    if layout.count(layout.batch) == 0:
        raise ValueError(
            f"batch_dims={layout.batch} has no members, so there is nothing to estimate."
        )
    chunked = is_chunked(values)
    spans = windows or [slice(0, shape[0])]
    count = layout.count(layout.batch) * len(spans)
    shared = bool(windows) and not chunked and _may_share(spans, count, shape[1], settings, n_jobs)
    processes = count_processes(n_jobs) if shared else 1
    run = _WINDOWS_PER_TASK if chunked or processes > 1 else len(spans)
    jobs = [
        _Job(member, spans[start : start + run])
        for member in range(layout.count(layout.batch))
        for start in range(0, len(spans), run)
    ]
    last_stop = windows[-1].stop if windows else None
    fit_job = functools.partial(_fit_job, layout, feature_places(layout), settings, last_stop)
    weightings = member_weightings(layout, sample_weight, settings.halflife, trusted)

    def fitter(job: _Job) -> Callable[..., list[Fit]]:
        return functools.partial(fit_job, job, weightings[job.member][job.rows])

    def arguments(job: _Job) -> tuple[Any, Array]:
        member = values[np.unravel_index(job.member, layout.shape(layout.batch))]
        return member.reshape(shape)[job.rows], weights[job.member]

    largest = _Job(0, [max(reversed(spans), key=_length)])
    n, d = _length(largest.rows), shape[1]
    check_fit_size(n, d, chunked, lambda: arguments(largest)[0])
    check_results_size(count, n, d, lambda: fitter(largest)(*arguments(largest))[0].fields)
    size = 8 * d * max(_length(job.rows) for job in jobs)
    if chunked and (layout.batch or windows) and size <= _MOST_BYTES_PER_TASK:
        tasks = [task(fitter(job), *arguments(job)) for job in jobs]
        rounds = steps(list(slices(len(tasks), _TASKS_PER_ROUND)), "estimating")
        return [fit for some in rounds for fits in compute(tasks[some]) for fit in fits]
    if processes > 1:
        work = [functools.partial(fitter(job), *arguments(job)) for job in jobs]
        done = on_all_cores(work, processes)
        with contextlib.closing(done):
            return [fit for _ in steps(jobs, "windows") for fit in next(done)]
    shown = steps(jobs, "estimating") if len(jobs) > 1 else jobs
    return [fit for job in shown for fit in fitter(job)(*arguments(job))]


def _may_share(
    windows: Sequence[slice], count: int, d: int, settings: Settings, n_jobs: int | None
) -> bool:
    """A solver of the user's own stays in this process, with whatever state it has."""
    small = d * max(map(_length, windows)) <= _MOST_CELLS_TO_SHARE
    wanted = n_jobs is not None or (small and count >= _FEWEST_WINDOWS_TO_SHARE)
    return wanted and is_built_in(settings.solver)


def _length(rows: slice) -> int:
    return int(rows.stop - rows.start)


def _blocks(matrix: Any) -> contextlib.AbstractContextManager[Blocks]:
    if is_chunked(matrix):
        return dask_blocks(matrix)
    return contextlib.nullcontext(MemoryBlocks(np.asarray(matrix)))


def _fit_job(
    layout: Layout,
    features: Places | None,
    settings: Settings,
    last_stop: int | None,
    job: _Job,
    weighting: Weighting,
    matrix: Any,
    weights: Array,
) -> list[Fit]:
    """`last_stop` is where the member's last window ends, or None if it has no windows."""
    fits, start = [], None
    for window in steps(job.windows, "windows") if last_stop else job.windows:
        own = slice(window.start - job.rows.start, window.stop - job.rows.start)
        rows = matrix[own]
        samples, names = weighting[own].samples(), _Names(layout, window.start)
        try:
            with working_on(rows.size), _blocks(rows) as data:
                work = functools.partial(
                    fit_matrix, data, samples, weights, features, settings, names, start
                )
                fit = interruptibly(work) if min(data.shape) > _LONG_LAPACK_CALLS else work()
                # The summary of windows speaks for the last, so the others are spared the work.
                if last_stop in (None, window.stop):
                    add_seasons_hint(fit.fields, data, layout, window)
        except ValueError as error:
            places = [layout.describe(layout.batch, job.member)] if layout.batch else []
            if last_stop:
                last = layout.describe(layout.sample, window.stop - 1)
                places.append(f"the window ending at {last}")
            if not places:
                raise
            message = f"For {', '.join(places)}: {error}"
            if not isinstance(error, TooLittleData):
                raise ValueError(message) from error
            if settings.min_periods is None:
                remedy = "To get NaN there and go on with the rest, pass min_periods=."
                raise TooLittleData(f"{message} {remedy}") from error
            note = CovrobustWarning(f"There is too little data, so the estimate is NaN. {error}")
            fit = Fit(blank_fields(rows.shape[0], weights, settings), [note])
        start = fit.warm_start
        fits.append(replace(fit, warm_start=None))
    return fits
