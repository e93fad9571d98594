"""Finding the replacements for the gaps and wild values in new data, in that data's own layout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, ramp
from ..estimation.mend.new_rows import Limits
from ..estimation.mend.sizes import quiet_level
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
from .timeline import TRAITS, Timeline, traits

_NO_MEMBER = -1
_PLANE, _TRAIT = "_plane", "_trait"
# A value that stays predicts others in full up to the first of these many σ, which a Gaussian
# passes once in 10⁹, and not at all beyond the second.
_FADING = (6.0, 12.0)
_MOSTLY = (0.75, 0.25)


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
        columns, members = _fitted_columns(full, layout), _members_for(full, layout)
        sizes = {dim: full.sizes[dim] for dim in layout.feature}
        persists = (self.record.fields["persistence"][:, :1] > 0).any() and not _windows_dim(layout)
        timeline = Timeline.of(full, layout) if persists else None
        planes = {} if timeline is None else {_PLANE: 3}

        def on_rows(code: int, rows: Array) -> Array:
            member, is_listed = divmod(code, 2)
            found = np.full((len(rows), *planes.values(), rows.shape[1]), np.nan)
            if member != _NO_MEMBER:
                find = self._planes if planes else self.replacements
                found[..., columns] = find(member, rows.take(columns, axis=1), bool(is_listed))
            return found

        own = replace(layout, sizes=layout.sizes | sizes, labels=full.coords.to_dataset())
        codes = 2 * members + self._at_listed_times(full)
        patch = apply_to_rows(full, own, on_rows, planes | sizes, "patch", 0, codes)
        if timeline is not None:
            table = np.full((len(self.models), TRAITS, math.prod(sizes.values())), np.nan)
            for k, terms in enumerate(self.record.fields["persistence"]):
                table[k][:, columns] = traits(self._predictor(k), terms)
            table = table.reshape(*table.shape[:2], *sizes.values())
            by_member = xr.Variable((_PLANE, _TRAIT, *sizes), table)[members.variable]
            series = [full.variable, *(patch.variable.isel({_PLANE: k}) for k in range(3))]
            filled = timeline.patch(series, by_member, _TRAIT).clip(*self.bounds)
            patch = full.copy(data=filled.transpose(*full.dims).data)
        return patch.squeeze(added).transpose(*x.dims)

    def replacements(self, member: int, rows: Array, is_listed: bool = True) -> Array:
        """As `patch`, for rows of the fit's flat features, each by itself."""
        predictor, patch = self._predictor(member), np.full(rows.shape, np.nan)
        if not predictor.known.any():
            return patch
        given, wanted = self._given(member, rows, is_listed)
        if (touched := wanted.any(axis=1)).any():
            means = predictor.model.conditioned(self._harmless(member, given[touched]), False)[0]
            values = predictor.values(means).clip(*self.bounds)
            patch[touched] = np.where(wanted[touched], values, np.nan)
        return patch

    def _planes(self, member: int, rows: Array, is_listed: bool) -> Array:
        """(count, 3, d): each value's prediction from its row, how far it may speak for the
        samples around it, and whether it is to be replaced.
        """
        predictor, fields = self._predictor(member), self.record.fields
        if not predictor.known.any():
            return np.full((len(rows), 3, rows.shape[1]), np.nan)
        given, wanted = self._given(member, rows, is_listed)
        predicted = predictor.left_out(self._harmless(member, given))
        sound = soundness(predictor, given, predicted)
        if (aside := fields["fingerprint"][member, fields["trust"][member] < 0.5]).size:
            sound[np.isin(fingerprints(MemoryBlocks(rows)), aside)] = 0
        return np.stack([predictor.values(predicted), sound, wanted], axis=1)

    def _predictor(self, member: int) -> Predictor:
        return Predictor.of(self.record, self.models, member)

    def _given(self, member: int, rows: Array, is_listed: bool) -> tuple[Array, Array]:
        """The deviations that stay, and which values their rows replace."""
        predictor = self._predictor(member)
        gaps = np.isnan(deviations := predictor.deviations(rows))
        wild = self._wild(member, rows, deviations, is_listed)
        deviations[wild] = np.nan
        return deviations, (gaps | wild) & predictor.known & ~gaps.all(axis=1, keepdims=True)

    def _harmless(self, member: int, given: Array) -> Array:
        """If the fit did not look for wild values, none is replaced. Nor may one spread."""
        if np.isnan(self.record.fields["fingerprint"][member]).all():
            return _tamed(given, np.sqrt(self.models[member].variance))
        return given

    def _at_listed_times(self, x: xr.DataArray) -> xr.Variable:
        """Which samples of `x` the verdicts that are not `shared` hold for."""
        layout, fields = self.record.layout, self.record.fields
        if _windows_dim(layout) or not fields["persistence"].size:
            return xr.Variable((), True)
        verdicts = pd.concat(map(self._verdicts, range(len(self.models))))
        samples = verdicts["sample"][~verdicts["shared"]].to_numpy()
        if not samples.size:
            return xr.Variable((), True)
        timeline = Timeline.of(x, layout, by_position=True)
        return xr.Variable((), False) if timeline is None else timeline.holds(samples)

    def _verdicts(self, member: int) -> pd.DataFrame:
        """The listed values. Equal rows may not have `shared` a verdict, since time has a say."""
        fields = {name: values[member] for name, values in self.record.fields.items()}
        listed = fields["wild_trust"] <= 0.5  # a forecast also lists real moves that it clipped
        samples, marks = fields["wild_sample"][listed].astype(int), np.sort(fields["fingerprint"])
        mark, column = fields["fingerprint"][samples], fields["wild_feature"][listed].astype(int)
        rows = np.searchsorted(marks, mark, "right") - np.searchsorted(marks, mark)
        _, alike, count = np.unique(mark + 1j * column, return_inverse=True, return_counts=True)
        table = {"mark": mark, "column": column, "value": fields["wild_value"][listed]}
        return pd.DataFrame(table | {"sample": samples, "shared": count[alike] == rows})

    def _wild(self, member: int, rows: Array, deviations: Array, is_listed: bool) -> Array:
        """The fit's verdict on the rows that it judged, and a fresh one on the others."""
        fields = {name: values[member] for name, values in self.record.fields.items()}
        wild = np.zeros(rows.shape, dtype=bool)
        if np.isnan(fields["fingerprint"]).all():  # the fit did not look for wild values
            return wild
        marks, verdicts = fingerprints(MemoryBlocks(rows)), self._verdicts(member)
        verdicts = verdicts[verdicts["shared"] | is_listed].drop(columns="sample").drop_duplicates()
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


def soundness(predictor: Predictor, given: Array, predicted: Array) -> Array:
    """From 1 to 0 as a deviation's error or its prediction grows gross, or most in its row do."""
    errors = np.abs(given - predicted) / np.sqrt(predictor.error_variance + 1e-300)
    sizes = np.abs(predicted) / np.sqrt(predictor.model.variance + 1e-300)
    gross, count = ramp(np.fmax(errors, sizes), *_FADING), (errors >= 0).sum(axis=1, keepdims=True)
    share = (gross * (errors >= 0)).sum(axis=1, keepdims=True) / np.maximum(count, 1)
    return (1 - gross) * ramp(share, *_MOSTLY)


def _tamed(deviations: Array, std: Array) -> Array:
    """With lone wild values drawn to 0. In a crash all are large, so each is judged against the
    level of its row.
    """
    sizes = np.abs(deviations) / np.where(std > 0, std, np.nan)
    usual = quiet_level(np.nan_to_num(sizes), ~np.isnan(sizes), 1)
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
