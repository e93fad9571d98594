"""Giving a Dataset's variables their own grids back, after they were stacked as features."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..layout import Layout
from ..reading.quantities import DIFFERENCE_UNITS, dequantified, units_of


def find_grids(dataset: xr.Dataset, layout: Layout, skipped: tuple[str, ...]) -> xr.Dataset:
    """For each fitted variable, on its own grid and with its units: its cells' flat features."""
    shared = layout.batch + layout.sample
    used = dataset[[name for name in dataset.data_vars if str(name) not in skipped]]
    features = np.arange(layout.count(layout.feature)).reshape(layout.shape(layout.feature))
    grids = used.coords.to_dataset().drop_dims(shared, errors="ignore").copy(deep=True).load()
    for name, array in used.data_vars.items():
        dims = [dim for dim in array.dims if dim not in shared]
        if len(used) == 1:
            cells = features if dims else features.squeeze()
        elif "variable" in layout.feature:
            own = xr.Variable(layout.feature, features).isel(variable=list(used).index(name))
            cells = own.transpose(*dims).values
        else:
            own_features = features[layout.labels["variable"].values == name]
            at = [
                used.get_index(dim).get_indexer(layout.labels[dim].values[own_features])
                for dim in dims
            ]
            cells = np.empty([array.sizes[dim] for dim in dims], dtype=int)
            cells[tuple(at)] = own_features if dims else own_features[0]
        grids[name] = xr.Variable(dims, cells, units_of(dequantified(array)))
    return grids


def on_grids(
    array: xr.DataArray, layout: Layout, grids: xr.Dataset, power: int, absolute: bool
) -> xr.Dataset:
    """An array whose last dims are the features, as a Dataset like the fitted one."""
    leading = array.dims[: array.ndim - len(layout.feature)]
    flat = array.data.reshape(*array.shape[: len(leading)], layout.count(layout.feature))
    variables = {}
    for name, cells in grids.data_vars.items():
        units, difference = cells.attrs.get("units"), cells.attrs.get(DIFFERENCE_UNITS)
        own = replace(layout, units=units, difference_units=difference)
        attrs = own.units_attribute(power, absolute)
        own_cells = flat[..., cells.values.ravel()].reshape(flat.shape[:-1] + cells.shape)
        variables[name] = (leading + cells.dims, own_cells, attrs)
    others = array.coords.to_dataset().drop_dims(layout.feature, errors="ignore")
    return xr.Dataset(variables, grids.coords).assign_coords(others.coords).copy(deep=False)
