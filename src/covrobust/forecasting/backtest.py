"""A portfolio's forecasts beside what then happened."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, check_choice
from ..plotting.backtest import draw_backtest
from ..results.summary import Summarised
from ..storage.exporting import exportable
from .losses import checked_levels, tails, with_levels
from .portfolios import Portfolios, held_weights
from .run import Run
from .scenarios import check_horizon

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The Basel Committee counts a year's breaches. A zone begins where no more have this probability.
_BASEL_PERIODS = 250
_BASEL_ZONES = {"green": 0.0, "yellow": 0.95, "red": 0.9999}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarised):
    """Predicted beside realised, from `Forecast.backtest`.

    Arrays run over the periods that were judged, each under the date of its last return. With a
    list of levels, all that depends on the level is a DataArray with the dim ``level``.
    """

    _table: xr.Dataset

    @property
    def returns(self) -> xr.DataArray:
        """The portfolio's returns, from the data as it was given, wild values included."""
        return self._table["returns"].copy()

    @property
    def volatility(self) -> xr.DataArray:
        """The standard deviation that was predicted for each return."""
        return self._table["volatility"].copy()

    @property
    def value_at_risk(self) -> xr.DataArray:
        """The value at risk that was predicted for each return."""
        return self._table["value_at_risk"].copy()

    @property
    def expected_shortfall(self) -> xr.DataArray:
        """The expected shortfall that was predicted, at the same level. NaN from release 0.3.0."""
        return self._table.get("expected_shortfall", np.nan * self.value_at_risk).copy()

    @property
    def n_skipped(self) -> int:
        """How many periods after the first forecast lack a return, a weight or a forecast."""
        return int(self._table.attrs["n_skipped"])

    @property
    def breaches(self) -> xr.DataArray:
        """Where the loss exceeded the value at risk."""
        return self._table["breaches"].copy()

    @property
    def breach_rate(self) -> Any:
        """The share of periods with a breach, which should be near 1 − level."""
        return self._by_level(lambda one: float(one.breaches.mean()))

    @property
    def volatility_ratio(self) -> float:
        """Realised over predicted: the root mean square of `returns` / `volatility`. 1 is right."""
        return float(np.sqrt(((self.returns / self.volatility) ** 2).mean()))

    @property
    def coverage_pvalue(self) -> Any:
        """Kupiec's test of `breach_rate`. A small value says that it is not 1 − level."""

        def test(one: Backtest) -> float:
            counts = np.bincount(one.breaches, minlength=2)
            return _pvalue(counts, counts.sum() * np.array([one._level, 1 - one._level]))

        return self._by_level(test)

    @property
    def independence_pvalue(self) -> Any:
        """Christoffersen's test. A small value says that a breach changes the next one's odds."""

        def test(one: Backtest) -> float:
            breaches = one.breaches.values
            pairs = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
            return _pvalue(pairs, np.outer(pairs.sum(1), pairs.sum(0)) / max(pairs.sum(), 1))

        return self._by_level(test)

    @property
    def shortfall_ratio(self) -> Any:
        """The mean of the loss over `expected_shortfall`, at the breaches. 1 is right."""
        return self._by_level(lambda one: float(one._excesses.mean()))

    @property
    def shortfall_pvalue(self) -> Any:
        """A t-test of `shortfall_ratio`. A small value says that it is not 1."""
        from scipy.special import stdtr

        def test(one: Backtest) -> float:
            ratios = one._excesses
            return float(2 * stdtr(ratios.size - 1, -abs(ratios.mean() - 1) / ratios.sem()))

        return self._by_level(test)

    @property
    def pinball_loss(self) -> Any:
        """The mean quantile loss of the value at risk. Of two forecasts, the lower is better."""

        def mean(one: Backtest) -> float:
            margins = one.returns + one.value_at_risk
            return float((margins * (1 - one._level - one.breaches)).mean())

        return self._by_level(mean)

    @property
    def basel_zone(self) -> Any:
        """The traffic light of the last 250 periods. At 99%, 5 breaches are yellow and 10 red."""
        from scipy.special import bdtr

        def zone(one: Backtest) -> str:
            recent = one.breaches.values[-_BASEL_PERIODS:]
            chance = bdtr(recent.sum(), recent.size, 1 - one._level) * recent.any()
            return [name for name, start in _BASEL_ZONES.items() if chance >= start][-1]

        return self._by_level(zone)

    def to_dataset(self) -> xr.Dataset:
        """The arrays, and ``wild``: where the portfolio held a value that is taken for an error."""
        return exportable(self._table.copy(deep=True))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The returns, the value at risk and the breaches, on `ax` or on a new figure."""
        return draw_backtest(ax, [one._table for one in self._at_each_level])

    @property
    def _level(self) -> Any:
        return self._table.attrs["level"]

    @property
    def _at_each_level(self) -> list["Backtest"]:
        if not np.ndim(self._level):
            return [self]
        tables = (
            self._table.isel(level=k).assign_attrs(level=x) for k, x in enumerate(self._level)
        )
        return list(map(Backtest, tables))

    @property
    def _excesses(self) -> Any:
        """As a Series, whose mean and error are NaN with too few breaches."""
        return pd.Series((-self.returns / self.expected_shortfall).values[self.breaches.values])

    def _by_level(self, figure: Callable[["Backtest"], Any]) -> Any:
        found = list(map(figure, self._at_each_level))
        return xr.DataArray(found, {"level": self._level}) if np.ndim(self._level) else found[0]

    def _rows(self) -> list[tuple[str, str]]:
        table, horizon = self._table, self._table.attrs.get("horizon", 1)
        periods = f"{table.returns.size:,}" + f" of {horizon} rows each" * (horizon > 1)
        if self.n_skipped:
            periods += f"; {self.n_skipped:,} more lack a return, a weight or a forecast"
        ratio = f"realised volatility is {self.volatility_ratio:.2f} times the predicted"
        rows = [("periods", periods), ("ratio", ratio)]
        for one in self._at_each_level:
            count = f"{int(one.breaches.sum()):,} of the {100 * one._level:g}% value at risk"
            tests = f"p = {one.coverage_pvalue:.2g} for their rate, {one.independence_pvalue:.2g}"
            rate = f"{one.breach_rate:.2%}, for an expected {1 - one._level:.2%}"
            ratio = f"{one.shortfall_ratio:.2f} times the predicted, p = {one.shortfall_pvalue:.2g}"
            rows += [
                ("breaches", f"{count}: {rate}"),
                ("tests", f"{tests} for their independence"),
                ("shortfall", "not known" if np.isnan(one.shortfall_pvalue) else ratio),
                ("scores", f"pinball loss {one.pinball_loss:.3g}; Basel zone {one.basel_zone}"),
            ]
        if closed := table.attrs.get("n_closed"):
            remedy = 'If a market was closed, pass missing="zero"'
            rows.append(("hint", f"{closed:,} periods lack only a return. {remedy}."))
        if wild := int(table.wild.sum()):
            remedy = "which count here. If they are errors, make them NaN"
            rows.append(("hint", f"{wild:,} of the periods hold wild values, {remedy}."))
        return rows


def backtest(run: Run, w: Any, level: Any, horizon: int, missing: str) -> Backtest:
    """Each stretch of rows is set against the latest forecast before it, with its weights."""
    check_horizon(horizon)
    check_choice("missing", missing, ("skip", "zero"))
    levels, given, (dim,) = checked_levels(level), held_weights(w, run), run.layout.sample
    if others := [name for name in given.dims if name not in (dim, *run.layout.feature)]:
        raise ValueError(f"A backtest takes one portfolio, and w has one for each of {others}.")
    portfolio, rows = Portfolios.of(given, run), run.history.since(0)
    starts = np.arange(run.ends[0] + 1, run.history.n_rows - horizon + 1, horizon)
    members = np.searchsorted(run.ends, starts) - 1
    returns, wild = np.empty(starts.size), np.empty(starts.size, dtype=bool)
    for k, (start, weights) in enumerate(zip(starts, portfolio.weights[0, members], strict=True)):
        own, held = rows.returns[start : start + horizon], weights != 0
        # Rows in which nothing at all traded are no period.
        own = np.nan_to_num(own) if missing == "zero" and not np.isnan(own).all() else own
        returns[k] = own[:, held].sum(axis=0) @ weights[held]
        wild[k] = (rows.scores[start : start + horizon, held] > 1).any()
    volatility = portfolio.volatility[0, members] * np.sqrt(horizon)
    judged = np.flatnonzero(~np.isnan(returns) & (volatility > 0))
    if not judged.size:
        raise ValueError(
            "There is no period to judge: none after the first forecast has a weight, and a "
            "forecast and a return for every asset that is held. Use more rows or fewer assets."
        )
    members = members[judged]
    found = tails(run, portfolio, levels, horizon, np.unique(members))[:, 0, members]
    labels = run.layout.coordinates((dim,)).to_dataset()
    if dim not in labels.indexes:
        labels = labels.assign_coords({dim: np.arange(run.history.n_rows)})
    coords = labels.isel({dim: starts[judged] + horizon - 1}).coords
    realised = xr.DataArray(returns[judged], coords, dim, attrs=run.layout.units_attribute(1))
    limit, shortfall = (with_levels(values, realised, level) for values in found)
    columns = {
        "returns": realised,
        "volatility": realised.copy(data=volatility[judged]),
        "value_at_risk": limit,
        "expected_shortfall": shortfall,
        "breaches": (limit.dims, (-realised > limit).values),
        "wild": (dim, wild[judged]),
    }
    attrs = {
        "level": levels.tolist() if np.ndim(level) else float(level),
        "horizon": int(horizon),
        "n_skipped": returns.size - judged.size,
        "n_closed": int((np.isnan(returns) & (volatility > 0)).sum()) * (missing == "skip"),
    }
    return Backtest(xr.Dataset(columns, attrs=attrs))


def _pvalue(counts: Array, expected: Array) -> float:
    """Of the likelihood-ratio test with one degree of freedom."""
    from scipy.special import chdtrc, rel_entr

    return float(chdtrc(1, max(2 * rel_entr(counts, expected).sum(), 0.0)))
