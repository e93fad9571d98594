"""The labelled forecast."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._support import warn_caller
from ..result import CovarianceEstimate
from ..results.summary import Summarised
from ..running.bars import show_progress
from ..storage.files import save_dataset
from . import saving
from .backtest import Backtest, backtest
from .losses import contributions, loss
from .notes import hints_for, warnings_for
from .reading import part_of, read_later, read_trusted
from .record import as_record
from .run import Run
from .scenarios import simulate

Levels = float | Sequence[float]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Summarised):
    """The next period's risk. Get one from `forecast_covariance` or `load`.

    With a ``step``, results run over its dates. Each is labelled by the last return that it has
    seen, and is for the one period after it.
    """

    _run: Run

    @cached_property
    def estimate(self) -> CovarianceEstimate:
        """The covariance of the next period's returns, with all the members of an estimate.

        Its ``outlier_cells`` lists each move that did not count in full. Those with a ``score``
        over 1 are taken for errors. Its ``components`` are those of the modes with more than
        average variance. It has no λs, and sets no whole row aside.
        """
        return CovarianceEstimate(as_record(self._run))

    def value_at_risk(self, w: Any, level: Levels = 0.99, horizon: int = 1) -> xr.DataArray:
        """The loss that the coming one is below with probability `level`, as a positive number.

        It is a quantile of the scenarios that `simulate` draws from.

        Parameters
        ----------
        w : DataArray, Dataset, Series, DataFrame, dict or array
            The weights or positions, as for `CovarianceEstimate.variance_of`. If they have dates,
            each row is held until the next, and the past losses are those of the weights that were
            held at the time. That needs a ``step``: without one there is only the latest forecast.
        level : float or list of float
            Between 0.5 and 1. A list adds the dim ``level``.
        horizon : int
            The number of periods over which the returns are summed, up to 260.
        """
        return loss(self._run, w, "value_at_risk", level, horizon)

    def expected_shortfall(self, w: Any, level: Levels = 0.975, horizon: int = 1) -> xr.DataArray:
        """The mean of the losses beyond the value at risk at `level`, as a positive number.

        Parameters
        ----------
        w, level, horizon
            As for `value_at_risk`.
        """
        return loss(self._run, w, "expected_shortfall", level, horizon)

    def contributions(
        self,
        w: Any,
        measure: str = "volatility",
        by: Mapping[Any, Any] | None = None,
        level: Levels | None = None,
        horizon: int = 1,
    ) -> xr.DataArray:
        """Each asset's or group's part in a portfolio's risk. The parts add up to the total.

        They are in proportion to wᵢ(Σw)ᵢ, apart from each asset's own mean.

        Parameters
        ----------
        w, horizon
            As for `value_at_risk`.
        measure : {"volatility", "value_at_risk", "expected_shortfall"}
        by : dict or Series, optional
            Each held asset's group, such as its sector. The result then has the dim ``group``.
        level : float or list of float, optional
            By default that of the method named by `measure`.
        """
        return contributions(self._run, w, measure, by, level, horizon)

    def simulate(
        self, n: int, horizon: int = 1, seed: int | np.random.Generator | None = None
    ) -> xr.DataArray:
        """Scenarios of the assets' returns, summed over the horizon, from the latest forecast.

        A scenario joins short stretches of the last 1,000 periods' shocks, under today's covariance
        and a volatility that follows its earlier shocks. Assets without a forecast are NaN.

        Parameters
        ----------
        n : int
            How many, along the dim ``draw``.
        horizon : int
            As for `value_at_risk`.
        seed : int or numpy.random.Generator, optional
            The same number gives the same draws. By default each call gives new ones.
        """
        return simulate(self._run, n, horizon, seed)

    def backtest(
        self, w: Any, level: Levels = 0.99, horizon: int = 1, missing: str = "skip"
    ) -> Backtest:
        """Set each of a portfolio's past returns against the latest forecast before it.

        Without a ``step``, the forecast for every period is made again, and not kept.

        Parameters
        ----------
        w : DataArray, Dataset, Series, DataFrame, dict or array
            One portfolio, as for `value_at_risk`. If it has dates, the weights at each forecast's
            date are held until the next forecast.
        level : float or list of float
            That of the value at risk and the expected shortfall.
        horizon : int
            The returns are summed over stretches of this many periods, which do not overlap.
        missing : {"skip", "zero"}
            If a held asset has no return, as when its market is closed, skip the period or take
            that return as 0.
        """
        run = self._run.at_every_row() if self._run.options.step is None else self._run
        with show_progress(None):
            return backtest(run, w, level, horizon, missing)

    def update(self, new_returns: Any, trusted: Any = None) -> "Forecast":
        """The forecast from all returns so far and these. The earlier ones are not gone over again.

        Parameters
        ----------
        new_returns : DataFrame, DataArray, Dataset, Series or array
            Later rows, or a single one such as ``returns.loc[date]``, matched by label. They must
            have every asset so far, if only as NaN. Any further assets are new listings.
        trusted : labels, mask or True, optional
            As for `forecast_covariance`, but for the new rows alone.
        """
        run, (rows, layout) = self._run, read_later(new_returns, self._run.layout)
        always, assets = run.options.trusted_assets, range(rows.shape[1])
        mask = np.array(always) if isinstance(always, bool) else np.isin(assets, always)
        if trusted is not None and len(rows):
            if run.options.is_legacy:
                raise ValueError(
                    "A forecast that release 0.3.0 saved cannot take trusted returns. Call "
                    "forecast_covariance on all the returns."
                )
            mask = mask | read_trusted(trusted, part_of(layout, slice(-len(rows), None)))[0]
        with show_progress(None):
            return announced(run.continued(rows, layout, trusted=mask), len(rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forecast and its returns for `load`, as `CovarianceEstimate.save` does."""
        save_dataset(self._dataset(), path, saving.from_dataset)

    def __reduce__(self) -> tuple:
        return _from_dataset, (self._dataset(),)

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
        elif options.proxy and (n_proxies := run.state.standing(options)[0].sum()):
            assets += f", {n_proxies:,} of them by proxy"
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
        if listed := np.count_nonzero(~np.isnan(scores := run.history.since(0).scores)):
            wild = f"{np.count_nonzero(scores > 1):,} of them taken for errors"
            rows.append(("clipped", f"{listed:,} moves, {wild}: see estimate.outlier_cells"))
        return rows + [("hint", hint) for hint in hints_for(run)]


def announced(run: Run, n_new: int = 0) -> Forecast:
    """For an entry point: raises the run's warnings."""
    for message in warnings_for(run, n_new):
        warn_caller(message)
    return Forecast(run)


def _from_dataset(dataset: xr.Dataset) -> Forecast:
    return Forecast(saving.from_dataset(dataset))
