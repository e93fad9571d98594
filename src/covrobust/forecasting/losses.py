"""Value at risk and expected shortfall, and each asset's part in them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, check_choice, is_number, warn_caller
from ..labelled.layout import Layout, check_free
from ..results.risk import apply_to_weights
from .portfolios import Portfolios, held_weights
from .run import Run
from .scenarios import ROWS, check_horizon, portfolio_paths, turmoil
from .student import student_tails

# In the order of `tails`, each with its usual level.
MEASURES = {"value_at_risk": 0.99, "expected_shortfall": 0.975}


def checked_levels(level: Any) -> Array:
    levels = np.array(level, dtype=object, ndmin=1)
    if not (levels.size and all(is_number(one) and 0.5 < one < 1 for one in levels)):
        raise ValueError(
            f"level must be above 0.5 and below 1, such as 0.99 or [0.95, 0.99], not {level!r}."
        )
    if levels.max() > 1 - 1 / ROWS:
        warn_caller(
            f"The tails come from the last {ROWS:,} periods, which hold no loss as rare as "
            f"level={levels.max()}, so it may be far too low. Use a stress test instead."
        )
    return levels.astype(float)


def with_levels(values: Array, like: xr.DataArray, level: Any) -> xr.DataArray:
    """The last axis of `values` becomes the dim ``level``, if `level` is a list."""
    if not np.ndim(level):
        return like.copy(data=values.reshape(like.shape))
    check_free(["level"], [*like.dims, *like.coords])
    like = like.expand_dims(level=np.array(level, dtype=float), axis=-1)
    return like.copy(data=values.reshape(like.shape))


def loss(run: Run, w: Any, measure: str, level: Any, horizon: int) -> xr.DataArray:
    check_horizon(horizon)
    levels, portfolios = checked_levels(level), Portfolios.of(held_weights(w, run), run)
    found = tails(run, portfolios, levels, horizon, range(run.ends.size))
    chosen = found[list(MEASURES).index(measure)]
    return with_levels(chosen, portfolios.labels, level).rename(measure)


def tails(
    run: Run, portfolios: Portfolios, levels: Array, horizon: int, members: Iterable[int]
) -> Array:
    """Both `MEASURES`, over portfolios, forecasts and levels. NaN except at these forecasts.

    Weights with dates are a strategy, and a past row takes those that it held then, if any. That
    shows what today's weights cannot: an optimiser favours whatever the forecast understates.
    """
    first, exposures = max(int(run.ends[0]) + 1 - ROWS, 0), portfolios.exposures
    history = run.history.since(first)
    sizes, seen = turmoil(history, run.options), ~np.isnan(history.shocks)
    shocks = np.nan_to_num(history.shocks)
    held_returns, held_covered = np.zeros((2, len(exposures), len(shocks)))
    for k, rows in enumerate(run.windows[1:] if portfolios.is_dated else ()):
        own = slice(rows.start - first, rows.stop - first)
        held_returns[:, own] = exposures[:, k] @ shocks[own].T
        held_covered[:, own] = exposures[:, k] ** 2 @ seen[own].T
    found = np.full((len(MEASURES), *portfolios.mean.shape, levels.size), np.nan)
    for k in members:
        past = slice(max(run.ends[k] + 1 - first - ROWS, 0), run.ends[k] + 1 - first)
        was_held, today = held_covered[:, past] > 0, exposures[:, k]
        returns = np.where(was_held, held_returns[:, past], today @ shocks[past].T)
        covered = np.where(was_held, held_covered[:, past], today**2 @ seen[past].T)
        if run.options.is_legacy and horizon == 1:
            zeros = (np.abs(history.returns[past]) <= run.state.assets.rounding) * seen[past]
            zeros = zeros.sum(axis=0) / np.maximum(seen[past].sum(axis=0), 1)
            found[:, :, k] = student_tails(returns, covered, today, zeros, levels)
            continue
        each = portfolio_paths(returns, covered, sizes[past], horizon, run.options)
        for j, paths in enumerate(each):
            counts = np.ceil((1 - levels) * paths.size).astype(int)
            found[:, j, k] = -paths[counts - 1], [-paths[:count].mean() for count in counts]
    return found * portfolios.volatility[..., None] - horizon * portfolios.mean[..., None]


def contributions(
    run: Run, w: Any, measure: str, by: Any, level: Any, horizon: int
) -> xr.DataArray:
    """Each asset has its share of the variance in the loss about the mean, less its own mean."""
    check_choice("measure", measure, ("volatility", *MEASURES))
    if measure == "volatility" and level is not None:
        raise ValueError('A volatility has no level. Pass measure="value_at_risk", or no level.')
    check_horizon(horizon)
    layout, given = run.result_layout, held_weights(w, run)
    sizes = {dim: layout.sizes[dim] for dim in layout.feature}

    def by_asset(function: Any) -> xr.DataArray:
        return apply_to_weights(
            given, layout, lambda k: run.predictions[k].covariance, function, sizes, measure, 1
        )

    terms = by_asset(
        lambda k, rows: np.nan_to_num(rows * run.predictions[k].covariance.product(rows))
    )
    variance = terms.sum(layout.feature, skipna=False).clip(0)
    shares = terms / variance.where(variance != 0, np.inf)
    if measure == "volatility":
        parts = shares * (horizon * variance) ** 0.5
    else:
        means = horizon * by_asset(
            lambda k, rows: rows * np.nan_to_num(run.predictions[k].location)
        )
        total = loss(run, given, measure, MEASURES[measure] if level is None else level, horizon)
        parts = shares * (total + means.sum(layout.feature)) - means
    parts = parts if by is None else _grouped(parts, by, layout)
    return parts.rename(measure).assign_attrs(terms.attrs)


def _grouped(parts: xr.DataArray, by: Any, layout: Layout) -> xr.DataArray:
    if not isinstance(by, Mapping | pd.Series):
        raise TypeError(f'by must map assets to groups, as in {{"KO": "staples"}}, not {by!r}.')
    check_free(["group"], [*parts.dims, *parts.coords])
    indexes = [parts.get_index(dim) for dim in layout.feature]
    assets = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
    codes, groups = pd.Series(list(map(dict(by).get, assets)), dtype=object).factorize()
    parts = parts.transpose(..., *layout.feature)
    values = parts.values.reshape(-1, codes.size)
    if (lacking := (codes < 0) & np.nan_to_num(values).any(axis=0)).any():
        place = layout.describe(layout.feature, int(lacking.argmax()))
        raise ValueError(
            f"by has no group for {lacking.sum():,} held assets, first {place}. Add them."
        )
    like = parts.sum(layout.feature).expand_dims(group=groups.infer_objects(), axis=-1)
    return like.copy(data=(values @ (codes[:, None] == np.arange(groups.size))).reshape(like.shape))
