"""A portfolio's returns against their value at risk."""

import itertools
from typing import TYPE_CHECKING

import xarray as xr

from .drawing import pyplot, sample_positions, titled, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_backtest(ax: "Axes | None", tables: list[xr.Dataset]) -> "Axes":
    """There is a table for each level. The breaches are those of the highest."""
    if ax is None:
        ax = pyplot().subplots(figsize=(8, 3.8), layout="constrained")[1]
    table = max(tables, key=lambda one: one.attrs["level"])
    (dim,), level = table.returns.dims, table.attrs["level"]
    returns, breaches, wild = (table[name].values for name in ("returns", "breaches", "wild"))
    x = sample_positions(ax, table.indexes[dim], returns.size)
    # One fill code would flatten everything else, so wild values stay within the others' range.
    others = [*returns[~wild], *-table.value_at_risk.values]
    shown = returns.clip(min(others), max(others))
    ax.plot(x, shown, ".", color="0.6", markersize=2.5, label="return")
    for one, color in zip(tables, itertools.cycle(("C0", "C2", "C1", "C4"))):
        label = f"{100 * one.attrs['level']:g}% value at risk"
        ax.plot(x, -one.value_at_risk.values, color=color, linewidth=1, label=label)
    ax.plot(x[breaches], shown[breaches], "o", color="C3", markersize=4, label="breach")
    if wild.any():
        ax.plot(x[wild], shown[wild], "x", color="k", label="wild value, perhaps off the scale")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=4, frameon=False)
    title = (
        f"Breaches{f' at {100 * level:g}%' * (len(tables) > 1)}: {breaches.sum():,} in "
        f"{breaches.size:,} periods, for an expected {(1 - level) * breaches.size:,.1f}"
    )
    return titled(ax, title, str(dim), with_units("return", table.returns.attrs.get("units")))
