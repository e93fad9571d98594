"""The plots of EOFs, reached through ``eofs.plot``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._support import check_choice, check_integer
from ..labelled.time.dates import flat_labels, time_coordinate
from ..plotting.drawing import (
    axes,
    draw_pattern,
    drawable,
    pyplot,
    sample_positions,
    titled,
    with_units,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .result import EOFs

_KINDS = {"regression": "regression_maps", "correlation": "correlation_maps", "loading": "patterns"}
_PANEL_INCHES = (5.5, 2.4)
# The PC's axis reaches this far beyond the samples that were kept.
_HEADROOM = 1.2


class EOFPlots:
    """``eofs.plot()`` is ``eofs.plot.modes()``. The others draw on `ax`, or on a new figure."""

    def __init__(self, eofs: "EOFs") -> None:
        self._eofs = eofs

    def modes(
        self, n_modes: int = 3, kind: str = "regression", projection: Any = None, **labels: Any
    ) -> "Figure":
        """The usual figure: a row for each mode, with its map, or a Dataset's maps, and its PC.

        Parameters
        ----------
        n_modes : int
            The most modes to show.
        kind, **labels
            As for `pattern`.
        projection : cartopy.crs.Projection, optional
            The maps' projection.
        """
        self._check_mode(0)
        check_integer("n_modes", n_modes, 1)
        rows = [
            self._maps(mode, kind, labels, "plot")
            for mode in range(min(n_modes, self._eofs.variance.size))
        ]
        shape = (len(rows), len(rows[0]) + 1)
        size = (_PANEL_INCHES[0] * shape[1], _PANEL_INCHES[1] * shape[0])
        figure = pyplot().figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(*shape)
        for mode, maps in enumerate(rows):
            for column, (name, values) in enumerate(maps.items()):
                ax = figure.add_subplot(
                    grid[mode, column], projection=projection if values.ndim else None
                )
                self._draw(ax, mode, kind, name, values)
            self.pc(mode, figure.add_subplot(grid[mode, -1]))
        return figure

    __call__ = modes

    def pattern(
        self, mode: int = 0, ax: "Axes | None" = None, kind: str = "regression", **labels: Any
    ) -> "Axes":
        """One mode's map, or bars if the features lie along one dim.

        Parameters
        ----------
        mode : int
            Which mode, counted from 0.
        ax : matplotlib.axes.Axes, optional
            Where to draw. It may have a cartopy projection.
        kind : {"regression", "correlation", "loading"}
            Whether to show `regression_maps`, `correlation_maps` or `patterns`.
        **labels
            The part to show, such as ``level=500``, or ``variable="tas"`` of a Dataset.
        """
        self._check_mode(mode)
        maps = self._maps(mode, kind, labels, "pattern")
        if len(maps) > 1:
            raise ValueError(
                f"One map shows one variable, and there are {list(maps)}. Pick one, as in "
                f"pattern(variable={next(iter(maps))!r}), or draw all with plot()."
            )
        return self._draw(axes(ax), mode, kind, *maps.popitem())

    def pc(self, mode: int = 0, ax: "Axes | None" = None) -> "Axes":
        """One mode's PC in standard deviations. Crosses, kept in view, mark what was set aside."""
        self._check_mode(mode)
        ax, layout, pc = axes(ax), self._eofs._layout, self._eofs.pcs.isel(mode=mode)
        dates = time_coordinate(layout)
        if dates is None or pc[dates].ndim > 1:
            dates = layout.time_dim
        dim = pc[dates].dims[0]
        index = flat_labels(layout, dates) if dates in pc.coords else None
        positions = sample_positions(ax, index, pc.sizes[dim])
        # Further sample dims, such as an ensemble's members, get a line each.
        order, pc = np.argsort(positions, kind="stable"), pc.transpose(dim, ...)
        values, aside = (v.values.reshape(order.size, -1)[order] for v in (pc, pc["set_aside"]))
        values = values / np.sqrt(self._eofs.variance.values[mode])
        kept, positions = np.where(aside, np.nan, values), positions[order]
        ax.plot(positions, kept, color="C0", linewidth=1, alpha=values.shape[1] ** -0.5)
        limit = _HEADROOM * np.nanmax(np.abs(kept))
        if aside.any():
            marks = positions[aside.nonzero()[0]], values[aside].clip(-limit, limit)
            ax.plot(*marks, "x", color="C3", clip_on=False, label="set aside")
            ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
        ax.axhline(0.0, color="0.4", linewidth=0.8)
        ax.set_ylim(-limit, limit)
        return titled(ax, f"PC {mode}", str(dates), "standard deviations")

    def spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """Each mode's share of the variance on a log scale, with North's error as a bar."""
        self._check_mode(0)
        ax, eofs = axes(ax), self._eofs
        percent = 100 * eofs.variance_fraction.values
        errors = percent * eofs.north_error.values / eofs.variance.values
        ax.errorbar(np.arange(percent.size), percent, errors, fmt="o", markersize=4, capsize=3)
        ax.set_yscale("log")
        ax.set_ylim(bottom=percent.min() / 2)  # a bar may reach down to 0
        ax.yaxis.set_major_formatter("{x:g}")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        return titled(ax, "Spectrum, with North's errors", "mode", "share of the variance [%]")

    def _check_mode(self, mode: int) -> None:
        if batch := self._eofs._layout.batch:
            raise ValueError(
                f"A plot shows one set of EOFs, and there is one for each of {batch}. Pick one "
                f"first, as in eofs.isel({batch[0]}=0).plot."
            )
        check_integer("mode", mode, 0)
        if mode >= (count := self._eofs.variance.size):
            raise ValueError(f"There is no mode {mode}: there are {count}, counted from 0.")

    def _maps(
        self, mode: int, kind: str, labels: dict[str, Any], method: str
    ) -> dict[Any, xr.DataArray]:
        """By the name of a Dataset's variable, or under None."""
        check_choice("kind", kind, _KINDS)
        maps, labels = getattr(self._eofs, _KINDS[kind]).isel(mode=mode), dict(labels)
        if isinstance(maps, xr.DataArray):
            return {None: drawable(maps.sel(labels), method)}
        names = list(maps)
        if "variable" in labels:
            check_choice("variable", labels["variable"], names)
            names = [labels.pop("variable")]
        return {name: drawable(maps.sel(labels)[name], method) for name in names}

    def _draw(self, ax: "Axes", mode: int, kind: str, name: Any, values: xr.DataArray) -> "Axes":
        label = with_units(kind, values.attrs.get("units"))
        draw_pattern(ax, values, label, 1.0 if kind == "correlation" else None)
        share = self._eofs.variance_fraction.values[mode]
        variable = "" if name is None else f", {name}"
        return titled(ax, f"Mode {mode}{variable}: {share:.1%} of the variance")
