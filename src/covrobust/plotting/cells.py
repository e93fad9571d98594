"""Where the wild values are: by date and feature, or on a map."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.cell_table import sample_index, wild_places
from ..results.schema import Record
from .drawing import AS_TEXT, draw_pattern, drawable, name_ticks, sample_positions, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_FEATURES = 40
_NAMED_WORST = 5
_MOST_COUNT_TICKS = 6
# In square points, for a score of 1 and for one of `_FULL_SIZE_AT` or more.
_SMALLEST_DOT, _LARGEST_DOT, _FULL_SIZE_AT = 10.0, 90.0, 10.0


def draw_cells(ax: "Axes", record: Record, labels: Mapping[str, Any]) -> "Axes":
    layout = record.layout
    if labels or sum(size > 1 for size in layout.shape(layout.feature)) > 1:
        return _draw_counts(ax, record, labels)
    return _draw_timeline(ax, record)


def _title(count: int) -> str:
    return f"{count:,} wild value{'' if count == 1 else 's'}"


def _draw_counts(ax: "Axes", record: Record, labels: Mapping[str, Any]) -> "Axes":
    layout, features = record.layout, wild_places(record)[3]
    counts = np.bincount(features, minlength=layout.count(layout.feature)).astype(float)
    counts[np.isnan(record.fields["location"][0])] = np.nan
    field = layout.label(counts.reshape(layout.shape(layout.feature)), layout.feature)
    field = drawable(field.sel(labels), "cells")
    earlier = len(ax.collections)
    draw_pattern(ax, field, "wild values")
    for drawn in ax.collections[earlier:]:
        # Counts have no negative half, and a single one must stand out against none.
        drawn.set_cmap(_count_colours(most := int(field.fillna(0).max()) or 1))
        drawn.set_clim(-0.5, most + 0.5)
        if drawn.colorbar is not None:
            drawn.colorbar.set_ticks(range(0, most + 1, -(-most // _MOST_COUNT_TICKS)))
    return titled(ax, _title(int(field.sum())))


def _count_colours(most: int) -> Any:
    import matplotlib

    shades = matplotlib.colormaps["YlOrRd"](np.linspace(1.0, 0.45, most))[::-1]
    return matplotlib.colors.ListedColormap([(1.0, 1.0, 1.0, 1.0), *shades])


def _draw_timeline(ax: "Axes", record: Record) -> "Axes":
    layout, (_, slots, samples, features) = record.layout, wild_places(record)
    value, expected, score = (
        record.fields[f"wild_{name}"][0, slots] for name in ("value", "expected", "score")
    )
    used = np.flatnonzero(~np.isnan(record.fields["outlier_score"][0]))
    sample_name, index, rows = sample_index(record, np.concatenate([samples, used]))
    x = sample_positions(ax, index, int(rows.max(initial=0)) + 1)[rows]
    x, span = x[: samples.size], x[samples.size :]
    count = layout.count(layout.feature)
    dim = max(layout.feature, key=layout.sizes.__getitem__)
    if span.size:  # an unseen line keeps every date and feature in view
        ax.plot([span.min(), span.max()], [0, count - 1], linestyle="none")

    growth = np.log(np.clip(score, 1, _FULL_SIZE_AT)) / np.log(_FULL_SIZE_AT)
    sizes = _SMALLEST_DOT + (_LARGEST_DOT - _SMALLEST_DOT) * growth
    high = value > expected
    for chosen, marker, colour, label in (
        (high, "^", "C3", "too high"),
        (~high, "v", "C0", "too low"),
    ):
        style: dict[str, Any] = {"marker": marker, "label": label, "linewidths": 0}
        ax.scatter(x[chosen], features[chosen], sizes[chosen], colour, **style)
    if count <= _MOST_NAMED_FEATURES:
        name_ticks(ax.yaxis, [layout.label_at(dim, k) for k in range(count)])
        ax.grid(axis="y", color="0.92")
        ax.set_axisbelow(True)
    else:
        for k in np.argsort(-score)[:_NAMED_WORST]:
            name = layout.label_at(dim, int(features[k]))
            ax.annotate(name, (x[k], features[k]), (5, 2), textcoords="offset points", **AS_TEXT)
    ax.invert_yaxis()
    marks: Any = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).legend_handles
    for mark in marks:
        mark.set_sizes([_LARGEST_DOT / 2])
    position = "" if count <= _MOST_NAMED_FEATURES else " (position)"
    return titled(ax, _title(score.size), sample_name, dim + position)
