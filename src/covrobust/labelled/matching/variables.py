"""Matching a Dataset's variables to those of a fit, and stacking them as the fit did."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..layout import Layout
from ..reading.inputs import data_variables, flattened, numeric

VARIABLE = "variable"


def fitted_names(dataset: xr.Dataset, layout: Layout) -> list[Hashable]:
    """The variables in `dataset` that were fitted, in the fit's order."""
    if VARIABLE in layout.labels.coords:
        wanted = list(dict.fromkeys(layout.labels[VARIABLE].values.ravel().tolist()))
    elif layout.name is not None:
        wanted = [layout.name]
    else:
        return [_only_candidate(dataset, layout)]
    given = {str(name): name for name in dataset.data_vars}
    if names := [given[str(name)] for name in wanted if str(name) in given]:
        return names
    raise ValueError(
        f"The fit is of {', '.join(map(repr, wanted))}, and this Dataset holds only "
        f"{list(dataset.data_vars)}. Give its variables the fitted names, with rename."
    )


def _only_candidate(dataset: xr.Dataset, layout: Layout) -> Hashable:
    """For a fit that does not know its variable's name."""
    shared = [dim for dim in (*layout.sample, layout.rolled) if dim in dataset.dims]
    needed = [*shared, *(dim for dim in layout.feature if dim in dataset.dims)]
    if len(names := data_variables(dataset, needed)) != 1:
        raise ValueError(
            f"The fit does not name its variable, so it is not known which of "
            f"{names or list(dataset.data_vars)} is meant. Pass that one alone, as dataset[name]."
        )
    return names[0]


def check_unfitted(dataset: xr.Dataset, names: list[Hashable], fill: float) -> None:
    """Refuse weights on any variable but the fitted `names`, since they would be lost."""
    for name in data_variables(dataset, ()):
        if name not in names and (numeric(dataset[name]).fillna(fill) != fill).any():
            raise ValueError(
                f"The variable {name!r} has weights other than {fill:g}, but is not among the "
                "fitted variables. Correct its name, or drop it."
            )


def variable_on_grid(array: xr.DataArray, layout: Layout) -> Hashable | None:
    """Of fitted variables on different grids, the one whose dims `array` has.

    None for other fits, and for an array that has a dim over the variables.
    """
    dim = _flat_dim(layout)
    if dim is None or {dim, VARIABLE} & set(array.dims):
        return None
    grids = _grids(layout, dim, array)
    own = {level for grid in grids.values() for level in grid} & set(array.dims)
    if len(names := [name for name, grid in grids.items() if set(grid) == own]) != 1:
        raise ValueError(
            f"An array with the dims {array.dims} does not tell which of the fitted variables it "
            f"is for. Their dims are {grids}. Pass a Dataset, as in array.to_dataset(name=...)."
        )
    return names[0]


def stacked_like_fit(dataset: xr.Dataset, layout: Layout, may_lack: bool) -> xr.DataArray:
    """A Dataset of fitted variables as one array, with the dims that the fit made of them.

    The form comes from the fit and never from the variables that happen to be here, so that one
    variable's values cannot be spread over another's features.
    """
    names, dim = list(dataset.data_vars), _flat_dim(layout)
    if dim is None and VARIABLE not in layout.sizes:
        return dataset[names[0]]
    if dim is None:
        grids = dict.fromkeys(names, tuple(d for d in layout.feature if d != VARIABLE))
    else:
        grids = _grids(layout, dim, dataset)
    if not may_lack and (dim is not None or VARIABLE in layout.feature):
        fitted = dict.fromkeys(layout.labels[VARIABLE].values.tolist())
        if absent := [name for name in fitted if name not in names]:
            raise ValueError(
                f"The fitted variable {absent[0]!r} is absent here. Add it, filled with NaN if it "
                "is to count as missing."
            )
    levels = tuple(dict.fromkeys(level for grid in grids.values() for level in grid))
    shared = tuple(str(d) for d in dataset[names[0]].dims if d not in levels)
    for name in names:
        # A fit to single numbers gives itself a feature dim, which no variable has.
        own = [d for d in grids[name] if d in dataset.dims or layout.sizes.get(d) != 1]
        if set(dataset[name].dims) != {*shared, *own}:
            raise ValueError(
                f"The variable {name!r} has the dims {dataset[name].dims}, and needs "
                f"{(*shared, *own)}: those that it was fitted on, and the same further ones as the "
                "other variables. Broadcast it, or select from it."
            )
    if dim is None:
        return dataset.to_dataarray()
    stacked = flattened(_with_fitted_labels(dataset, layout, levels), shared, levels)
    return stacked if dim == "feature" else stacked.rename(feature=dim)


def _flat_dim(layout: Layout) -> str | None:
    """The feature dim into which variables on different grids were flattened."""
    dims = layout.labels[VARIABLE].dims if VARIABLE in layout.labels.coords else ()
    is_flat = len(dims) == 1 and dims[0] != VARIABLE and dims[0] in layout.feature
    return str(dims[0]) if is_flat else None


def _grids(
    layout: Layout, dim: str, given: xr.Dataset | xr.DataArray
) -> dict[Hashable, tuple[str, ...]]:
    """Each flattened variable's own dims. Its labels are NaN along those of the others."""
    labels = layout.labels
    levels = {
        str(name): labels.variables[name].notnull().values
        for name in layout.names_along((dim,))
        if name not in (dim, VARIABLE) and (name in labels.xindexes or name in given.dims)
    }
    variables = labels[VARIABLE].values
    return {
        name: tuple(level for level, has in levels.items() if has[variables == name].any())
        for name in dict.fromkeys(variables.tolist())
    }


def _with_fitted_labels(dataset: xr.Dataset, layout: Layout, levels: tuple[str, ...]) -> xr.Dataset:
    """A dim with nothing to match by must have the fitted length, and is taken in that order."""
    for level in levels:
        if level in dataset.dims and not any(level in c.dims for c in dataset.coords.values()):
            fitted = layout.labels[level].to_index().dropna().unique()
            if len(fitted) != dataset.sizes[level]:
                raise ValueError(
                    f"Dim {level!r} has length {dataset.sizes[level]} here and {len(fitted)} in "
                    "the data, and there are no labels on both to match by."
                )
            dataset = dataset.assign_coords({level: np.asarray(fitted)})
    return dataset
