"""The plots of an estimate, reached through ``result.plot``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ._support import check_choice, check_integer, require
from .labelled.geography import is_longitude
from .labelled.schema import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Plots"]

_MOST_TICKS = 40
_MOST_MATRIX_FEATURES = 1000
# Users' labels stay text, whatever dollar signs they hold.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class Plots:
    """Each method draws on `ax`, or on a new figure, and returns the matplotlib Axes."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """The positive eigenvalues of Ŝ, on a log scale."""
        ax, values = self._axes(ax), self._record.fields["eigenvalues"][0]
        values = values[values > 0]
        ax.plot(values, "o-", markersize=4)
        if values.size:
            ax.set_yscale("log")
        ax.locator_params(axis="x", integer=True)
        units = self._record.layout.units_attribute(2).get("units")
        return _titled(
            ax,
            f"Spectrum (rank {self._record.scalar('rank')})",
            "mode",
            _with_units("eigenvalue", units),
        )

    def components(self, mode: int = 0, ax: "Axes | None" = None, **labels: Any) -> "Axes":
        """One component: a map over two feature dims, or bars along one.

        Parameters
        ----------
        mode : int
            Which component, counted from 0.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        **labels
            With more than two feature dims, the part to show, such as ``level=500``.
        """
        self._check_single()
        check_integer("mode", mode, 0)
        if mode >= (rank := self._record.scalar("rank")):
            raise ValueError(f"There is no mode {mode}: the estimate has rank {rank}.")
        component = self._record.labelled("components").isel(mode=mode).sel(labels)
        if component.size > 1:
            component = component.squeeze()
        if component.ndim > 2:
            raise ValueError(
                f"A map shows two dims, and the component has {component.dims}. Pick a label for "
                f"the others, as in components({component.dims[0]}=...)."
            )
        ax = self._axes(ax)
        (_draw_map if component.ndim == 2 else _draw_bars)(ax, component)
        share = self._record.fields["eigenvalues"][0, mode] / np.nansum(
            self._record.factored(0).variance
        )
        return _titled(ax, f"Mode {mode}: {share:.0%} of the variance")

    def outliers(self, ax: "Axes | None" = None) -> "Axes":
        """Each sample's outlier score, with the cut-off and the flagged samples marked."""
        ax, layout = self._axes(ax), self._record.layout
        scores, flagged = (self._record.fields[name][0] for name in ("outlier_score", "is_outlier"))
        index = layout.labels.indexes.get(layout.sample[0]) if len(layout.sample) == 1 else None
        positions = _sample_positions(index, scores.size)
        shown = np.where(scores > 0, scores, np.nan)
        ax.plot(positions[~flagged], shown[~flagged], ".", markersize=4, label="sample")
        ax.plot(positions[flagged], shown[flagged], "x", color="C3", label="outlier")
        ax.axhline(1.0, color="0.4", linestyle="--", linewidth=1, label="cut-off")
        ax.set_yscale("log")
        if positions.dtype.kind == "M":
            dates = require("matplotlib.dates", "plot", "Plotting")
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        elif isinstance(index, xr.CFTimeIndex):
            ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        ax.legend()
        title = f"{flagged.sum():,} of {flagged.size:,} samples flagged"
        return _titled(ax, title, " × ".join(layout.sample), "outlier score")

    def matrix(self, kind: str = "correlation", ax: "Axes | None" = None) -> "Axes":
        """The "correlation" or "covariance" matrix. Of over 1000 features, an even selection."""
        check_choice("kind", kind, ("correlation", "covariance"))
        ax, layout, whole = self._axes(ax), self._record.layout, self._record.factored(0)
        usable = np.flatnonzero(whole.variance > 0)
        usable = usable if usable.size else np.flatnonzero(~whole.masked)
        features = usable[:: -(-usable.size // _MOST_MATRIX_FEATURES)]
        part = whole.select(features)
        values = part.correlation() if kind == "correlation" else part.matrix()
        limit = np.abs(np.nan_to_num(values)).max() or 1.0
        image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        units = layout.units_attribute(2 * (kind == "covariance")).get("units")
        ax.figure.colorbar(image, ax=ax).set_label(_with_units(kind, units), **_AS_TEXT)
        if len(layout.feature) == 1:
            names = [layout.label_at(layout.feature[0], int(k)) for k in features]
            _name_ticks(ax.xaxis, names, rotation=90)
            _name_ticks(ax.yaxis, names)
        note = (
            f" ({features.size:,} of {usable.size:,} features)"
            if features.size < usable.size
            else ""
        )
        name = " × ".join(layout.feature)
        return _titled(ax, kind.capitalize() + note, name, name)

    def convergence(self, ax: "Axes | None" = None) -> "Axes":
        """The optimality residual at each of the solver's steps."""
        ax, record = self._axes(ax), self._record
        history = record.fields["history"][0]
        counts = np.arange(1, history.size + 1)
        if history.size == 0:
            counts, history = record.fields["n_iter"], record.fields["residual"]
        # An exact zero has no place on a log scale, so it is drawn at rounding level.
        ax.semilogy(
            counts, np.maximum(history, 1e-16), "o-", markersize=4, label=record.scalar("solver")
        )
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        state = "converged" if record.scalar("converged") else "did not converge"
        return _titled(ax, f"{record.scalar('solver')} {state}", "step", "optimality residual")

    def _check_single(self) -> None:
        if batch := self._record.layout.batch:
            raise ValueError(
                f"A plot shows one estimate, and this result has one for each of {batch}. Pick "
                f"one first, as in result.isel({batch[0]}=0).plot."
            )

    def _axes(self, ax: "Axes | None") -> "Axes":
        self._check_single()
        if ax is not None:
            return ax
        return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _titled(ax: "Axes", title: str, x: str | None = None, y: str | None = None) -> "Axes":
    ax.set_title(title, **_AS_TEXT)
    if x and y:
        ax.set_xlabel(x, **_AS_TEXT)
        ax.set_ylabel(y, **_AS_TEXT)
    return ax


def _with_units(name: str, units: str | None) -> str:
    return f"{name} [{units}]" if units not in (None, "", "1") else name


def _name_ticks(axis: Any, names: list[str], **style: Any) -> None:
    stride = -(-len(names) // _MOST_TICKS)
    size = "medium" if len(names) <= 12 else "x-small"
    axis.set_ticks(
        range(0, len(names), stride), names[::stride], fontsize=size, **style, **_AS_TEXT
    )


def _sample_positions(index: pd.Index | None, count: int) -> np.ndarray:
    if isinstance(index, xr.CFTimeIndex):
        return np.array([date.year + (date.dayofyr - 1) / 366 for date in index])
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index is not None and index.dtype.kind in "iuf" else np.arange(count)


def _place(axis: Any, values: xr.DataArray, dim: Any, **style: Any) -> np.ndarray:
    """Label the axis for this dim, and return where its entries go."""
    index = values.indexes.get(dim)
    axis.set_label_text(_with_units(str(dim), values[dim].attrs.get("units")), **_AS_TEXT)
    if index is not None:
        if index.dtype.kind in "iuf" and (
            index.is_monotonic_increasing or index.is_monotonic_decreasing
        ):
            return index.to_numpy()
        _name_ticks(axis, [str(label) for label in index], **style)
    return np.arange(values.sizes[dim])


def _draw_bars(ax: "Axes", component: xr.DataArray) -> None:
    component = component if component.ndim else component.expand_dims("feature")
    positions = _place(ax.xaxis, component, component.dims[0], rotation=90).astype(float)
    width = np.abs(np.diff(positions)).min() if positions.size > 1 else 1.0
    ax.bar(positions, component.values, width * (0.8 if positions.size <= 100 else 1.0))
    ax.axhline(0.0, color="0.2", linewidth=0.8)
    ax.set_ylabel("loading")


def _draw_map(ax: "Axes", component: xr.DataArray) -> None:
    first = component.dims[0]
    if is_longitude(first, component[first].attrs) or str(first).lower() in ("x", "i"):
        component = component.T
    y, x = (
        _place(ax.yaxis, component, component.dims[0]),
        _place(ax.xaxis, component, component.dims[1]),
    )
    limit = float(abs(component).max())
    mesh = ax.pcolormesh(
        x, y, component.values, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="nearest"
    )
    ax.set_facecolor("0.6")  # shows through where features are masked
    ax.figure.colorbar(mesh, ax=ax, label="loading")
