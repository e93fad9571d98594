"""A portfolio's forecasts beside what then happened."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._support import Array
from ..plotting.backtest import draw_backtest
from ..results.summary import html_table, text_table
from ..storage.exporting import exportable
from .losses import Portfolios, loss, quantile
from .run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Predicted beside realised, from `Forecast.backtest`.

    Arrays run over the periods that were judged, each under the date of its own return. Those are
    the periods in which the portfolio had a risk forecast and every asset in it had a return.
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
    def breaches(self) -> xr.DataArray:
        """Where the loss exceeded the value at risk."""
        return self._table["breaches"].copy()

    @property
    def breach_rate(self) -> float:
        """The share of periods with a breach, which should be near 1 − level."""
        return float(self.breaches.mean())

    @property
    def volatility_ratio(self) -> float:
        """Realised over predicted: the root mean square of `returns` / `volatility`. 1 is right."""
        return float(np.sqrt(((self.returns / self.volatility) ** 2).mean()))

    @property
    def coverage_pvalue(self) -> float:
        """Kupiec's test of `breach_rate`. A small value says that it is not 1 − level."""
        counts, level = np.bincount(self.breaches, minlength=2), self._table.attrs["level"]
        return _pvalue(counts, counts.sum() * np.array([level, 1 - level]))

    @property
    def independence_pvalue(self) -> float:
        """Christoffersen's test. A small value says that a breach changes the next one's odds."""
        breaches = self.breaches.values
        pairs = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
        return _pvalue(pairs, np.outer(pairs.sum(axis=1), pairs.sum(axis=0)) / max(pairs.sum(), 1))

    def to_dataset(self) -> xr.Dataset:
        """The four arrays, and ``wild``: where the portfolio held a value of ``outlier_cells``."""
        return exportable(self._table.copy(deep=True))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The returns, the value at risk and the breaches, on `ax` or on a new figure."""
        return draw_backtest(ax, self._table)

    def __repr__(self) -> str:
        return text_table("Backtest", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Backtest", self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        table, level = self._table, self._table.attrs["level"]
        skipped = table.attrs["n_skipped"]
        lacking = f"; {skipped:,} more lack a return, a weight or a forecast" if skipped else ""
        breaches = f"{int(table.breaches.sum()):,} of the {100 * level:g}% value at risk"
        tests = f"p = {self.coverage_pvalue:.2g} for their rate, {self.independence_pvalue:.2g}"
        rows = [
            ("periods", f"{table.returns.size:,}{lacking}"),
            ("breaches", f"{breaches}: {self.breach_rate:.2%}, for an expected {1 - level:.2%}"),
            ("tests", f"{tests} for their independence"),
            ("ratio", f"realised volatility is {self.volatility_ratio:.2f} times the predicted"),
        ]
        if wild := int(table.wild.sum()):
            remedy = "which count here. If they are errors, make them NaN"
            rows.append(("hint", f"{wild:,} of the periods hold wild values, {remedy}."))
        return rows


def backtest(run: Run, portfolio: Portfolios, level: float) -> Backtest:
    """Each row is set against the latest forecast before it, with that forecast's weights."""
    variance, (dim,), first = portfolio.variance, run.layout.sample, run.ends[0] + 1
    if others := [name for name in variance.dims if name != dim]:
        raise ValueError(f"A backtest takes one portfolio, and w has one for each of {others}.")
    value_at_risk = loss(run, portfolio, level, quantile, "value_at_risk")
    rows = run.history.since(first)
    members = np.searchsorted(run.ends, np.arange(first, run.history.n_rows)) - 1
    held = portfolio.weights[0, members]
    returns = (np.where(held != 0, rows.returns, 0.0) * held).sum(axis=1)
    volatility, limit = np.sqrt(variance.values)[members], value_at_risk.values[members]
    judged = np.flatnonzero(~np.isnan(returns) & (volatility > 0))
    if not judged.size:
        raise ValueError(
            "There is no period to judge: none after the first forecast has a weight, and a "
            "forecast and a return for every asset that is held. Use more rows or fewer assets."
        )
    units = run.layout.units_attribute(1)
    columns = {
        "returns": (returns, units),
        "volatility": (volatility, units),
        "value_at_risk": (limit, units),
        "breaches": (-returns > limit, {}),
        "wild": (((held != 0) & ~np.isnan(rows.scores)).any(axis=1), {}),
    }
    labels = run.layout.coordinates((dim,)).to_dataset()
    if dim not in labels.indexes:
        labels = labels.assign_coords({dim: np.arange(run.history.n_rows)})
    return Backtest(
        xr.Dataset(
            {name: (dim, values[judged], attrs) for name, (values, attrs) in columns.items()},
            labels.isel({dim: first + judged}).coords,
            {"level": float(level), "n_skipped": returns.size - judged.size},
        )
    )


def _pvalue(counts: Array, expected: Array) -> float:
    """Of the likelihood-ratio test with one degree of freedom."""
    from scipy.special import chdtrc, rel_entr

    return float(chdtrc(1, max(2 * rel_entr(counts, expected).sum(), 0.0)))
