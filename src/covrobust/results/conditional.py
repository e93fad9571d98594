"""What a sample's values imply for its other features: a mean, and how sure it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, warn_caller
from ..labelled.layout import Layout
from ..labelled.matching.alignment import Convert, apply_to_rows, with_labels
from ..labelled.matching.labels import align_labels, onto_stacked_dims
from ..labelled.matching.variables import fitted_names
from ..labelled.reading.inputs import numeric
from ..labelled.reading.quantities import dequantified, is_quantity
from ..linalg.conditional import rows_by_pattern
from ..linalg.factored import FactoredCovariance
from .schema import Record

_MOMENT = "_moment"
# Noise with this share of an error's variance changes no prediction, and is well above rounding.
_SLIGHT = 1e-4
_MOST_FOR_DENSE = 2000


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

    @property
    def error_variance(self) -> Array:
        """Of each deviation, given all the others."""
        precision, variance = self.model.precision_diagonal, self.model.variance
        return variance / np.maximum(precision * variance, 1.0)

    def left_out(self, deviations: Array, variances: Array | None = None) -> Array:
        """Each one as the rest of its filled row predicts it. NaN where no value tells anything."""
        filled, gaps = self.model.conditioned(deviations, False)[0], np.isnan(deviations)
        variances = self.error_variance if variances is None else variances
        predicted = filled - ~gaps * self.model.solve(filled) * variances
        predicted[(gaps | (self.model.noise == 0)).all(axis=1)] = np.nan
        return predicted

    def left_out_moments(self, deviations: Array) -> tuple[Array, Array]:
        """Each one's mean and variance, given only the other values that its row has."""
        model, gaps = self.model, np.isnan(deviations)
        if gaps.shape[1] <= _MOST_FOR_DENSE:
            variances, precision = np.zeros(gaps.shape) + self.error_variance, model.precision()
            for alike in rows_by_pattern(gaps & (varies := model.noise > 0)):
                lacking = gaps[alike[0]] & varies
                among = np.linalg.inv((across := precision[lacking])[:, lacking])
                own = precision.diagonal() - np.einsum("gj,gj->j", among @ across, across)
                own = model.variance / np.maximum(own * model.variance, 1.0)
                own[lacking] = among.diagonal()
                variances[alike] = own
        else:  # from how far the others would pin down a value that had a little noise
            errors = _SLIGHT * np.nan_to_num(self.error_variance)
            variances = model.conditioned(deviations, errors=errors)[1]
            variances /= np.where(gaps, 1.0, 1 - variances / (errors + 1e-300))
        return self.left_out(deviations, variances), variances

    def moments(self, rows: Array, noise: Array) -> Array:
        """(count, 2, d): the true values' means and standard deviations."""
        errors, kept = (noise * self.weights) ** 2, self._at_face_value(rows, noise)
        means, variances = self.model.conditioned(self.deviations(rows), errors=errors)
        std = np.sqrt(variances) / np.where(self.known, self.weights, np.nan)
        return np.stack([np.where(kept, rows, self.values(means)), np.where(kept, noise, std)], 1)

    def draws(self, rows: Array, noise: Array, rng: np.random.Generator) -> Array:
        """One for each row: a free draw, moved by the conditional mean of its misfit to the row."""
        free, errors = self.model.draws(len(rows), rng), (noise * self.weights) ** 2
        if noise.any():
            rows = rows + noise * rng.standard_normal(rows.shape)
        moves = self.model.conditioned(self.deviations(rows) - free, False, errors)[0]
        return np.where(self._at_face_value(rows, noise), rows, self.values(free + moves))

    def _at_face_value(self, rows: Array, noise: Array) -> Array:
        return ~np.isnan(rows) & ((noise == 0) | ~self.known)


def conditional(
    x: Any, noise: Any, record: Record, models: Sequence[FactoredCovariance]
) -> xr.Dataset:
    layout = record.layout
    given = over_all_features(x, layout, "x")
    both = map_given(Predictor.moments, given, noise, record, models, {_MOMENT: 2})
    mean, std = (
        both.isel({_MOMENT: k}).assign_attrs(layout.units_attribute(1, absolute=k == 0))
        for k in range(2)
    )
    return xr.Dataset({"mean": mean, "std": std})


def map_given(
    function: Callable[[Predictor, Array, Array], Array],
    given: xr.DataArray,
    noise: Any,
    record: Record,
    models: Sequence[FactoredCovariance],
    sizes: dict[str, int],
) -> xr.DataArray:
    """``function(predictor, rows, noise)`` for all samples, over `sizes` and the features."""
    layout, noises = record.layout, _read_noise(noise, record.layout)
    ignored: list[int] = []

    def refuse(bad: Array, fault: str) -> None:
        if bad.any():
            raise ValueError(
                f"noise is {fault} at {layout.describe(layout.feature, bad.nonzero()[-1][0])}. "
                "Give each feature that has a value a standard deviation, or 0 if it is exact."
            )

    def on_rows(member: int, rows: Array) -> Array:
        predictor, seen = Predictor.of(record, models, member), ~np.isnan(rows).all(axis=0)
        ignored.extend(np.flatnonzero(~predictor.known & seen)[:1])
        refuse(seen & np.isnan(noises[member]), "missing")
        return function(predictor, rows, np.where(seen, noises[member], 0.0))

    refuse((noises < 0) | np.isinf(noises), "negative or infinite")
    sizes = sizes | {dim: layout.sizes[dim] for dim in layout.feature}
    found = apply_to_rows(given, layout, on_rows, sizes, "given", 0)
    if ignored:
        warn_caller(
            f"The values at {layout.describe(layout.feature, int(ignored[0]))} tell nothing of the "
            "others, since the fit masked that feature or gave it no weight. Leave them out, or "
            "fit it too, as with a lower min_periods."
        )
    return found


def over_all_features(x: Any, layout: Layout, name: str) -> xr.DataArray:
    """`x` in the fit's order, with NaN for the features that it lacks."""
    array = _labelled(x, layout, dequantified)
    if absent := [dim for dim in layout.feature if dim not in array.dims]:
        raise ValueError(f"{name} has dims {array.dims} and lacks the fit's feature dims {absent}.")
    return _aligned(array, layout)


def _read_noise(noise: Any, layout: Layout) -> Array:
    """(batches, features), with NaN for the features that it lacks."""
    dims = layout.batch + layout.feature
    if is_quantity(noise):  # xarray cannot hold one whose magnitude is a Python number
        noise = type(noise)(np.asarray(noise.magnitude), noise.units)
    if np.isscalar(noise) or getattr(noise, "ndim", None) == 0:
        noise = xr.DataArray(noise)
    try:
        array = _labelled(noise, layout, _as_difference)
        array = _aligned(onto_stacked_dims(array, layout, elsewhere=np.nan), layout)
    except (TypeError, ValueError) as error:
        raise ValueError(f"noise must be a number, or one for each feature. {error}") from error
    if foreign := [dim for dim in array.dims if dim not in dims]:
        raise ValueError(f"noise may vary only along {dims}, but also has the dims {foreign}.")
    return layout.flat(array.variable.astype(float), layout.batch, layout.feature)


def _as_difference(array: xr.DataArray, units: str | None) -> xr.DataArray:
    """A noise of 1 °C is 1 K, and not 274 K."""
    if units is None or not is_quantity(given := array.data):
        return dequantified(array, units)
    zero, fitted = (type(given)(0, unit) for unit in (given.units, units))
    return dequantified(array.copy(data=given - zero), str((fitted - fitted).units))


def _labelled(x: Any, layout: Layout, convert: Convert) -> xr.DataArray:
    if isinstance(x, xr.Dataset):
        x = x[fitted_names(x, layout)]
    elif isinstance(x, Mapping):
        x = _from_mapping(x, layout)
    array = numeric(with_labels(x, layout, convert, fill=np.nan))
    for dim in layout.feature:
        # One feature that was picked with `sel` keeps its label as a scalar.
        if dim not in array.dims and (dim in array.coords or layout.sizes[dim] == 1):
            array = array.expand_dims(dim)
    return array


def _aligned(array: xr.DataArray, layout: Layout) -> xr.DataArray:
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
