"""What a sample's values imply for its other features: a mean, and how sure it is."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, CovrobustWarning
from ..labelled.layout import Layout
from ..labelled.matching.alignment import apply_to_rows, with_labels
from ..labelled.matching.labels import align_labels
from ..labelled.matching.variables import fitted_names
from ..labelled.reading.inputs import numeric
from ..labelled.reading.quantities import dequantified
from ..linalg.factored import FactoredCovariance
from .schema import Record

_MOMENT = "_moment"


@dataclass(frozen=True, eq=False)
class Predictor:
    """One member's Gaussian distribution, for rows of the fit's flat features before weights."""

    model: FactoredCovariance
    weights: Array
    location: Array

    @classmethod
    def of(cls, record: Record, models: Sequence[FactoredCovariance], member: int) -> "Predictor":
        fields = record.fields
        return cls(models[member], fields["weights"][member], fields["location"][member])

    @property
    def known(self) -> Array:
        """The fit knows nothing of a masked feature, or of one that it multiplied by 0."""
        return ~self.model.masked & (self.weights > 0)

    def deviations(self, rows: Array) -> Array:
        return np.where(self.known, rows * self.weights - self.location, np.nan)

    def values(self, deviations: Array) -> Array:
        return (deviations + self.location) / np.where(self.known, self.weights, np.nan)

    def moments(self, rows: Array) -> Array:
        """(count, 2, d): the means and the standard deviations."""
        means, variances = self.model.conditioned(self.deviations(rows))
        std, gaps = np.sqrt(variances) / np.where(self.known, self.weights, np.nan), np.isnan(rows)
        return np.stack([np.where(gaps, self.values(means), rows), np.where(gaps, std, 0)], axis=1)


def conditional(x: Any, record: Record, models: Sequence[FactoredCovariance]) -> xr.Dataset:
    layout = record.layout
    ignored: list[int] = []

    def on_rows(member: int, rows: Array) -> Array:
        predictor = Predictor.of(record, models, member)
        ignored.extend(np.flatnonzero(~predictor.known & ~np.isnan(rows).all(axis=0))[:1])
        return predictor.moments(rows)

    sizes = {_MOMENT: 2} | {dim: layout.sizes[dim] for dim in layout.feature}
    both = apply_to_rows(_over_all_features(x, layout), layout, on_rows, sizes, "moments", 0)
    if ignored:
        message = (
            f"The values at {layout.describe(layout.feature, int(ignored[0]))} tell nothing of the "
            "others, since the fit masked that feature or gave it no weight. Leave them out, or "
            "fit it too, as with a lower min_periods."
        )
        warnings.warn(message, CovrobustWarning, stacklevel=3)
    mean, std = (
        both.isel({_MOMENT: k}).assign_attrs(layout.units_attribute(1, absolute=k == 0))
        for k in range(2)
    )
    return xr.Dataset({"mean": mean, "std": std})


def _over_all_features(x: Any, layout: Layout) -> xr.DataArray:
    """`x` in the fit's order, with NaN for the features that it lacks."""
    if isinstance(x, xr.Dataset):
        x = x[fitted_names(x, layout)]
    elif isinstance(x, Mapping):
        x = _from_mapping(x, layout)
    array = numeric(with_labels(x, layout, dequantified, fill=np.nan))
    for dim in layout.feature:
        # One feature that was picked with `sel` keeps its label as a scalar.
        if dim not in array.dims and (dim in array.coords or layout.sizes[dim] == 1):
            array = array.expand_dims(dim)
    if absent := [dim for dim in layout.feature if dim not in array.dims]:
        raise ValueError(f"x has dims {array.dims} and lacks the fit's feature dims {absent}.")
    try:
        return align_labels(array, layout, np.nan)
    except ValueError as error:
        # The matching speaks of portfolios, its other use.
        raise ValueError(str(error).replace("a weight other than nan", "a value")) from None


def _from_mapping(x: Mapping[Any, Any], layout: Layout) -> pd.Series | pd.DataFrame:
    """A number for each feature is one sample, and a sequence for each is several."""
    several = any(np.ndim(value) for value in x.values())
    table = pd.DataFrame(dict(x)) if several else pd.Series(dict(x), dtype=None if x else float)
    if len(layout.feature) == 1 or not x:
        return table
    if table.axes[-1].nlevels != len(layout.feature):
        raise ValueError(
            f"Each key must be a tuple with a label for each of {layout.feature}, which "
            f"{next(iter(x))!r} is not."
        )
    return table.rename_axis(layout.feature, axis=table.ndim - 1)
