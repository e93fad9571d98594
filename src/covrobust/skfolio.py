"""The estimator and the forecast in skfolio's form."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ._support import Array, require, warn_caller
from .estimation.prepare.refusals import TooLittleData
from .forecasting.api import Span, prepare
from .forecasting.judging import Limits
from .forecasting.reading import read_later
from .forecasting.result import Forecast, announced
from .forecasting.run import Run
from .labelled.reading.frames import from_frame
from .labelled.time.dates import UnreadableDates, holds_dates, is_dated
from .labelled.time.order import are_integer_dates
from .result import CovarianceEstimate
from .solvers.cvxpy import warn_of_mixed_cvxpy

warn_of_mixed_cvxpy()  # first, since skfolio imports cvxpy
require("skfolio", "skfolio", "covrobust.skfolio")

from skfolio.moments import BaseCovariance  # noqa: E402
from sklearn.utils.validation import validate_data  # noqa: E402

from .sklearn import _EstimateOptions, _row_weights  # noqa: E402

__all__ = ["ForecastCovariance", "RobustCovariance"]

# skfolio refuses any variance under half of this.
_LEAST_VARIANCE = 2e-15
# Cash varies by less than this share of its rate.
_STEADY = 0.01


@dataclass(frozen=True, eq=False)
class _History:
    """All returns so far, with NaN wherever they are not to count, and their weights."""

    returns: Any
    weights: Array | None

    def followed_by(self, later: "_History") -> "_History":
        parts = (self, later)
        returns: Any = np.vstack([part.returns for part in parts])
        if all(isinstance(part.returns, pd.DataFrame) for part in parts):
            index = self.returns.index.append(later.returns.index)
            returns = pd.DataFrame(returns, index, self.returns.columns)
        if self.weights is None and later.weights is None:
            return _History(returns, None)
        weights = [np.ones(len(p.returns)) if p.weights is None else p.weights for p in parts]
        return _History(returns, np.concatenate(weights))

    def since_inactive(self, active: Array) -> "_History":
        """`active` covers the last rows. An asset that leaves loses its history up to then."""
        spoilt = np.logical_or.accumulate(~active[::-1])[::-1]
        spoilt = np.pad(spoilt, ((len(self.returns) - len(active), 0), (0, 0)), mode="edge")
        if isinstance(self.returns, pd.DataFrame):
            return _History(self.returns.mask(spoilt), self.weights)
        return _History(np.where(spoilt, np.nan, self.returns), self.weights)


class _Covariance(BaseCovariance):
    # BaseCovariance reads these. Our matrices are positive definite, so they need no repair.
    assume_centered = False
    nearest = False

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"active_mask": True}


class RobustCovariance(_EstimateOptions, _Covariance):
    """`covrobust.estimate_covariance` as an skfolio covariance estimator.

    Parameters
    ----------
    model, lambda1, lambda2, solver, refit, residual, cells, standardize, missing, seed
        As for `covrobust.estimate_covariance`.
    halflife, min_periods
        Likewise. They stand for the ``half_life`` and ``min_observations`` of ``EWCovariance``.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The estimate. NaN for assets that are inactive, or have too few returns or only zeros.
        Cash at a steady rate has about the least variance that skfolio takes.
    location_ : ndarray of shape (n_assets,)
        The robust mean.
    estimate_ : CovarianceEstimate or None
        The full result. None while there are too few returns for any asset.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> from skfolio.prior import EmpiricalPrior
    >>> from covrobust.skfolio import RobustCovariance
    >>> model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=RobustCovariance()))
    """

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sample_weight: ArrayLike | None = None,
        active_mask: ArrayLike | None = None,
    ) -> Self:
        """Fit to the returns `X`, whose rows are dates, each with its `sample_weight`.

        `active_mask`, of the shape of `X`, is False where an asset is not in the universe. Only its
        returns since the last such date count, so it is NaN if it ends inactive. A NaN return of an
        active asset is a gap, such as a holiday. `y` is ignored.
        """
        self.__dict__.pop("_history", None)
        may_wait = self.min_periods is not None or active_mask is not None
        return self._update(X, sample_weight, active_mask, may_wait)

    def partial_fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sample_weight: ArrayLike | None = None,
        active_mask: ArrayLike | None = None,
    ) -> Self:
        """Add later returns. The result, and its cost, are those of `fit` on all so far."""
        return self._update(X, sample_weight, active_mask, may_wait=True)

    def _update(self, X: ArrayLike, sample_weight: Any, active_mask: Any, may_wait: bool) -> Self:
        """With `may_wait`, too little data gives NaN, as in a warm-up, and not an error."""
        earlier: _History | None = getattr(self, "_history", None)
        returns = self._validated(X, reset=earlier is None, fewest=1 if may_wait else 2)
        history = _History(returns.copy(), _row_weights(sample_weight, returns))
        if earlier is not None:
            history = earlier.followed_by(history)
        if active_mask is not None:
            history = history.since_inactive(_checked_mask(active_mask, returns))

        estimate: CovarianceEstimate | None = None
        size = returns.shape[1]
        try:
            estimate = self._estimate(history.returns, history.weights)
        except TooLittleData as error:
            if not may_wait:
                raise
            warn_caller(f"There is too little data, so the covariance is NaN. {error}")
        covariance = estimate.covariance.values if estimate else np.full((size, size), np.nan)
        location = estimate.location.values if estimate else np.full(size, np.nan)
        _admit_cash(covariance, location)
        # skfolio refuses a variance of 0, so an asset's warm-up lasts until it has moved.
        if may_wait and (flat := np.diag(covariance) == 0).any():
            covariance[flat] = covariance[:, flat] = location[flat] = np.nan
            first = getattr(self, "feature_names_in_", np.arange(size))[flat][0]
            warn_caller(
                f"{flat.sum():,} assets have not moved yet, so they are NaN, first {first}."
            )
        self._set_covariance(covariance)
        self.location_ = location
        self.estimate_, self._history = estimate, history
        return self


class ForecastCovariance(_Covariance):
    """`covrobust.forecast_covariance` as an skfolio covariance estimator.

    Its `partial_fit` costs the same however many returns came before.

    Parameters
    ----------
    volatility_halflife, correlation_halflife, mean, min_periods
        As for `covrobust.forecast_covariance`.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        For the next period. NaN for assets that are inactive, have no forecast or have never moved.
        Cash at a steady rate has about the least variance that skfolio takes.
    location_ : ndarray of shape (n_assets,)
        The mean.
    forecast_ : Forecast or None
        The full result. None while there are fewer than `min_periods` rows.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> from skfolio.prior import EmpiricalPrior
    >>> from covrobust.skfolio import ForecastCovariance
    >>> model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=ForecastCovariance()))
    """

    forecast_: Forecast | None
    _waiting: Any  # the returns and where they are inactive, until there are enough

    def __init__(
        self,
        *,
        volatility_halflife: Span = None,
        correlation_halflife: Span = None,
        mean: bool = False,
        min_periods: int = 20,
    ) -> None:
        self.volatility_halflife = volatility_halflife
        self.correlation_halflife = correlation_halflife
        self.mean = mean
        self.min_periods = min_periods

    def fit(self, X: ArrayLike, y: object = None, *, active_mask: ArrayLike | None = None) -> Self:
        """Fit to the returns `X`. `active_mask` is as for `RobustCovariance.fit`."""
        self.__dict__.pop("forecast_", None)
        return self._update(X, active_mask, may_wait=active_mask is not None)

    def partial_fit(
        self, X: ArrayLike, y: object = None, *, active_mask: ArrayLike | None = None
    ) -> Self:
        """Add later returns. The result is that of `fit` on all so far."""
        return self._update(X, active_mask, may_wait=True)

    def _update(self, X: Any, active_mask: Any, may_wait: bool) -> Self:
        is_first = not hasattr(self, "forecast_")
        values = validate_data(self, X, reset=is_first, ensure_all_finite="allow-nan")
        table = pd.DataFrame(values, X.index, X.columns) if isinstance(X, pd.DataFrame) else values
        inactive = np.zeros(values.shape, dtype=bool)
        if active_mask is not None:
            inactive = ~_checked_mask(active_mask, table)
        returns, waiting = _dated_or_in_order(table), None
        forecast = None if is_first else self.forecast_
        if forecast is not None:
            run, layout = forecast._run, forecast._run.layout
            if "time" not in returns.coords and _may_go_undated(layout.labels):
                layout = replace(layout, labels=layout.labels.drop_dims("time"))
            forecast = announced(run.continued(*read_later(returns, layout), inactive), len(values))
        else:
            if not is_first:
                parts = [self._waiting[0], returns]
                if any("time" not in part.coords for part in parts):
                    parts = [p.drop_vars("time") if _may_go_undated(p) else p for p in parts]
                returns = xr.concat(parts, "time")
                inactive = np.vstack([self._waiting[1], inactive])
            try:
                run, rows = self._prepare(returns)
                forecast = announced(run.continued(rows, run.layout, inactive))
            except TooLittleData:
                if not may_wait:
                    raise
                waiting = returns.copy(), inactive
        size = values.shape[1]
        covariance, location = np.full((size, size), np.nan), np.full(size, np.nan)
        if forecast is not None:
            latest = forecast._run.predictions[-1]
            covariance, location = latest.covariance.matrix(), latest.location.copy()
            _admit_cash(covariance, forecast._run.state.assets.previous)
            flat = np.diag(covariance) == 0  # skfolio refuses a variance of 0
            covariance[flat] = covariance[:, flat] = location[flat] = np.nan
        self._set_covariance(covariance)
        self.location_, self.forecast_ = location, forecast
        self._waiting = waiting
        return self

    def _prepare(self, returns: xr.DataArray) -> tuple[Run, Array]:
        try:
            return prepare(returns, "time", None, **self.get_params())
        except UnreadableDates as error:
            if not _may_go_undated(returns):
                raise
            warn_caller(f"The rows are taken as daily returns, oldest first. {error}")
            return self._prepare(returns.drop_vars("time"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _dated_or_in_order(table: Any) -> xr.DataArray:
    """Row labels other than dates are dropped, since each batch may count from 0 again."""
    if not isinstance(table, pd.DataFrame):
        return xr.DataArray(table, dims=("time", "feature"))
    if table.index.nlevels > 1:
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        table = table.set_axis(
            next((x for x in levels if is_dated(x) and x.is_unique), range(len(table)))
        )
    if is_dated(table.index) or are_integer_dates(table.index):
        return from_frame(table.rename_axis(index="time"))
    return from_frame(table.reset_index(drop=True).rename_axis(index="time")).drop_vars("time")


def _may_go_undated(labelled: xr.DataArray | xr.Dataset) -> bool:
    """Whether the rows' labels are text or numbers, which date them only if all rows have one."""
    return "time" in labelled.indexes and not holds_dates(labelled.indexes["time"])


def _admit_cash(covariance: Array, rates: Array) -> None:
    """Give assets that earn a steady rate a variance that skfolio takes, and that is still no risk.

    One that stays at 0 may be a dead price, and one far beyond the others' returns a fill code.
    """
    std, rates = np.sqrt(np.diag(covariance)), np.abs(rates)
    most = Limits().wild * np.fmax.reduce(std)
    cash = np.flatnonzero((std**2 < _LEAST_VARIANCE) & (std < _STEADY * rates) & (rates < most))
    covariance[cash, cash] = _LEAST_VARIANCE


def _checked_mask(mask: Any, returns: Any) -> Array:
    if np.shape(mask) != returns.shape:
        raise ValueError(f"active_mask has the shape {np.shape(mask)}, and X has {returns.shape}.")
    if isinstance(mask, pd.DataFrame) and isinstance(returns, pd.DataFrame):
        assets = mask.columns
        if assets.is_unique and set(assets) == set(returns.columns):
            mask = mask[returns.columns]
    values = np.asarray(mask)
    if pd.isna(values).any() or not np.isin(values, (False, True)).all():
        raise ValueError("active_mask must be True or False throughout. Fill its gaps with False.")
    return values.astype(bool)
