"""The labelled forecast."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._support import warn_caller
from ..results import risk
from ..results.estimate import CovarianceEstimate
from ..results.summary import html_table, text_table
from ..running.progress import show_progress
from ..storage.files import save_dataset
from . import saving
from .backtest import Backtest, backtest
from .losses import Portfolios, loss, quantile, tail_mean
from .notes import hints_for, warnings_for
from .reading import read_later
from .record import as_record
from .run import Run


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The next period's risk. Get one from `forecast_covariance` or `load`.

    With a ``step``, results run over its dates. Each is labelled by the last return that it has
    seen, and is for the one period after it.
    """

    _run: Run

    @cached_property
    def estimate(self) -> CovarianceEstimate:
        """The covariance of the next period's returns, with all the members of an estimate.

        Its ``outlier_cells`` lists each split or bad price once. Its ``components`` are those of
        the modes with more than average variance. It has no λs, and sets no whole row aside.
        """
        return CovarianceEstimate(as_record(self._run))

    def value_at_risk(self, w: Any, level: float = 0.99) -> xr.DataArray:
        """The loss that the next period's is below with probability `level`, as a positive number.

        It is the predicted volatility times a quantile of Student's t, fitted to the portfolio's
        losses over their predicted size in the last 1,000 periods.

        Parameters
        ----------
        w : DataArray, Dataset, Series, DataFrame, dict or array
            The weights or positions, as for `CovarianceEstimate.variance_of`. If they have dates,
            the past losses are those of the weights that were held at the time. That needs a
            ``step``, without which there is only the latest forecast.
        level : float
            Between 0.5 and 1.
        """
        run, variance = self._run, risk.variance_of(w, self._run.result_layout, self._models)
        return loss(run, Portfolios.of(w, run, variance), level, quantile, "value_at_risk")

    def expected_shortfall(self, w: Any, level: float = 0.975) -> xr.DataArray:
        """The mean of the losses beyond the value at risk at `level`, as a positive number.

        Parameters
        ----------
        w, level
            As for `value_at_risk`.
        """
        run, variance = self._run, risk.variance_of(w, self._run.result_layout, self._models)
        return loss(run, Portfolios.of(w, run, variance), level, tail_mean, "expected_shortfall")

    def backtest(self, w: Any, level: float = 0.99) -> Backtest:
        """Set each of a portfolio's past returns against the latest forecast before it.

        Without a ``step``, the forecasts are first made again for every period.

        Parameters
        ----------
        w : DataArray, Dataset, Series, DataFrame, dict or array
            One portfolio, as for `value_at_risk`. If it has dates, the weights at each forecast's
            date are held until the next forecast.
        level : float
            That of the value at risk.
        """
        stepped = self._at_every_row if self._run.options.step is None else self
        variance = risk.variance_of(w, stepped._run.result_layout, stepped._models)
        return backtest(stepped._run, Portfolios.of(w, stepped._run, variance), level)

    def update(self, new_returns: Any) -> "Forecast":
        """The forecast from all returns so far and these. The earlier ones are not gone over again.

        Parameters
        ----------
        new_returns : DataFrame, DataArray, Dataset, Series or array
            Later rows, or a single one such as ``returns.loc[date]``, matched by label. They must
            have every asset so far, if only as NaN. Any further assets are new listings.
        """
        rows, layout = read_later(new_returns, self._run.layout)
        with show_progress(None):
            return announced(self._run.continued(rows, layout), len(rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forecast and its returns for `load`, as `CovarianceEstimate.save` does."""
        save_dataset(self._dataset(), path, saving.from_dataset)

    def __repr__(self) -> str:
        return text_table("Forecast", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Forecast", self._rows())

    def __reduce__(self) -> tuple:
        return _from_dataset, (self._dataset(),)

    @property
    def _models(self) -> risk.Members:
        return [prediction.covariance for prediction in self._run.predictions]

    @cached_property
    def _at_every_row(self) -> "Forecast":
        with show_progress(None):
            return Forecast(self._run.at_every_row())

    def _dataset(self) -> xr.Dataset:
        return saving.to_dataset(self._run, self.estimate._record)

    def _rows(self) -> list[tuple[str, str]]:
        run, layout, options = self._run, self._run.layout, self._run.options
        masked, count = run.predictions[-1].covariance.masked, run.history.n_rows
        dates = f"the period after {layout.describe(layout.sample, count - 1)}"
        if run.ends.size > 1:
            dates += f", and after {run.ends.size - 1:,} earlier dates"
        assets = f"{(~masked).sum():,}"
        if masked.any():
            first = layout.describe(layout.feature, int(masked.argmax()))
            assets += f"; {masked.sum():,} more are too new or no longer trade, first {first}"
        halflives = (
            f"{options.volatility_halflife:.3g} rows for volatilities, "
            f"{options.correlation_halflife:.3g} for correlations"
        )
        rows = [
            ("for", dates),
            ("returns", f"{count:,} rows; the mean is {'estimated' if options.mean else '0'}"),
            ("assets", assets),
            ("half-life", halflives),
        ]
        if wild := np.count_nonzero(~np.isnan(run.history.since(0).scores)):
            rows.append(("wild", f"{wild:,} left out, which estimate.outlier_cells lists"))
        return rows + [("hint", hint) for hint in hints_for(run)]


def announced(run: Run, n_new: int = 0) -> Forecast:
    """For an entry point: raises the run's warnings."""
    for message in warnings_for(run, n_new):
        warn_caller(message)
    return Forecast(run)


def _from_dataset(dataset: xr.Dataset) -> Forecast:
    return Forecast(saving.from_dataset(dataset))
