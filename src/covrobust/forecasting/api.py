"""`forecast_covariance`: labels off, and a walk through the rows."""

import datetime
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array, check_flag, check_integer, warn_caller
from ..estimation.prepare.refusals import TooLittleData
from ..labelled.layout import Layout
from ..labelled.reading.inputs import read_input, skipped_note
from ..labelled.time.dates import sample_times
from ..labelled.time.windows import doubts_about_periods
from ..running.bars import show_progress
from .assets import RUN
from .options import make_options
from .reading import as_rows, check_order, part_of, read_trusted
from .result import Forecast, announced
from .run import Run
from .schedule import plain_step

Span = float | str | datetime.timedelta | None


def forecast_covariance(
    returns: Any,
    dim: str | None = None,
    step: int | str | datetime.timedelta | None = None,
    *,
    volatility_halflife: Span = None,
    correlation_halflife: Span = None,
    mean: bool = False,
    min_periods: int = 20,
    trusted: Any = None,
    proxy: bool = False,
    progress: bool | None = None,
) -> Forecast:
    """Forecast the covariance of the next period's returns, with no look-ahead.

    Each asset's volatility follows its own returns. A move counts for at most 4.2σ, since on its
    day it cannot be told from a split or a bad price. ``estimate.outlier_cells`` lists such moves.

    Parameters
    ----------
    returns : DataFrame, DataArray, Dataset or 2-D array
        Returns or differences in any units, in ascending order along `dim`. They are NaN before a
        listing, after a delisting and on holidays, as from `returns_from_prices`.
    dim : str, optional
        The dim of time, with the same default as in `estimate_covariance`.
    step : int, str or timedelta, optional
        Also keep earlier forecasts: one for each so many rows, or each duration or calendar
        frequency such as "ME", as in `rolling_covariance`. The last is always the latest. Each is
        for one period, whatever the step.
    volatility_halflife, correlation_halflife : float, str or timedelta, optional
        How fast each forgets: a number of rows, or a duration such as "90D". Each is the middle of
        a mix of half-lives. By default 32 and 84 rows of daily or undated returns, about 22 and 57
        of weekly ones, and 15 and 39 of monthly ones.
    mean : bool
        Estimate each asset's mean, as ``estimate.location``. By default it is taken as 0.
    min_periods : int
        An asset with fewer returns has no forecast, and is NaN. So is one that has had none for
        over two weeks.
    trusted : labels, mask or True, optional
        Returns that are known to be real, and count in full: dates, a mask like `returns`, or any
        other form that `estimate_covariance` takes. True, or whole assets as in
        ``{"feature": ["CHF"]}``, also holds for later updates.
    proxy : bool
        Give an asset without a forecast the others' median loadings and a high volatility, and let
        a halted one keep its own. The assets must be in the same units.
    progress : bool, optional
        Show a progress bar. By default only for long work in a terminal or notebook.

    Returns
    -------
    Forecast

    Warns
    -----
    CovrobustWarning
        If a move in the last ten rows was clipped, an asset has a proxy or has stopped moving, the
        data looks like prices, the rows are not equal periods for all assets, or variables are
        left out.

    Examples
    --------
    >>> import numpy as np
    >>> from covrobust import forecast_covariance
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 3))
    >>> returns[250, 1] = -0.5
    >>> forecast = forecast_covariance(returns)
    >>> forecast.estimate.std.values.round(2), forecast.estimate.outlier_cells.sample.values
    (array([0.01, 0.01, 0.01]), array([250]))
    """
    if isinstance(dim, numbers.Number | datetime.timedelta):
        raise TypeError(
            f"The second argument is dim, the name of the dim of time, not {dim!r}. For a forecast "
            f"at each such step, call forecast_covariance(returns, step={dim!r})."
        )
    run, rows = prepare(
        returns, dim, step, volatility_halflife, correlation_halflife, mean, min_periods
    )
    check_flag("proxy", proxy)
    mask, assets = read_trusted(trusted, run.layout)
    run = replace(run, options=replace(run.options, proxy=bool(proxy), trusted_assets=assets))
    if run.skipped_variables:
        warn_caller(skipped_note("Skipped the variables", run.skipped_variables))
    for message in doubts_about_periods(run.layout, step=run.options.step):
        warn_caller(message)
    with show_progress(progress):
        run = run.continued(rows, run.layout, trusted=mask)
    if all(run.predictions[k].covariance.masked.all() for k in range(run.ends.size)):
        raise TooLittleData(
            f"No asset has a forecast: none has min_periods={min_periods} returns that vary, up to "
            "the last rows. Pass more rows, or lower min_periods."
        )
    return announced(run)


def prepare(
    returns: Any,
    dim: str | None,
    step: Any,
    volatility_halflife: Span,
    correlation_halflife: Span,
    mean: bool,
    min_periods: int,
) -> tuple[Run, Array]:
    """A run that has seen no rows, and the rows."""
    check_flag("mean", mean)
    check_integer("min_periods", min_periods, RUN)
    array, sample, skipped = read_input(returns, dim, ())
    if len(sample) != 1:
        raise ValueError(f"A forecast runs along one dim of time, not {sample}. Pass just one.")
    layout = Layout.of(array, sample, ())
    if not layout.count(layout.feature):
        raise ValueError(f"The returns have no assets along {layout.feature}. Select some.")
    check_order(layout)
    rows = as_rows(array, layout)
    counts = np.cumsum(~np.isnan(rows), axis=0).max(axis=1, initial=0)
    if (most := counts.max(initial=0)) < min_periods:
        raise TooLittleData(
            f"No asset has over {most} returns along {sample[0]!r}, and a forecast needs "
            f"min_periods={min_periods}. Pass more, or lower min_periods, down to {RUN}."
        )
    times, first = (
        sample_times(part_of(layout, slice(min_periods))),
        np.argmax(counts >= min_periods),
    )
    options = make_options(
        times,
        volatility_halflife,
        correlation_halflife,
        mean,
        min_periods,
        int(first),
        plain_step(step),
    )
    return Run.before(layout, options, skipped), rows
