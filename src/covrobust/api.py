"""`estimate_covariance` and `rolling_covariance`: labels off, fit, labels on."""

import datetime
import functools
import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from ._support import CovrobustWarning, warn_caller
from .estimation.report import Fit
from .estimation.settings import OPTION_NAMES, Settings, make_settings
from .labelled.layout import Layout
from .labelled.reading.inputs import Dims, as_names, read_input, skipped_note
from .labelled.reading.places import doubts_about_places
from .labelled.reading.quantities import doubts_about_bearings
from .labelled.reading.weights import feature_weights
from .labelled.time.order import doubts_about_order
from .labelled.time.windows import doubts_about_periods, find_windows, padded, rolled_layout
from .result import CovarianceEstimate
from .results.schema import Record
from .running.bars import show_progress
from .running.batches import fit_members
from .running.cores import check_n_jobs
from .running.memory import check_stacked_size
from .solvers.protocol import Solver

_MOST_WARNINGS = 5
_MOST_RUNS = 10


def estimate_covariance(
    data: Any,
    dim: str | Iterable[str] | None = None,
    *,
    model: Literal["contamination", "heavy-tailed"] = "contamination",
    lambda1: float | Literal["cv"] | None = None,
    lambda2: float | None = None,
    solver: str | Solver = "auto",
    refit: bool | None = None,
    residual: Literal["local", "shrunk", "diagonal"] | None = None,
    cells: bool | None = None,
    trusted: Any = None,
    standardize: bool = False,
    weights: Any = None,
    missing: Literal["impute", "drop", "raise"] = "impute",
    min_periods: int | None = None,
    sample_weight: Any = None,
    halflife: float | str | datetime.timedelta | None = None,
    batch_dims: str | Iterable[str] = (),
    seed: int = 0,
    progress: bool | None = None,
) -> CovarianceEstimate:
    """Estimate a covariance that withstands bad records, heavy tails and few samples.

    ``estimate_covariance(data, lambda1=a, lambda2=b, refit=False).low_rank`` is the estimator Ŝ of
    Minsker and Wang, *Robust Estimation of Covariance Matrices: Adversarial Contamination and
    Beyond*. The refit, the masking of wild values and the residual that makes `covariance`
    invertible are additions.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame or 2-D array
        Every dim that is not a sample or batch dim is a feature dim. A Dataset's variables are
        stacked as features. Features that are all NaN come back as NaN, and samples that are all
        NaN are dropped. A chunked array is processed by dask. A DataFrame may be of pandas, polars
        or pyarrow, and a Series indexed by (date, asset) is unstacked.
    dim : str or sequence of str, optional
        The sample dims. By default "time", else the one dim that holds dates; for a DataFrame or
        an array, the rows.
    model : {"contamination", "heavy-tailed"}
        Whether the data can hold errors. It picks the default λs, `refit` and `cells`.
    lambda1 : float or "cv", optional
        The penalty on Ŝ's nuclear norm: eigenvalues shrink by λ₁/2. By default from the paper's
        bound; "cv" cross-validates it.
    lambda2 : float, optional
        The penalty on outliers: no pair of samples pulls harder than √(n(n−1))·λ₂/2. By default
        from the paper's bound.
    solver : str or Solver
        "auto", "pgd", "spgd", "cvxpy", a plug-in's name, or an object such as ``PGD(tol=1e-6)``.
        "auto" is "pgd" up to 10,000 samples and "spgd" beyond, or from 2,000 if the refit keeps a
        long heavy tail.
    refit : bool, optional
        Weight each sample by its ``trust`` in the final solve, to which given λs apply. By default
        on for "contamination" only.
    residual : {"local", "shrunk", "diagonal"}, optional
        What `covariance` makes of the part that Ŝ leaves out. "local" regresses each feature on its
        neighbours, by their coordinates or else by correlation. "shrunk" fits factors, and links
        the pairs that those miss. "diagonal" is the strict factor model. By default "diagonal" if
        `lambda1` is a number, and otherwise "shrunk", or "local" if that has the lower held-out
        loss. Without coordinates, "local" is tried only where "shrunk" misses close neighbours.
    cells : bool, optional
        Draw single wild values towards their prediction, and list them in ``outlier_cells``. By
        default on wherever `refit` is.
    trusted : labels, dict, mask or True, optional
        What you know to be real, which is never set aside or altered. Give labels of samples, as
        ``sel`` takes them: ``["2020-03-16", slice("2008-09", "2008-11")]``. A dict names their
        dims: ``{"time": "2020-03", "asset": "XOM"}``. A Boolean mask may run along any of the
        data's dims, and is matched by label. True trusts all. A sample with a trusted value is
        kept, though its other values are still judged. Gaps are filled either way.
    standardize : bool
        Fit on robustly scaled features, for data in mixed units. The λs then refer to the scaled
        data; matrices come back in the data's units.
    weights : DataArray, Dataset or "coslat", optional
        Multiplies the features, and the matrices describe the weighted field: see
        `CovarianceEstimate`. "coslat" is √cos(latitude), which weights variance by area.
    missing : {"impute", "drop", "raise"}
        What to do with scattered NaN: fill them from the other features, drop their samples, or
        refuse.
    min_periods : int, optional
        A feature with fewer observed values is NaN, with a warning. So is a whole batch member or
        window with too little data, which is otherwise an error. By default a feature needs 2
        values, and 10 where the typical feature has several times as many.
    sample_weight : DataArray, Series or array, optional
        How much each sample counts, matched by label. It may run along any of the sample and batch
        dims. Only ratios matter, as for ``np.cov(aweights=)``, and 0 leaves a sample out. Outliers
        are judged before weighting.
    halflife : float, str or timedelta, optional
        A sample's weight halves with each such step back from the latest sample: a number of
        samples, or a duration such as "90D". Samples of one date count as one, and those of weight
        0 not at all. It multiplies `sample_weight`.
    batch_dims : str or sequence of str
        Dims along which to make independent estimates, such as member or level.
    seed : int
        Seeds all subsampling, and the draws that give filled values their scatter. The same seed
        gives the same result.
    progress : bool, optional
        Show a progress bar. By default only for long work in a terminal or notebook.

    Returns
    -------
    CovarianceEstimate
        The labelled result, held as factors.

    Warns
    -----
    ConvergenceWarning
        If the solver or the imputation does not converge.
    CovrobustWarning
        If extremes that may be real cost a feature, a leading mode or the sum of all features over
        a quarter of its variance, over a fifth of the samples are set aside, held-out samples lie
        over twice as far out as expected, λ₁ leaves rank 0, the features' scales differ widely, a
        fill value seems undecoded, a feature has stopped moving, the data is a compass direction,
        the coordinates are in doubt, or samples, features or variables are left out.

    Examples
    --------
    >>> from covrobust import estimate_covariance, simulate
    >>> sample = simulate.scenario(200, 30, fraction=0.05)
    >>> result = estimate_covariance(sample["data"])
    >>> result.covariance.dims
    ('feature', 'feature_2')
    >>> bool((result.is_outlier == sample.is_outlier).all())
    True
    """
    arguments = locals()
    settings = make_settings(**{name: arguments[name] for name in OPTION_NAMES})
    return fit_data(data, dim, settings, weights, sample_weight, trusted, batch_dims, progress)[0]


def fit_data(
    data: Any,
    dim: Dims,
    settings: Settings,
    weights: Any,
    sample_weight: Any,
    trusted: Any,
    batch_dims: Dims,
    progress: bool | None,
) -> tuple[CovarianceEstimate, Sequence[Fit], xr.DataArray]:
    """For an entry point: the estimate, the fits behind it, and the data as it was read."""
    batch = as_names(batch_dims)
    array, sample, skipped = read_input(data, dim, batch)
    layout = Layout.of(array, sample, batch)
    weights, notes = feature_weights(weights, layout)
    notes += doubts_about_bearings(data, skipped)
    if settings.halflife is not None:
        notes += doubts_about_order(layout)
    with show_progress(progress):
        fits = fit_members(array, layout, weights, settings, None, sample_weight, trusted)
    return _finish(layout, fits, skipped, notes), fits, array


def rolling_covariance(
    data: Any,
    dim: str | None = None,
    window: int | str | datetime.timedelta | None = None,
    step: int | str | datetime.timedelta = 1,
    *,
    anchor: Literal["start", "end"] = "start",
    trusted: Any = None,
    weights: Any = None,
    sample_weight: Any = None,
    halflife: float | str | datetime.timedelta | None = None,
    batch_dims: str | Iterable[str] = (),
    progress: bool | None = None,
    n_jobs: int | None = None,
    **options: Any,
) -> CovarianceEstimate:
    """Estimate a covariance in each of a series of windows, with no look-ahead.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame or 2-D array
        As for `estimate_covariance`, in ascending order along `dim`.
    dim : str, optional
        The one dim to roll along, with the same default as in `estimate_covariance`.
    window : int, str or timedelta
        A number of samples; a duration such as "365D", which holds the samples less than that long
        before the window's last; calendar periods such as "12ME", of which the last is the current
        one; an offset such as ``pandas.DateOffset(months=12)``; or "expanding", for all samples so
        far. The first window is the first that the data fills; an expanding one starts with
        `min_periods` samples, if given.
    step : int, str or timedelta
        From one window's end to the next: a number of samples, a duration, or a calendar frequency
        such as "ME", "QE" or "W-FRI". A window ends on the last sample up to each such date, so an
        unfinished last month has one too.
    anchor : {"start", "end"}
        Count the steps on from the first window, or back from the last sample, so that the last
        window ends there.
    halflife : float, str or timedelta, optional
        As for `estimate_covariance`, measured back from each window's last sample.
    n_jobs : int, optional
        How many processes share the windows, counting this one. As in joblib, -1 is one for each
        core and -2 all but one. By default up to 8, from 300 small windows on, and one off the
        main thread. It has no effect on chunked data, with a solver of your own, or in a process
        that is itself a worker.
    trusted : labels, dict, mask or True, optional
        As for `estimate_covariance`, in each window that holds such a value.
    weights, sample_weight, batch_dims, progress, **options
        As for `estimate_covariance`. With ``min_periods``, a window that has too little data is
        NaN, with a warning, and the run goes on.

    Returns
    -------
    CovarianceEstimate
        With `dim` as a batch dim, labelled by each window's last sample. Outlier scores run over a
        dim "window", from its first sample to its last. Shorter windows are padded at the front.

    Examples
    --------
    >>> from covrobust import rolling_covariance, simulate
    >>> result = rolling_covariance(simulate.scenario(100, 5)["data"], "time", 60, 20)
    >>> result.covariance.time.values
    array([59, 79, 99])
    """
    if isinstance(dim, numbers.Number | datetime.timedelta):
        raise TypeError(
            f"The second argument is dim, the name of the dim to roll along, not {dim!r}. For "
            f"windows of that length, call rolling_covariance(data, window={dim!r})."
        )
    if window is None:
        raise TypeError(
            'rolling_covariance needs window=: a number of samples, a duration such as "365D", or '
            '"expanding". Its second argument is dim, the name of the dim to roll along.'
        )
    check_n_jobs(n_jobs)
    settings = make_settings(halflife=halflife, **options)
    batch = as_names(batch_dims)
    array, sample, skipped = read_input(data, dim, batch)
    layout = Layout.of(array, sample, batch)
    windows = find_windows(layout, window, step, anchor, settings.min_periods)
    rolled = rolled_layout(layout, windows)
    weights, notes = feature_weights(weights, layout)
    notes += doubts_about_bearings(data, skipped)
    notes += doubts_about_periods(layout, window=window, step=step)
    with show_progress(progress):
        fits = fit_members(
            array, layout, weights, settings, windows, sample_weight, trusted, n_jobs
        )
    return _finish(rolled, fits, skipped, notes, windows)


def _finish(
    layout: Layout,
    fits: Sequence[Fit],
    skipped: tuple[str, ...],
    notes: list[str],
    windows: Sequence[slice] = (),
) -> CovarianceEstimate:
    members = [padded(fit.fields, layout.count(layout.sample)) for fit in fits]
    if windows:
        ends = itertools.cycle(window.stop - 1 for window in windows)
        members = [member | {"window_end": next(ends)} for member in members]
    check_stacked_size(members)
    used = functools.reduce(np.logical_or, (~np.isnan(fit.fields["location"]) for fit in fits))
    notes = notes + doubts_about_places(layout, used)
    for member, fit in zip(members, fits, strict=True):
        member["warnings"] = "\n".join([*notes, *map(str, fit.warnings)])
    for warning in [*map(CovrobustWarning, notes), *_to_raise(layout, fits, skipped)]:
        warn_caller(warning)
    return CovarianceEstimate(Record.stack(layout, members, skipped))


def _describe_members(layout: Layout, members: list[int]) -> str:
    """Runs of successive members or windows, each by its first and its last."""
    ordered = np.unique(members)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    if len(runs) > _MOST_RUNS:
        runs[_MOST_RUNS - 1 :] = [np.concatenate(runs[_MOST_RUNS - 1 :])]
    texts = []
    for run in runs:
        first, last = (layout.describe(layout.batch, int(k)) for k in (run[0], run[-1]))
        texts.append(first if run.size == 1 else f"{run.size:,} from {first} to {last}")
    return "; ".join(texts)


def _to_raise(layout: Layout, fits: Sequence[Fit], skipped: tuple[str, ...]) -> list[Warning]:
    found = [(k, warning) for k, fit in enumerate(fits) for warning in fit.warnings]
    if len(found) > _MOST_WARNINGS:
        found.sort(key=lambda item: type(item[1]) is CovrobustWarning)  # convergence first
    raised: list[Warning] = []
    for k, warning in found[:_MOST_WARNINGS]:
        where = f"For {layout.describe(layout.batch, k)}: " if layout.batch else ""
        raised.append(type(warning)(f"{where}{warning}"))
    if rest := [k for k, _ in found[_MOST_WARNINGS:]]:
        whose = f" They are for {_describe_members(layout, rest)}." if layout.batch else ""
        message = f"{len(rest):,} more warnings are in diagnostics.warnings.{whose}"
        raised.append(CovrobustWarning(message))
    if skipped:
        raised.append(CovrobustWarning(skipped_note("Skipped the variables", skipped)))
    return raised
