"""EOFs as one Dataset: their estimate, and beside it the modes and a Dataset's grids."""

import json
from collections.abc import Hashable
from typing import Any

import xarray as xr

from ..result import CovarianceEstimate
from ..results.schema import Record
from ..storage.label_codec import from_json, to_json
from ..storage.plain import EOFS_ATTRIBUTE, free_prefix

# The parts of an `EOFs`: its estimate, fields and grids, and whether it is rotated.
Parts = tuple[CovarianceEstimate, dict[str, xr.DataArray], xr.Dataset | None, bool]

# The axes of each field, after the batch dims.
_AXES = {
    "variance": ("mode",),
    "patterns": ("mode", "feature"),
    "pcs": ("sample", "mode"),
    "n_independent": ("mode",),
    "scale": ("feature",),
    "field_variance": ("feature",),
}


def to_dataset(parts: Parts) -> xr.Dataset:
    estimate, fields, grids, is_rotated = parts
    dataset = estimate._record.to_dataset()
    prefix = free_prefix(dataset, "eof_")
    arrays = {**fields, "set_aside": fields["pcs"].set_aside}
    variables = {
        prefix + name: ([prefix + "mode" if dim == "mode" else dim for dim in x.dims], x.values)
        for name, x in arrays.items()
    }
    description: dict[str, Any] = {
        "prefix": prefix,
        "rotated": is_rotated,
        "attrs": {name: field.attrs for name, field in fields.items()},
        "grids": None,
    }
    if grids is not None:
        # A variable's own grid may use the names of the fit's stacked labels.
        own = grids.rename({name: f"{prefix}cells_{k}" for k, name in enumerate(grids)})
        own = own.rename({name: f"{prefix}grid_{name}" for name in {*own.dims, *own.coords}})
        dataset = dataset.assign_coords(own.coords)
        variables |= {str(name): (list(cells.dims), cells.values) for name, cells in own.items()}
        description["grids"] = [[to_json(name), cells.attrs] for name, cells in grids.items()]
    description["variables"] = list(variables)
    return dataset.assign(variables).assign_attrs({EOFS_ATTRIBUTE: json.dumps(description)})


def from_dataset(dataset: xr.Dataset) -> Parts:
    description = json.loads(dataset.attrs[EOFS_ATTRIBUTE])
    prefix = description["prefix"]
    of_grids = [name for name in dataset.coords if str(name).startswith(prefix)]
    record = Record.from_dataset(dataset.drop_vars(of_grids))
    layout, fields = record.layout, {}
    dims_of = {"mode": ("mode",), "sample": layout.sample, "feature": layout.feature}
    for name, axes in _AXES.items():
        dims = layout.batch + tuple(dim for axis in axes for dim in dims_of[axis])
        order = (prefix + dim if dim == "mode" else dim for dim in dims)
        values = dataset.variables[prefix + name].transpose(*order).values
        fields[name] = layout.label(values, dims, name).assign_attrs(description["attrs"][name])
    set_aside = dataset.variables[prefix + "set_aside"].transpose(*layout.batch, *layout.sample)
    fields["pcs"].coords["set_aside"] = set_aside.dims, set_aside.values.astype(bool)
    grids = description["grids"] and _grids(dataset, prefix, description["grids"], of_grids)
    return CovarianceEstimate(record), fields, grids, description["rotated"]


def _grids(dataset: xr.Dataset, prefix: str, entries: list, labels: list[Hashable]) -> xr.Dataset:
    names = {f"{prefix}cells_{k}": from_json(name) for k, (name, _) in enumerate(entries)}
    grids = dataset.drop_vars([n for n in dataset.variables if n not in {*names, *labels}])
    grids = grids.rename({n: str(n).removeprefix(f"{prefix}grid_") for n in {*grids.dims, *labels}})
    cells = {
        name: (grids[stored].dims, grids[stored].values.astype(int), attrs)
        for (stored, name), (_, attrs) in zip(names.items(), entries, strict=True)
    }
    return xr.Dataset(cells, grids.coords)
