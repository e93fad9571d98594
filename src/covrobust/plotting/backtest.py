"""A portfolio's returns against their value at risk."""

from typing import TYPE_CHECKING

import xarray as xr

from .drawing import pyplot, sample_positions, titled, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_backtest(ax: "Axes | None", table: xr.Dataset) -> "Axes":
    if ax is None:
        ax = pyplot().subplots(figsize=(8, 3.8), layout="constrained")[1]
    (dim,), level = table.returns.dims, table.attrs["level"]
    returns, breaches, wild = (table[name].values for name in ("returns", "breaches", "wild"))
    limit, x = -table.value_at_risk.values, sample_positions(ax, table.indexes[dim], returns.size)
    # One fill code would flatten everything else, so wild values stay within the others' range.
    others = [*returns[~wild], *limit]
    shown = returns.clip(min(others), max(others))
    ax.plot(x, shown, ".", color="0.6", markersize=2.5, label="return")
    ax.plot(x, limit, color="C0", linewidth=1, label=f"{100 * level:g}% value at risk")
    ax.plot(x[breaches], shown[breaches], "o", color="C3", markersize=4, label="breach")
    if wild.any():
        ax.plot(x[wild], shown[wild], "x", color="k", label="wild value, perhaps off the scale")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=4, frameon=False)
    title = (
        f"Breaches: {breaches.sum():,} in {breaches.size:,} periods, "
        f"for an expected {(1 - level) * breaches.size:,.1f}"
    )
    return titled(ax, title, str(dim), with_units("return", table.returns.attrs.get("units")))
