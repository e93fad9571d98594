"""A run as one Dataset: its estimate, and beside it the arrays from which it goes on."""

import json
import math
from collections.abc import Hashable
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from ..labelled.layout import OF_SAMPLE, Layout
from ..results.schema import Record
from ..storage.plain import FORECAST_ATTRIBUTE, free_prefix
from .assets import Assets
from .history import History, Rows
from .judging import Limits
from .modes import Modes
from .options import Options
from .own import OwnVariances
from .run import Run
from .scatters import Scatters
from .schedule import forecast_rows
from .state import Prediction, State

# The axes of each array. Assets are flat, and `live` runs over those whose age is not −1.
_AXES = {
    **dict.fromkeys(Rows._fields, ("row", "asset")),
    **dict.fromkeys((field.name for field in fields(Assets)), ("asset",)),
    **dict.fromkeys((field.name for field in fields(Modes)), ("live",)),
    **dict.fromkeys(("variances", "moving", "averages"), ("halflife", "asset")),
    **dict.fromkeys(("decays", "counts"), ("average",)),
    **dict.fromkeys(("run", "largest", "earlier"), ("run_row", "asset")),
    "vectors": ("live", "live_2"),
    "matrices": ("average", "live", "live_2"),
    **dict.fromkeys(("ages", "n_averaged"), ("asset",)),
    "recent": ("recent_row", "asset"),
}
# Version 3 lacks these. They start as zeros, in the shape of another array.
_LATER = {
    "largest": "run", "n_repeats": "n_moves", "rounding": "mean", "trusted": "returns",
    "averages": "variances", "earlier": "run", "n_averaged": "mean",
}  # fmt: skip


def to_dataset(run: Run, record: Record) -> xr.Dataset:
    dataset, state = record.to_dataset(), run.state
    prefix = free_prefix(dataset, "forecast_")
    arrays = run.history.since(0)._asdict()
    for part in (state, state.assets, state.own, state.scatters, state.modes):
        arrays |= vars(part)
    variables = {
        prefix + name: ([prefix + axis for axis in axes], np.array(arrays[name]))
        for name, axes in _AXES.items()
    }
    description = {
        "prefix": prefix,
        "variables": list(variables),
        "options": asdict(run.options),
        "n_rows": state.scatters.n_rows,
        "n_stale": state.n_stale,
    }
    return dataset.assign(variables).assign_attrs({FORECAST_ATTRIBUTE: json.dumps(description)})


def from_dataset(dataset: xr.Dataset) -> Run:
    description, record = (
        json.loads(dataset.attrs[FORECAST_ATTRIBUTE]),
        Record.from_dataset(dataset),
    )
    prefix, options = description["prefix"], _options(description["options"])
    absent = [name for name in _LATER if prefix + name not in description["variables"]]
    dataset = dataset.assign(
        {prefix + name: xr.zeros_like(dataset[prefix + _LATER[name]]) for name in absent}
    )
    if prefix + "sizes" not in description["variables"]:
        dataset = dataset.assign({prefix + "sizes": abs(dataset[prefix + "shocks"])})
    arrays = {
        name: np.ascontiguousarray(dataset[prefix + name].transpose(*(prefix + a for a in axes)))
        for name, axes in _AXES.items()
    }

    def build(kind: Any, **others: Any) -> Any:
        names = [field.name for field in fields(kind) if field.name not in others]
        return kind(**{name: arrays[name] for name in names}, **others)

    scatters = build(Scatters, n_rows=description["n_rows"])
    parts = {"assets": build(Assets), "own": build(OwnVariances), "modes": build(Modes)}
    state = build(State, **parts, scatters=scatters, n_stale=description["n_stale"], _model=None)
    history = History().followed_by(np.array([arrays[name] for name in Rows._fields]))
    layout = record.layout if options.step is None else _unrolled(record.layout)
    ends = record.fields.get("window_end", np.array([history.n_rows - 1]))
    is_whole = layout.count(layout.sample) == history.n_rows
    if not (is_whole and np.array_equal(ends, forecast_rows(layout, options))):
        raise ValueError("the forecast's dates were selected or reordered")
    locations, counts = record.fields["location"], record.fields["n_effective"]
    predictions = tuple(map(Prediction, map(record.factored, range(ends.size)), locations, counts))
    return Run(layout, options, state, history, ends, predictions, record.skipped_variables)


def _options(stored: dict[str, Any]) -> Options:
    """Version 3 does not store the limits, so it gets those of 0.3.0, which wrote it."""
    stored = {
        "is_legacy": True,
        "longest_holiday": math.ceil(10 / stored["period"]),
        "longest_halt": math.ceil(63 / stored["period"]),
        "limits": {"cap": 4.2, "wild": 12.0, "fade": 3.0, "least_wild": 1.5, "roughest": 4.0},
    } | stored
    return Options(limits=Limits(**stored.pop("limits")), **stored)


def _unrolled(layout: Layout) -> Layout:
    """The inverse of `rolled_layout`, for windows that end with the last row."""
    dim = str(layout.rolled)
    names: dict[Hashable, str] = {
        name: str(name).removesuffix(OF_SAMPLE) for name in layout.names_along((dim + OF_SAMPLE,))
    }
    labels = layout.labels.drop_vars(names.values(), errors="ignore").rename(names)
    sizes = {dim: labels.sizes[dim]} | {name: layout.sizes[name] for name in layout.feature}
    return replace(layout, batch=(), sample=(dim,), sizes=sizes, labels=labels)
