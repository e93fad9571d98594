"""Putting an array's features in the order of a fit's, by whatever labels both have."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._memory import check_new_values
from ..._support import Array
from ..geography import FULL_CIRCLE, is_geographic, wraps
from ..layout import Layout

# Coordinates are the same if they differ by no more than a trip through float32 makes them.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_MOST_OF_A_STEP = 0.1
_ABSENT, _AMBIGUOUS = -1, -2


class UnknownLabels(ValueError):
    """An array has values that matter at labels that the fit lacks, such as the `first`."""

    first: str


def align_labels(x: xr.DataArray, layout: Layout, fill: float | None = None) -> xr.DataArray:
    """Select the fit's labels along the feature and batch dims that `x` has.

    With `fill`, `x` may lack features, which take that value, and must have it at any others.
    """
    dims = [dim for dim in layout.feature + layout.batch if dim in x.dims]
    for group, names in _telling_coordinates(x, layout).items():
        x = _by_coordinates(x, layout, group, names, fill)
        dims = [dim for dim in dims if dim not in group]
    for dim in dims:
        x = _by_index(x, layout, dim, fill if dim in layout.feature else None)
    return x


def onto_stacked_dims(
    x: xr.DataArray, layout: Layout, elsewhere: float, fill: float | None = None
) -> xr.DataArray:
    """Spread `x` over a dim into which its own dims were stacked.

    Features that never had its dims are `elsewhere`. Those whose labels it lacks are NaN, or
    `fill`, which is then as for `align_labels`.
    """
    labels = layout.labels
    levels = [
        d for d in x.dims if d in x.indexes and d in labels.xindexes and d not in layout.sizes
    ]
    if not levels:
        return x
    positions = {
        dim: xr.Variable(labels[dim].dims, _positions([labels[dim]], [x[dim]])) for dim in levels
    }
    if fill is not None:
        _check_unused(x, tuple(map(str, levels)), _picked(x, positions), fill)
    spread = xr.DataArray(x.variable.isel({d: at.clip(0) for d, at in positions.items()}))
    for dim in levels:
        spread = spread.where(positions[dim] >= 0, np.nan if fill is None else fill)
    for dim in levels:
        spread = spread.where(labels[dim].variable.notnull(), elsewhere)
    return spread.assign_coords({d: x[d].variable for d in spread.dims if d in x.indexes})


def _picked(x: xr.DataArray, positions: Mapping[Hashable, xr.Variable]) -> Array:
    """The flat positions among these dims of `x` that some feature takes its value from."""
    cells = np.array(
        [at.values.ravel() for at in xr.broadcast(*map(xr.DataArray, positions.values()))]
    )
    shape = [x.sizes[dim] for dim in positions]
    return np.ravel_multi_index(tuple(cells[:, (cells >= 0).all(axis=0)]), shape)


def _by_index(x: xr.DataArray, layout: Layout, dim: str, fill: float | None) -> xr.DataArray:
    labels = layout.labels
    wanted, given = labels.indexes.get(dim), x.indexes.get(dim)
    if wanted is None and given is not None:
        wanted = _stand_in_index(layout, dim, given)
        if wanted is None and fill is not None and given.isin(range(layout.sizes[dim])).all():
            wanted = pd.RangeIndex(layout.sizes[dim])  # as `sel` takes labels for positions
    if wanted is None or given is None:
        if x.sizes[dim] != layout.sizes[dim]:
            raise ValueError(
                f"Dim {dim!r} has length {x.sizes[dim]} here and {layout.sizes[dim]} in the "
                "data, and there are no labels on both to match by."
            )
        return x
    if wanted.equals(given):
        return x
    if not given.is_unique:
        raise ValueError(f"Dim {dim!r} has duplicate labels. Use drop_duplicates({dim!r}).")
    levels = [name for name in wanted.names if name in given.names]
    if wanted.nlevels > 1 and len(levels) == wanted.nlevels == given.nlevels:
        positions = _positions([labels[n] for n in levels], [x[n] for n in levels])
    else:
        positions = given.get_indexer(wanted)
        are_numbers = {wanted.dtype.kind, given.dtype.kind} <= set("fiu")
        if (positions < 0).any() and are_numbers and dim in labels.indexes:
            positions = np.where(positions < 0, _positions([labels[dim]], [x[dim]]), positions)
    if fill is None and (positions < 0).any():
        absent = wanted[positions < 0].tolist()
        raise ValueError(
            f"{len(absent)} of the fitted labels along {dim!r} are absent here, such as "
            f"{absent[:3]}. Add them, with reindex if they are to count as missing."
        )
    return _take(x, layout, (dim,), positions, fill)


def _stand_in_index(layout: Layout, dim: str, given: pd.Index) -> pd.Index | None:
    """For a dim without an index, the coordinate of names that `given` draws on, if any."""
    for name, variable in layout.labels.variables.items():
        if variable.dims == (dim,) and variable.dtype.kind in "OUT":
            names = pd.Index(variable.values, name=name)
            if names.is_unique and names.isin(given).any():
                return names
    return None


def _telling_coordinates(x: xr.DataArray, layout: Layout) -> dict[tuple[str, ...], list[Hashable]]:
    """For the feature dims that no index identifies, the other coordinates that both sides have."""
    labels = layout.labels
    groups: dict[tuple[str, ...], list[Hashable]] = {}
    for name, variable in sorted(labels.variables.items(), key=lambda item: -item[1].ndim):
        dims = tuple(dim for dim in layout.feature if dim in variable.dims)
        if not (name in x.coords and 0 < len(dims) == variable.ndim):
            continue
        if set(x[name].dims) != set(dims) or (name in labels.xindexes and name in x.xindexes):
            continue
        unindexed = any(dim not in labels.indexes or dim not in x.indexes for dim in dims)
        # A place says more than an index that merely counts, which is often made anew.
        if unindexed or (
            is_geographic(name, variable.attrs)
            and any(_counts(labels, level) for dim in dims for level in labels.indexes[dim].names)
        ):
            group = next((group for group in groups if set(dims) & set(group)), dims)
            if set(dims) <= set(group):
                groups.setdefault(group, []).append(name)
    return groups


def _counts(labels: xr.Dataset, name: Hashable) -> bool:
    """Whether a coordinate's labels are just 0, 1, 2, … or 1, 2, 3, …"""
    if labels[name].dtype.kind not in "fiu" or is_geographic(name, labels[name].attrs):
        return False
    values = np.unique(labels[name].values)
    values = values[~np.isnan(values)]
    return any(np.array_equal(values, first + np.arange(values.size)) for first in (0, 1))


def _by_coordinates(
    x: xr.DataArray,
    layout: Layout,
    dims: tuple[str, ...],
    names: list[Hashable],
    fill: float | None,
) -> xr.DataArray:
    labels = layout.labels
    indexes = [
        name
        for name in layout.names_along(dims)
        if name in labels.xindexes and name in x.xindexes and labels[name].dims == x[name].dims
        if name not in labels.dims or labels.indexes[name].nlevels == 1
    ]
    naming = [name for name in indexes if not _counts(labels, name)]
    places = [name for name in names if is_geographic(name, labels[name].attrs)]

    def on_grid(source: Any, chosen: Sequence[Hashable]) -> list[xr.DataArray]:
        sizes = {dim: (layout if source is labels else x).sizes[dim] for dim in dims}
        return [
            xr.DataArray(source[n].variable.set_dims(sizes), name=n, attrs=source[n].attrs)
            for n in chosen
        ]

    # Indexes settle ties between cells at one place. A coordinate may also describe a feature
    # without identifying it, as a count of observations does.
    for chosen in dict.fromkeys(map(tuple, (names + indexes, names + naming, places + naming))):
        if not set(chosen) & set(names):
            continue
        wanted, given = on_grid(labels, chosen), on_grid(x, chosen)
        positions = _positions(wanted, given)
        is_part = fill is not None and (positions >= 0).sum() == given[0].size
        if is_part or (positions >= 0).all():
            return _take(x, layout, dims, positions, fill)
    if fill is not None and (positions >= 0).any() and (positions != _AMBIGUOUS).all():
        return _take(x, layout, dims, positions, fill)
    first = int(np.argmax(positions < 0))
    place = ", ".join(f"{c.name}={c.values.flat[first]}" for c in wanted)
    cause = "is not the only one there" if positions[first] == _AMBIGUOUS else "is absent here"
    raise ValueError(
        f"Cannot match the features along {dims} by their coordinates {names}: the fitted one at "
        f"{place} {cause}. Give both the same labels as an index, or, if the order is already the "
        f"same, use drop_vars({names})."
    )


def _positions(wanted: Sequence[xr.DataArray], given: Sequence[xr.DataArray]) -> Array:
    """For each wanted cell, the flat position of the given one that agrees in every coordinate."""
    keys = np.zeros(wanted[0].size + given[0].size, dtype=np.int64)
    for pair in zip(wanted, given, strict=True):
        codes = _codes(*pair)
        keys = pd.factorize(keys * (codes.max() + 1) + codes)[0]
    ours, theirs = np.split(keys, [wanted[0].size])
    if wanted[0].shape == given[0].shape:
        # A grid that is as it was, or flipped, is known by its pattern even if cells repeat.
        cells = np.arange(ours.size).reshape(given[0].shape)
        flips = itertools.product((1, -1) if cells.ndim > 1 else (1,), repeat=cells.ndim)
        for flip in flips:
            order = cells[tuple(slice(None, None, sign) for sign in flip)].ravel()
            if np.array_equal(ours, theirs[order]):
                return order
    where = np.full(keys.max() + 1, _ABSENT)
    where[theirs] = np.arange(theirs.size)
    where[np.bincount(theirs, minlength=where.size) > 1] = _AMBIGUOUS
    if wanted[0].name not in wanted[0].xindexes or len(wanted) > 1:  # a level may well repeat
        where[(np.bincount(ours, minlength=where.size) > 1) & (where >= 0)] = _AMBIGUOUS
    return where[ours]


def _codes(wanted: xr.DataArray, given: xr.DataArray) -> Array:
    """For the values of both in turn, integers that are equal where those are the same label."""
    sides = [side.values.ravel() for side in (wanted, given)]
    if not all(side.dtype.kind in "fiu" for side in sides):
        return pd.Index(sides[0]).append(pd.Index(sides[1])).factorize()[0] + 1
    values = np.concatenate(sides)
    is_circular = wraps(wanted.name, wanted.attrs)
    finite = values[np.isfinite(values)]
    if not is_circular and (finite == np.round(finite)).all():
        return pd.factorize(values)[0] + 1
    # Ocean models mark land with a huge fill value, which must not set the tolerance.
    tolerance = _ROUNDING * np.median(np.abs(finite)) if finite.size else 0.0
    widest = np.inf
    if is_circular:
        tolerance = _ROUNDING * FULL_CIRCLE
        values = (values.astype(float) + tolerance) % FULL_CIRCLE
    elif wanted.name in wanted.xindexes:  # rounding never reaches far towards the next label
        widest = np.fmin.reduce(np.diff(np.unique(sides[0])), initial=np.inf) * _MOST_OF_A_STEP
    distinct, code_of = np.unique(values, return_inverse=True)
    reach = np.fmax(tolerance, _ROUNDING * np.abs(distinct[1:]))
    is_same = np.diff(distinct) <= np.minimum(reach, widest)
    return np.concatenate([[0], np.cumsum(~is_same)])[code_of]


def _take(
    x: xr.DataArray, layout: Layout, dims: tuple[str, ...], positions: Array, fill: float | None
) -> xr.DataArray:
    """`x` at these flat positions among `dims`, under the fit's labels."""
    shape = tuple(x.sizes[dim] for dim in dims)
    if fill is not None:
        _check_unused(x, dims, positions, fill)
    order = x.dims
    along = [name for name, c in x.coords.items() if set(c.dims) & set(dims)]
    replaced = {*x.xindexes, *layout.labels.variables}
    x = x.drop_vars([name for name in along if name in replaced or fill is not None])
    if shape != layout.shape(dims) or not np.array_equal(positions, np.arange(positions.size)):
        cells = positions.reshape(layout.shape(dims))
        if not x.size:  # nothing to take from, so all is filled
            x = x.pad({dim: (0, int(not x.sizes[dim])) for dim in dims})
            shape = tuple(x.sizes[dim] for dim in dims)
        if x.chunks is None:  # filling makes a second copy
            check_new_values(x.size // int(np.prod(shape)) * cells.size * (1 + (fill is not None)))
        x = x.isel(_indexers(dims, np.unravel_index(cells.clip(0), shape))).transpose(*order)
        if (cells < 0).any():
            x = x.where(xr.Variable(dims, cells >= 0), fill)
    own = layout.coordinates(dims).to_dataset()
    return x.assign_coords(own.drop_vars([n for n, c in own.coords.items() if not c.ndim]).coords)


def _indexers(dims: tuple[str, ...], cells: Sequence[Array]) -> Mapping[str, Any]:
    """One index for each dim where that is enough, which spares dask a pointwise selection."""
    lines = [np.moveaxis(at, k, 0).reshape(at.shape[k], -1) for k, at in enumerate(cells)]
    if all((line == line[:, :1]).all() for line in lines):
        return {dim: line[:, 0] for dim, line in zip(dims, lines, strict=True)}
    return {dim: xr.Variable(dims, at) for dim, at in zip(dims, cells, strict=True)}


def _check_unused(x: xr.DataArray, dims: tuple[str, ...], used: Array, fill: float) -> None:
    shape = [x.sizes[dim] for dim in dims]
    if not (unused := np.setdiff1d(np.arange(np.prod(shape)), used)).size:
        return
    cells = np.unravel_index(unused, shape)
    extra = x.variable.isel(
        {d: xr.Variable(dims[0], at) for d, at in zip(dims, cells, strict=True)}
    )
    matters = ((extra != fill) & extra.notnull()).any(set(extra.dims) - {dims[0]}).values
    if matters.any():
        first = int(matters.argmax())
        place = ", ".join(
            f"{dim}={x.get_index(dim)[at[first]]}" for dim, at in zip(dims, cells, strict=True)
        )
        error = UnknownLabels(
            f"{matters.sum():,} labels with a weight other than {fill:g} are not among the fitted "
            f"features, first {place}. Correct or drop them."
        )
        error.first = place
        raise error
