"""Checksums of a plain Dataset's values, whatever its order of dims, chunks and types of number."""

import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array
from ..results.schema import stored_batch_dims
from .plain import stored_name

_ATTRIBUTE = "covrobust_checksums"


def with_checksums(plain: xr.Dataset) -> xr.Dataset:
    recorded = {
        "sizes": dict(plain.sizes),
        "attributes": {name: _of_text(str(value)) for name, value in plain.attrs.items()},
        "variables": {name: _of_variable(variable) for name, variable in plain.variables.items()},
        "ranks": {dim: np.argsort(order).tolist() for dim, order in _sorting(plain).items()},
    }
    return plain.assign_attrs({_ATTRIBUTE: json.dumps(recorded)})


def check_checksums(plain: xr.Dataset) -> None:
    """Version 1 has none, and a user who edits a file on purpose removes them."""
    if _ATTRIBUTE not in plain.attrs:
        return
    recorded = json.loads(plain.attrs[_ATTRIBUTE])
    for name, checksum in recorded["attributes"].items():
        if _of_text(str(plain.attrs[name])) != checksum:
            raise ValueError(f"the attribute {name!r} does not match its checksum")
    if _is_selection(plain, recorded["sizes"]):
        return
    changed = _first_changed(plain, recorded["variables"])
    if changed and _first_changed(_in_saved_order(plain, recorded), recorded["variables"]):
        raise ValueError(
            f"{changed!r} does not match its checksum (to keep an edit of your own, remove the "
            f"attribute {_ATTRIBUTE!r})"
        )


def _first_changed(plain: xr.Dataset, checksums: dict[str, int]) -> str | None:
    changed = (
        n for n, checksum in checksums.items() if _of_variable(plain.variables[n]) != checksum
    )
    return next(changed, None)


def _sorting(plain: xr.Dataset) -> dict[str, Array]:
    """For each batch dim, the order that sorts its members, whatever order they are in now.

    They sort by their labels, and then by their other single numbers, such as the λs.
    """
    batch = [dim for dim in map(stored_name, stored_batch_dims(plain.attrs)) if dim in plain.dims]
    orders = {}
    for dim in batch:
        keys = []
        for name in sorted(plain.variables, key=lambda name: (name == dim, str(name))):
            variable = plain.variables[name]
            if dim in variable.dims and set(variable.dims) <= set(batch) and variable.size:
                values = variable.transpose(dim, ...).values.reshape(plain.sizes[dim], -1)
                values = values if values.dtype.kind in "biuf" else np.array(values.tolist(), str)
                keys.append(np.sort(values)[:, 0])  # the other batch dims may be reordered too
        orders[dim] = np.lexsort(keys) if keys else np.arange(plain.sizes[dim])
    return orders


def _in_saved_order(plain: xr.Dataset, recorded: dict[str, Any]) -> xr.Dataset:
    """Undo any reordering of the members. Version 2 has no ranks, so they are taken as sorted."""
    ranks = recorded.get("ranks", {})
    return plain.isel({d: order[ranks.get(d, slice(None))] for d, order in _sorting(plain).items()})


def _is_selection(plain: xr.Dataset, sizes: dict[str, int]) -> bool:
    """Whether batch members were picked out, as by `isel`. Damage does not resize a dim."""
    resized = {dim for dim, size in sizes.items() if plain.sizes.get(dim) != size}
    return bool(resized) and resized <= {*map(stored_name, stored_batch_dims(plain.attrs))}


def _of_text(text: str) -> int:
    return zlib.crc32(text.encode("utf-8", "surrogatepass"))


def _of_variable(variable: xr.Variable) -> int:
    ordered = variable.transpose(*sorted(variable.dims, key=str))
    checksum = _of_text(json.dumps([ordered.dims, ordered.shape]))
    if ordered.dtype.kind not in "biuf":
        return zlib.crc32(json.dumps(ordered.values.tolist()).encode(), checksum)
    is_float = ordered.dtype.kind == "f"
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    dtype = "<f8" if is_float else "<i8"
    # Piece by piece, so that a large array is not copied whole.
    for piece in np.nditer(ordered.values, flags, op_dtypes=dtype, order="C", casting="unsafe"):
        values = np.asarray(piece)
        if is_float:  # NaN and zero each have several bit patterns
            values = np.where(np.isnan(values), np.nan, values + 0.0)
        checksum = zlib.crc32(values.astype(dtype).tobytes(), checksum)
    return checksum
