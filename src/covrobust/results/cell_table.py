"""The wild values and the lasting faults as tables, under the data's own labels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array
from ..labelled.layout import OF_SAMPLE, Layout
from ..labelled.time.dates import flat_labels, time_coordinate
from ..labelled.time.order import sample_order
from .schema import Record

Labels = dict[Hashable, xr.Variable]

_CELL, _WINDOW_END = "cell", "window_end"
_COLUMNS = {"value": 1, "expected": 1, "score": 0, "trust": 0}  # with powers of the data's units


def wild_places(record: Record) -> tuple[Array, Array, Array, Array]:
    """For each wild value: its member, its slot in the `wild_` fields, its sample and feature."""
    members, slots = np.nonzero(~np.isnan(record.fields["wild_sample"]))
    samples, features = (
        record.fields[name][members, slots].astype(int) for name in ("wild_sample", "wild_feature")
    )
    return members, slots, samples, features


def cell_table(record: Record) -> xr.Dataset:
    members, slots, samples, features = wild_places(record)
    columns = {
        name: (
            record.fields[f"wild_{name}"][members, slots],
            record.layout.units_attribute(power, absolute=True),
        )
        for name, power in _COLUMNS.items()
    }
    return _table(_CELL, columns, _cell_labels(record, members, samples, features))


def period_table(record: Record) -> xr.Dataset:
    layout, (members, slots, samples, features) = record.layout, wild_places(record)
    cells = pd.DataFrame(
        {name: record.fields[f"wild_{name}"][members, slots] for name in (*_COLUMNS, "period")}
    ).assign(member=members, feature=features, time=sample_order(layout)[samples])
    cells = cells.assign(offset=cells["value"] - cells["expected"])[cells["period"] > 0]
    periods = cells.groupby(["member", "feature", "period"])
    first, last = (
        _cell_labels(record, members[at], samples[at], features[at])
        for at in (x.to_numpy(int) for x in (periods["time"].idxmin(), periods["time"].idxmax()))
    )
    dims = layout.sample if layout.rolled is None else (layout.rolled + OF_SAMPLE,)
    along = [str(name).removesuffix(OF_SAMPLE) for name in layout.names_along(dims)]
    dim = "time" if "time" in along else along[0]
    name = dim if layout.rolled is not None else time_coordinate(layout) or dim
    if name not in first:  # a MultiIndex gives only its levels
        name = next(level for level in along if level in first)
    columns = {
        "start": (first[name].data, {}),
        "end": (last[name].data, {}),
        "offset": (periods["offset"].mean().to_numpy(), layout.units_attribute(1)),
        "trust": (periods["trust"].mean().to_numpy(), {}),
    }
    return _table("period", columns, {k: v for k, v in first.items() if k not in along})


def _table(dim: str, columns: dict[str, tuple[Any, dict[str, str]]], labels: Labels) -> xr.Dataset:
    for name in (dim, *columns):
        labels = _set_apart(labels, name)
    labels = {name: xr.Variable((dim,) * x.ndim, x.data, x.attrs) for name, x in labels.items()}
    return xr.Dataset({name: (dim, *column) for name, column in columns.items()}, labels)


def _cell_labels(record: Record, members: Array, samples: Array, features: Array) -> Labels:
    layout, positions = record.layout, _positions(record, members, samples, features)
    labels = _labels_at(layout, positions)
    if (rolled := layout.rolled) is not None:
        # A value goes under its own date. Its window's date is another matter.
        ends, dim = record.fields["window_end"][members], rolled + OF_SAMPLE
        end = _labels_at(layout, positions | {dim: ends}).get(dim, xr.Variable(_CELL, ends))
        labels.pop(rolled, None)
        for name in [name for name in labels if str(name).endswith(OF_SAMPLE)]:
            labels[str(name).removesuffix(OF_SAMPLE)] = labels.pop(name)
        labels = _set_apart(labels, _WINDOW_END) | {_WINDOW_END: end}
    return labels


def describe_sample(record: Record, member: int, sample: int) -> str:
    """As `Layout.describe`, but a window's sample goes by its own date."""
    layout = record.layout
    if layout.rolled is None:
        return layout.describe(layout.sample, sample)
    position = int(_among_all_samples(record, member, sample))
    return f"{layout.rolled}={layout.label_at(layout.rolled + OF_SAMPLE, position)}"


def sample_index(record: Record, samples: Array) -> tuple[str, pd.Index | None, Array]:
    """For one estimate: the samples' name, their labels if they have any, and where these are."""
    layout = record.layout
    if layout.rolled is not None:
        index = layout.labels.indexes.get(layout.rolled + OF_SAMPLE)
        return layout.rolled, index, _among_all_samples(record, 0, samples)
    index = layout.labels.indexes.get(layout.sample[0]) if len(layout.sample) == 1 else None
    return " × ".join(layout.sample), index, samples


def _among_all_samples(record: Record, members: Array | int, samples: Array | int) -> Array:
    return record.fields["window_end"][members] + samples - (record.layout.sizes["window"] - 1)


def _positions(record: Record, members: Array, samples: Array, features: Array) -> dict[str, Array]:
    layout, positions = record.layout, {}
    flat = {layout.batch: members, layout.sample: samples, layout.feature: features}
    if layout.rolled is not None:
        del flat[layout.sample]
        positions[layout.rolled + OF_SAMPLE] = _among_all_samples(record, members, samples)
    for dims, places in flat.items():
        if dims:
            positions.update(zip(dims, np.unravel_index(places, layout.shape(dims)), strict=True))
    return positions


def _labels_at(layout: Layout, positions: Mapping[str, Array]) -> Labels:
    """Every coordinate at these points. A dim without labels gives its positions."""
    found: Labels = {dim: xr.Variable(_CELL, at) for dim, at in positions.items()}
    for name, variable in layout.labels.variables.items():
        at = tuple(positions[str(dim)] for dim in variable.dims)
        if not at:
            found[name] = variable.copy()
            continue
        if variable.ndim > 1:
            values = variable.values[at]
        elif isinstance(index := flat_labels(layout, name), pd.MultiIndex):
            del found[name]  # its levels are coordinates too
            continue
        else:
            # NumPy has no type for time zones and periods.
            is_plain = isinstance(index.dtype, np.dtype) or index.inferred_type == "string"
            values = variable.values[at] if is_plain else index[at[0]].array
        found[name] = xr.Variable(_CELL, values, dict(variable.attrs))
    return found


def _set_apart(labels: Labels, name: str) -> Labels:
    """The labels, with a suffix on one that has a name which the table needs."""
    free = name
    while free in labels:
        free += "_label"
    return {free if key == name else key: variable for key, variable in labels.items()}
