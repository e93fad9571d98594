"""Finding the replacements for the gaps and wild values in new data, in that data's own layout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, ramp
from ..estimation.mend.new_rows import Limits
from ..labelled.layout import Layout
from ..labelled.matching.alignment import apply_to_rows, as_vectors
from ..labelled.matching.labels import align_labels
from ..labelled.time.dates import (
    flat_labels,
    is_dated,
    last_instants,
    sample_dates,
    time_coordinate,
)
from ..linalg.blocks import MemoryBlocks
from ..linalg.cells import fingerprints
from ..linalg.factored import FactoredCovariance
from .bounds import UNBOUNDED, Bounds
from .conditional import Predictor
from .schema import Record

_NO_MEMBER = -1
# Where no value is replaced, one predicts in full up to the first of these many σ, which a Gaussian
# passes once in 10⁹, and not at all beyond the second.
_FADING = (6.0, 12.0)


@dataclass(frozen=True, eq=False)
class Repairer:
    record: Record
    models: Sequence[FactoredCovariance]
    bounds: Bounds = UNBOUNDED

    def patch(self, x: xr.DataArray) -> xr.DataArray:
        """An array like `x` that holds the replacements, and NaN wherever `x` is to stay."""
        layout = self.record.layout
        added = [d for d in layout.feature if d not in x.dims and layout.count(layout.feature) == 1]
        full = x.expand_dims(added)
        columns = _fitted_columns(full, layout)
        sizes = {dim: full.sizes[dim] for dim in layout.feature}

        def on_rows(member: int, rows: Array) -> Array:
            patch = np.full(rows.shape, np.nan)
            if member != _NO_MEMBER:
                patch[:, columns] = self.replacements(member, rows.take(columns, axis=1))
            return patch

        own = replace(layout, sizes=layout.sizes | sizes, labels=full.coords.to_dataset())
        patch = apply_to_rows(full, own, on_rows, sizes, "patch", 0, _members_for(full, layout))
        return patch.squeeze(added).transpose(*x.dims)

    def replacements(self, member: int, rows: Array) -> Array:
        """As `patch`, for rows of the fit's flat features."""
        predictor, patch = (
            Predictor.of(self.record, self.models, member),
            np.full(rows.shape, np.nan),
        )
        if not predictor.known.any():
            return patch
        deviations, model = predictor.deviations(rows), predictor.model
        gaps = np.isnan(deviations)
        wild = self._wild(member, rows, deviations)
        wanted = (gaps | wild) & predictor.known & ~gaps.all(axis=1, keepdims=True)
        if (touched := wanted.any(axis=1)).any():
            given = np.where(wild, np.nan, deviations)[touched]
            if np.isnan(self.record.fields["fingerprint"][member]).all():
                # No value is replaced, as the fit did not look for wild ones. Nor may one spread.
                given = _tamed(given, np.sqrt(model.variance))
            values = predictor.values(model.conditioned(given, with_variances=False)[0])
            patch[touched] = np.where(wanted[touched], values.clip(*self.bounds), np.nan)
        return patch

    def _wild(self, member: int, rows: Array, deviations: Array) -> Array:
        """The fit's verdict on the rows that it judged, and a fresh one on the others."""
        fields = {name: values[member] for name, values in self.record.fields.items()}
        wild = np.zeros(rows.shape, dtype=bool)
        if np.isnan(fields["fingerprint"]).all():  # the fit did not look for wild values
            return wild
        marks = fingerprints(MemoryBlocks(rows))
        listed = fields["wild_trust"] <= 0.5  # a forecast also lists real moves that it clipped
        verdicts = pd.DataFrame(
            {
                "mark": fields["fingerprint"][fields["wild_sample"][listed].astype(int)],
                "column": fields["wild_feature"][listed].astype(int),
                "value": fields["wild_value"][listed],
            }
        ).drop_duplicates()
        found = verdicts.merge(pd.DataFrame({"mark": marks, "row": np.arange(marks.size)}))
        i, j = found["row"].to_numpy(), found["column"].to_numpy()
        same = rows[i, j] == found["value"].to_numpy()  # different rows can share a fingerprint
        wild[i[same], j[same]] = True

        new = ~np.isin(marks, fields["fingerprint"][~np.isnan(fields["outlier_score"])])
        if new.any():
            limits = Limits(*(fields[name] for name in Limits.__annotations__))
            location = fields["location"]
            wild[new] = limits.wild(self.models[member], location, deviations[new] + location)
        return wild


def _tamed(deviations: Array, std: Array) -> Array:
    """With lone wild values drawn to 0. In a crash all are large, so each is judged against the
    harmonic mean of its row.
    """
    sizes = np.abs(deviations) / np.where(std > 0, std, np.nan)
    count, reciprocals = (~np.isnan(sizes)).sum(axis=1), np.nansum(1 / (1 + sizes), axis=1)
    usual = np.maximum(count / np.where(count > 0, reciprocals, 1.0) - 1, 1.0)
    return deviations * (1 - ramp(sizes / usual[:, None], *_FADING))


def _fitted_columns(x: xr.DataArray, layout: Layout) -> Array:
    """For each fitted feature, its flat position among those of `x`."""
    dims = [dim for dim in layout.feature if dim in x.dims]
    if len(dims) < len(layout.feature):
        as_vectors(x, layout)  # says what is lacking
    labels = x.coords.to_dataset()
    labels = labels.drop_dims([dim for dim in labels.dims if dim not in dims])
    shape = [x.sizes[dim] for dim in dims]
    positions = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), labels.coords, dims)
    return align_labels(positions, layout).transpose(*dims).values.ravel()


def _members_for(x: xr.DataArray, layout: Layout) -> xr.DataArray:
    """The member that serves each of the samples in `x`."""
    rolled = _windows_dim(layout)
    places = [
        _latest_windows(x, layout, dim) if dim == rolled else _batch_places(x, layout, dim)
        for dim in layout.batch
    ]
    members = xr.Variable((), 0)
    for dim, at in zip(layout.batch, places, strict=True):
        members = members * layout.sizes[dim] + at
    for at in places:
        members = members.where(at >= 0, _NO_MEMBER)
    return xr.DataArray(members)


def _windows_dim(layout: Layout) -> str | None:
    if layout.rolled is None and layout.sample == ("window",) and layout.batch:
        # Format version 1 does not record the dim, which is the last of the batch.
        index = layout.labels.indexes.get(layout.batch[-1])
        return layout.batch[-1] if index is not None and is_dated(index) else None
    return layout.rolled


def _batch_places(x: xr.DataArray, layout: Layout, dim: str) -> xr.Variable:
    """Where the labels that `x` has for a batch dim stand among the fit's."""
    if dim not in x.dims and (dim not in x.coords or x[dim].ndim):
        raise ValueError(
            f"There is an estimate for each {dim!r}, and the data does not say which it belongs "
            f"to. Give it that dim, or pick one estimate first, as with result.isel({dim}=0)."
        )
    labels = (x if dim in x.dims else x.expand_dims(dim))[dim]
    theirs = Layout((dim,), (), (), {dim: labels.size}, labels.coords.to_dataset(), None)
    if dim not in x.coords:
        theirs = replace(theirs, labels=xr.Dataset())
    try:
        places = align_labels(layout.label(np.arange(layout.sizes[dim]), (dim,)), theirs).variable
    except ValueError as error:
        raise ValueError(
            f"The data has labels along {dim!r} for which there is no estimate. Select those of "
            f"the fit first, as with data.sel({dim}=result.rank.{dim})."
        ) from error
    return places if dim in x.dims else places[0]


def _latest_windows(x: xr.DataArray, layout: Layout, dim: str) -> xr.Variable:
    """For each sample, the last window that ends no later than it."""
    others = [str(d) for d in x.dims if d not in layout.feature + layout.batch]
    own = dim if dim in x.dims or dim in x.coords or len(others) != 1 else others[0]
    along = x[own].dims if own in x.coords or own in x.dims else None
    remedy = f"Label the data's samples like the fit's {dim!r}, or pick one window with isel."
    if along is None or len(along) > 1:
        raise ValueError(f"Cannot tell which window each sample belongs to. {remedy}")
    x, name = (x, str(along[0])) if along else (x.expand_dims(own), own)
    ours = replace(layout, sample=(dim,))
    theirs = Layout((), (name,), (), {name: x.sizes[name]}, x.coords.to_dataset(), None)
    ends, times = layout.labels.get_index(dim), x.get_index(name)
    if len(times) == 0:
        return xr.Variable(name, np.zeros(0, dtype=int))
    dated = [time_coordinate(side) for side in (ours, theirs)]
    if any(dated):
        if not all(dated):
            raise ValueError(f"Either the windows or the data's samples lack dates. {remedy}")
        fitted, given = (sample_dates(side, "clean") for side in (ours, theirs))
        zoned = [
            getattr(flat_labels(side, coordinate), "tz", None) is not None
            for side, coordinate in zip((ours, theirs), dated, strict=True)
        ]
        if fitted.calendar != given.calendar or zoned[0] != zoned[1]:
            raise ValueError(f"The data's calendar or time zone is not the fit's. {remedy}")
        # A window over periods has seen its last one to the end.
        last = last_instants(ours)
        ends = pd.Index(last)
        times = pd.Index(last_instants(theirs, whole_days=bool((last > fitted.ticks).any())))
    # A selection may have put the windows in any order.
    order = np.argsort(ends.to_numpy(), kind="stable")
    before = np.searchsorted(ends.to_numpy()[order], times.to_numpy(), side="right")
    places = xr.Variable(name, np.append(_NO_MEMBER, order)[before])
    return places if along else places[0]
