"""The plots of an estimate, reached through ``result.plot``."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import check_choice, check_integer
from ..results.cell_table import sample_index
from ..results.schema import Record
from .cells import draw_cells
from .drawing import (
    AS_TEXT,
    axes,
    draw_pattern,
    drawable,
    name_ticks,
    sample_positions,
    titled,
    with_units,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MATRIX_FEATURES = 1000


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
        return titled(
            ax,
            f"Spectrum (rank {self._record.scalar('rank')})",
            "mode",
            with_units("eigenvalue", units),
        )

    def components(self, mode: int = 0, ax: "Axes | None" = None, **labels: Any) -> "Axes":
        """One component: a map over two feature dims, or bars along one.

        Parameters
        ----------
        mode : int
            Which component, counted from 0.
        ax : matplotlib.axes.Axes, optional
            Where to draw. It may have a cartopy projection.
        **labels
            With more than two feature dims, the part to show, such as ``level=500``.
        """
        self._check_single()
        check_integer("mode", mode, 0)
        if mode >= (rank := self._record.scalar("rank")):
            raise ValueError(f"There is no mode {mode}: the estimate has rank {rank}.")
        component = self._record.labelled("components").isel(mode=mode).sel(labels)
        component, ax = drawable(component, "components"), self._axes(ax)
        draw_pattern(ax, component, "loading")
        share = self._record.fields["eigenvalues"][0, mode] / np.nansum(
            self._record.factored(0).variance
        )
        return titled(ax, f"Mode {mode}: {share:.0%} of the variance")

    def outliers(self, ax: "Axes | None" = None) -> "Axes":
        """Each sample's outlier score, with the cut-off and the flagged samples marked."""
        ax = self._axes(ax)
        scores, flagged = (self._record.fields[name][0] for name in ("outlier_score", "is_outlier"))
        name, index, rows = sample_index(self._record, np.arange(scores.size))
        # A window's padding, which has no scores, can reach back before the first sample.
        positions = sample_positions(ax, index, int(rows.max()) + 1)[rows.clip(0)]
        shown = np.where(scores > 0, scores, np.nan)
        ax.plot(positions[~flagged], shown[~flagged], ".", markersize=4, label="sample")
        ax.plot(positions[flagged], shown[flagged], "x", color="C3", label="outlier")
        ax.axhline(1.0, color="0.4", linestyle="--", linewidth=1, label="cut-off")
        ax.set_yscale("log")
        ax.legend()
        title = f"{flagged.sum():,} of {flagged.size:,} samples flagged"
        return titled(ax, title, name, "outlier score")

    def cells(self, ax: "Axes | None" = None, **labels: Any) -> "Axes":
        """The wild values: by date and feature, or over two feature dims as a map of their count.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        **labels
            With more than two feature dims, the part to show, such as ``level=500``.
        """
        return draw_cells(self._axes(ax), self._record, labels)

    def matrix(self, kind: str = "correlation", ax: "Axes | None" = None) -> "Axes":
        """The "correlation" or "covariance" matrix. Of over 1000 features, an even selection."""
        check_choice("kind", kind, ("correlation", "covariance"))
        ax, layout, whole = self._axes(ax), self._record.layout, self._record.factored(0)
        usable = np.flatnonzero(whole.variance > 0)
        usable = usable if usable.size else np.flatnonzero(~whole.masked)
        if usable.size == 0:
            return titled(ax, f"{kind.capitalize()}: too little data")
        features = usable[:: -(-usable.size // _MOST_MATRIX_FEATURES)]
        values = whole.among(features)
        if kind == "correlation":
            std = np.sqrt(np.where(np.diag(values) > 0, np.diag(values), np.nan))
            values /= np.outer(std, std)
        limit = np.abs(np.nan_to_num(values)).max() or 1.0
        image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        units = layout.units_attribute(2 * (kind == "covariance")).get("units")
        ax.figure.colorbar(image, ax=ax).set_label(with_units(kind, units), **AS_TEXT)
        if len(layout.feature) == 1:
            names = [layout.label_at(layout.feature[0], int(k)) for k in features]
            name_ticks(ax.xaxis, names, rotation=90)
            name_ticks(ax.yaxis, names)
        note = (
            f" ({features.size:,} of {usable.size:,} features)"
            if features.size < usable.size
            else ""
        )
        name = " × ".join(layout.feature)
        return titled(ax, kind.capitalize() + note, name, name)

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
        return titled(ax, f"{record.scalar('solver')} {state}", "step", "optimality residual")

    def _check_single(self) -> None:
        if batch := self._record.layout.batch:
            raise ValueError(
                f"A plot shows one estimate, and this result has one for each of {batch}. Pick "
                f"one first, as in result.isel({batch[0]}=0).plot."
            )

    def _axes(self, ax: "Axes | None") -> "Axes":
        self._check_single()
        return axes(ax)
