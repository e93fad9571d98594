"""Weights, matched to the forecasts that they were held under."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array, warn_caller
from ..labelled.layout import Layout
from ..labelled.matching.alignment import as_weights
from ..labelled.time.dates import SECONDS_PER_DAY, sample_times
from ..results.risk import apply_to_weights
from .roots import exposures
from .run import Run, check_portfolios
from .scenarios import ROWS

# Markets that stay closed for longer than this many days are on no mere holiday.
_LONGEST_CLOSE = 3


@dataclass(frozen=True, eq=False)
class Portfolios:
    """The arrays are over (portfolios, forecasts), which `labels` labels, and then the assets.

    The `exposures` to the shocks are in units of the `volatility`. Without a forecast, that is NaN.
    """

    weights: Array
    exposures: Array
    volatility: Array
    mean: Array
    labels: xr.DataArray
    is_dated: bool

    @classmethod
    def of(cls, given: xr.DataArray, run: Run) -> "Portfolios":
        """From `held_weights`. It goes through the forecasts once, in order."""
        layout, size = run.result_layout, run.state.ages.size
        others = [n for dim, n in given.sizes.items() if dim not in layout.batch + layout.feature]
        check_portfolios(run, int(np.prod(others)), ROWS)

        def figures(member: int, rows: Array) -> Array:
            prediction = run.predictions[member]
            found = exposures(prediction.covariance, rows)
            volatility = np.linalg.norm(found, axis=1, keepdims=True)
            found /= np.where(volatility > 0, volatility, np.inf)
            mean = rows @ np.nan_to_num(prediction.location)
            return np.column_stack([rows, found, mean, volatility])

        output = {"factor_index": 2 * size + 2}  # a name that the data cannot have
        found = apply_to_weights(
            given, layout, lambda k: run.predictions[k].covariance, figures, output, "", 1
        ).transpose(..., *layout.batch, *output)
        labels = found[..., -1].copy()
        if run.options.step is None and _has_past_dates(labels, layout):
            warn_caller(
                "w has earlier dates, and without a step there is only the latest forecast, which "
                "is used for them all. For each date's own risk, call forecast_covariance(returns, "
                "step=1). For the latest alone, pass only the last weights."
            )
        values = np.nan_to_num(found.values, copy=False).reshape(-1, run.ends.size, 2 * size + 2)
        volatility = labels.values.reshape(values.shape[:2])
        is_dated = any(dim in given.dims for dim in layout.batch)
        return cls(
            values[..., :size], values[..., size:-2], volatility, values[..., -2], labels, is_dated
        )


def held_weights(w: Any, run: Run) -> xr.DataArray:
    """As `as_weights`, but dated weights are held until their next date. Before that, NaN."""
    layout = run.result_layout
    if not layout.batch:
        return as_weights(w, layout).compute()
    (dim,), given = layout.batch, as_weights(w, replace(layout, batch=())).compute()
    others = [name for name in given.dims if name not in layout.feature]
    is_table = not isinstance(w, xr.DataArray | xr.Dataset) and len(others) == 1
    name, own = others[0] if is_table else dim, layout.labels.indexes[dim]
    if name not in given.indexes or own.isin(given.indexes[name]).all():
        return as_weights(w, layout).compute()
    dates = sample_times(Layout.of(given[name], (str(name),), ()))
    times = sample_times(run.layout)
    if dates is not None and times is not None:
        limits = (times + _closed_after(times, run.options.period) * SECONDS_PER_DAY)[run.ends]
    elif name == dim and {own.dtype.kind, given[name].dtype.kind} <= set("iuf"):
        dates, limits = given[name].values, own.to_numpy()
    else:
        return as_weights(w, layout).compute()
    dates, order, counts = np.unique(dates, return_index=True, return_counts=True)
    latest = np.searchsorted(dates, limits, side="right") - 1
    if counts.max(initial=0) > 1 or latest[-1] < 0:
        raise ValueError(
            f"w needs one row for each of its dates, and one no later than the last forecast, at "
            f"{layout.describe(layout.batch, own.size - 1)}. Correct its dates."
        )
    given = given.drop_vars([n for n, labels in given.coords.items() if name in labels.dims])
    given = given.isel({name: order[latest]}).where(xr.Variable(name, latest >= 0))
    given = given if name == dim else given.rename({name: dim})
    return given.assign_coords(layout.labels[[dim]].coords)


def _closed_after(times: Array, period: float) -> Array:
    """The days without trading after each row. Weights dated then are held from that row on."""
    to_sunday = (3 - times // SECONDS_PER_DAY) % 7  # 1970 began on a Thursday
    days = np.where(to_sunday <= 2, to_sunday, 0)
    if period == 1:  # daily rows show the holidays, and whether the weekends are closed at all
        days[:-1] = np.clip(np.diff(times) / SECONDS_PER_DAY - 1, 0, _LONGEST_CLOSE)
        days[-1] *= not (to_sunday == 0).any() or not (to_sunday == 1).any()
    return days


def _has_past_dates(labels: xr.DataArray, layout: Layout) -> bool:
    """Whether the portfolios are dated before the last return, or else are one for each return."""
    times = sample_times(Layout.of(labels, tuple(map(str, labels.dims)), ()))
    if times is None or (seen := sample_times(layout)) is None:
        return labels.sizes.get(layout.sample[0]) == layout.count(layout.sample)
    return bool(times.min() < seen[-1] and times.min() < times.max())
