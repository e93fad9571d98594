"""How much each sample counts: given weights, matched by label, times an exponential decay."""

import datetime
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._support import Array, check_positive
from ...estimation.prepare.refusals import TooLittleData
from ...estimation.prepare.samples import Samples
from ..layout import Layout
from ..matching.labels import align_labels
from ..time.cycles import hours_and_months, places_in_cycles
from ..time.dates import flat_labels, is_dated, sample_times, time_coordinate
from ..time.durations import duration_seconds, fixed_seconds, plain_span
from ..time.order import sample_order
from ..time.text_dates import is_ordered_however_read
from .frames import as_pandas, from_frame, from_series
from .inputs import numeric, without_kept_dims
from .lists import as_array
from .quantities import is_quantity
from .trusted import vouched_values

Halflife = float | datetime.timedelta | None

# A weight that would underflow stays just above 0, so that its sample is still screened.
_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True, eq=False)
class Weighting:
    """Some samples' `times`, which are seconds if `halflife` is a duration, and `given` weights.

    `clocks` are their `hours_and_months`, and `vouched` is as in `Samples`.
    """

    times: Array
    given: Array | None
    halflife: Halflife
    clocks: Array | None
    vouched: Array | None

    def __getitem__(self, rows: slice) -> "Weighting":
        given = None if self.given is None else self.given[rows]
        clocks = None if self.clocks is None else self.clocks[:, rows]
        vouched = None if self.vouched is None else self.vouched[rows]
        return Weighting(self.times[rows], given, self.halflife, clocks, vouched)

    def samples(self) -> Samples:
        counted = slice(None) if self.given is None else self.given > 0
        seasons = None if self.clocks is None else places_in_cycles(self.clocks, counted)
        vouched = self.vouched if self.vouched is not None and self.vouched.any() else None
        return Samples(self.times, self._weights(), seasons=seasons, vouched=vouched)

    def _weights(self) -> Array | None:
        """The decay is measured back from the latest of these samples."""
        if self.given is None and self.halflife is None:
            return None
        weights = np.ones(self.times.size) if self.given is None else self.given.copy()
        if (counted := weights > 0).any():
            shares = weights[counted] / weights.max() * self._decay(self.times[counted])
            weights[counted] = np.maximum(shares, _LEAST_WEIGHT)
        return weights

    def _decay(self, times: Array) -> Array | float:
        if self.halflife is None:
            return 1.0
        if isinstance(self.halflife, datetime.timedelta):
            clock, halflife = times, self.halflife.total_seconds()
        else:
            clock, halflife = np.unique(times, return_inverse=True)[1], self.halflife
        return np.exp2((clock - clock.max()) / halflife)


def _checked_halflife(value: Any, layout: Layout) -> Halflife:
    """A number of samples as a float, and any kind of duration as a timedelta."""
    if (value := plain_span("halflife", value)) is None:
        return None
    if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        check_positive("halflife", value)
        # Dates that cannot be read leave it open which samples are the latest.
        name = time_coordinate(layout)
        if name is not None and not is_ordered_however_read(flat_labels(layout, name)):
            sample_times(layout, "halflife")
        return float(value)
    # A value that is no duration has that as its fault, whether or not there are dates.
    times = sample_times(layout, "A halflife that is a duration" if fixed_seconds(value) else None)
    return datetime.timedelta(seconds=duration_seconds("halflife", value, times))


def member_weightings(
    layout: Layout, sample_weight: Any, halflife: Any, trusted: Any = None
) -> list[Weighting]:
    """One for each member of the batch."""
    halflife, times = _checked_halflife(halflife, layout), sample_order(layout)
    clocks, masks = hours_and_months(layout), vouched_values(trusted, layout)
    if sample_weight is None:
        return [Weighting(times, None, halflife, clocks, mask) for mask in masks]
    weights = matched_weights(sample_weight, layout)
    if weights.size and not weights.any():
        raise TooLittleData("sample_weight is zero for every sample. At least two need more.")
    members = zip(weights, masks, strict=True)
    return [Weighting(times, given, halflife, clocks, mask) for given, mask in members]


def matched_weights(sample_weight: Any, layout: Layout) -> Array:
    """Checked weights of shape (batches, samples)."""
    dims, weights = layout.batch + layout.sample, _labelled(sample_weight, layout)
    if weights.dtype.kind == "m":  # such as the lengths of months, from their bounds
        weights = weights / np.timedelta64(1, "s")
    weights = without_kept_dims(numeric(weights.rename("sample_weight"))).compute()
    for dim in map(str, weights.dims):
        weights = _without_repeats(weights, dim, layout)
        if dim not in layout.sizes and dim in layout.names_along(dims):
            weights = _by_coordinate(weights, dim, layout)
    if foreign := [dim for dim in weights.dims if dim not in dims]:
        raise ValueError(
            f"sample_weight may vary only along {dims}, but also has the dims {foreign}. To weight "
            "features, pass weights=."
        )
    try:
        weights = align_labels(weights, replace(layout, feature=layout.sample))
    except ValueError as error:
        raise ValueError(
            f"sample_weight needs one weight for each sample, with 0 to leave it out. {error}"
        ) from error
    own = tuple(map(str, weights.dims))
    values = np.asarray(weights.values, dtype=float)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        first = int(bad.argmax())
        raise ValueError(
            f"sample_weight must be finite and at least 0, but {bad.sum():,} weights are not. The "
            f"first is {values.flat[first]} at {layout.describe(own, first) or 'every sample'}. "
            "To leave a sample out, give it the weight 0."
        )
    return layout.flat(xr.Variable(own, values), layout.batch, layout.sample)


def _labelled(weights: Any, layout: Layout) -> xr.DataArray:
    if isinstance(weights, xr.DataArray):
        return weights
    if isinstance(weights, xr.Dataset | str) or callable(weights):
        raise TypeError(
            "sample_weight must be a DataArray, a Series or an array of numbers, not a "
            f"{type(weights).__name__}."
        )
    table = pd.Series(weights) if isinstance(weights, Mapping) else as_pandas(weights)
    if isinstance(table, pd.DataFrame):
        if table.shape[1] > 1:
            return from_frame(table.rename_axis(_dim_of(table.index, layout)))
        table = table.iloc[:, 0]
    if not isinstance(table, pd.Series):
        return _from_plain(table if is_quantity(table) else as_array(table), layout)
    # Other libraries' columns have no labels, unless dates stand beside them.
    if not (isinstance(weights, pd.Series | pd.DataFrame | Mapping) or is_dated(table.index)):
        return _from_plain(table.to_numpy(), layout)
    if table.dtype.kind == "m":
        table = table.dt.total_seconds()
    if table.index.nlevels > 1 and set(table.index.names) <= set(layout.sizes):
        return xr.DataArray.from_series(table)
    return from_series(table, _dim_of(table.index, layout))


def _dim_of(index: pd.Index, layout: Layout) -> str:
    """The dim or coordinate of the data that an index stands for."""
    if index.name in layout.names_along(layout.batch + layout.sample):
        return str(index.name)
    if index.nlevels == 1 and is_dated(index) and (name := time_coordinate(layout)) is not None:
        return str(name)
    if len(layout.sample) > 1:
        raise ValueError(
            f"Cannot tell along which of {layout.sample} sample_weight runs. Name its index after "
            "one of them."
        )
    return layout.sample[0]


def _from_plain(array: Any, layout: Layout) -> xr.DataArray:
    """An array's axes are told by their lengths, where that leaves no doubt."""
    if array.ndim == 0:
        return xr.DataArray(array)
    groups = [layout.sample, layout.batch + layout.sample, *((dim,) for dim in layout.sample)]
    groups += [tuple(dim for dim in layout.sizes if dim in group) for group in groups]
    fitting = {group for group in groups if layout.shape(group) == array.shape}
    if not fitting and array.ndim == 1:
        samples = (group for group in groups if set(group) == set(layout.sample))
        fitting = {group for group in samples if layout.count(group) == array.size}
    if len(fitting) != 1:
        sizes = {dim: layout.sizes[dim] for dim in layout.sample}
        cause = f"could run along any of {sorted(fitting)}" if fitting else f"does not fit {sizes}"
        raise ValueError(
            f"sample_weight has the shape {array.shape}, which {cause}. Give one weight for each "
            "sample, or pass a DataArray to match by label."
        )
    dims = fitting.pop()
    return xr.DataArray(array.reshape(layout.shape(dims)), dims=dims)


def _without_repeats(weights: xr.DataArray, dim: str, layout: Layout) -> xr.DataArray:
    """Repeated labels are matched if they are the data's own, or if their weights agree."""
    index = weights.indexes.get(dim)
    if index is None or index.is_unique:
        return weights
    if dim in layout.sizes and dim not in layout.labels.indexes:
        return weights
    if dim in layout.labels.coords and index.equals(flat_labels(layout, dim)):
        return weights
    first = weights.isel({dim: ~index.duplicated()})
    spread = first.variable.isel({dim: first.indexes[dim].get_indexer(index)})
    differs = (spread != weights.variable) & (spread.notnull() | weights.variable.notnull())
    if differs.any():
        label = index[int(differs.any(set(weights.dims) - {dim}).values.argmax())]
        raise ValueError(
            f"sample_weight gives {dim}={label} several different weights, and its labels are not "
            "in the data's order, so they cannot be matched. Give it the data's own index."
        )
    return first


def _by_coordinate(weights: xr.DataArray, name: str, layout: Layout) -> xr.DataArray:
    """Weights along one of the data's coordinates, such as a level of a stacked dim."""
    wanted, given = flat_labels(layout, name), weights.get_index(name)
    positions = np.arange(len(given)) if given.equals(wanted) else given.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"sample_weight has no weight for {name}={wanted[int(positions.argmin())]}. It needs "
            "one for each sample, with 0 to leave it out."
        )
    coordinate = layout.labels.variables[name]
    at = xr.Variable(coordinate.dims, positions.reshape(coordinate.shape))
    others = {dim: weights[dim].variable for dim in weights.indexes if dim in layout.sizes}
    return xr.DataArray(weights.variable.isel({name: at}), others)
