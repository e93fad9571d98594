"""Where new data lies in time, and what the samples before and after add to its predictions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from .._support import Array, slices
from ..estimation.mend.serial import Persistence, steps_between, usual_step
from ..labelled.layout import Layout
from ..labelled.time.dates import sample_times, time_coordinate
from ..labelled.time.order import sample_order
from .conditional import Predictor

TRAITS = 8
# A sample with no value is filled where those around it explain over this share of the variance.
_TELLING = 0.1
# Series are taken this many values at a time, which bounds the temporaries.
_VALUES_AT_A_TIME = 2**17


def traits(predictor: Predictor, terms: Array) -> Array:
    """For each feature: its mean, its variance, that of its errors, and their persistence."""
    squares = np.where(predictor.known, predictor.weights, np.nan) ** 2
    variances = np.array([predictor.model.variance, predictor.error_variance]) / squares
    terms = terms if len(terms) else np.zeros((5, squares.size))
    return np.vstack([predictor.values(np.zeros(squares.size)), variances, np.nan_to_num(terms)])


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `times` of new data, over the dims along which they vary, and those that were `fitted`.

    Data that is not labelled like the fit has no `usual` step but its own.
    """

    times: xr.Variable
    fitted: Array
    usual: float | None

    @classmethod
    def of(cls, x: xr.DataArray, fit: Layout, by_position: bool = False) -> Self | None:
        """None if `x` has no order, or lacks the fit's dates and is not to go `by_position`."""
        dims = tuple(str(dim) for dim in x.dims if dim not in fit.feature + fit.batch)
        if not dims or not x.size:
            return None
        own = Layout((), dims, (), {dim: x.sizes[dim] for dim in dims}, x.coords.to_dataset(), None)
        dated = [sample_times(side) is not None for side in (own, fit)]
        if dated[1] > dated[0] and not by_position:
            return None
        ours, theirs = fit.time_dim, own.time_dim
        if dated[0]:
            along = tuple(map(str, x[time_coordinate(own)].dims))
        else:
            along = (ours if ours in dims else theirs,)
        own, numbered = replace(own, sample=along), ours in x.indexes and ours in fit.labels.indexes
        alike = all(dated) or (not any(dated) and numbered)
        if by_position and not alike:
            own, fit = (replace(side, labels=xr.Dataset()) for side in (own, fit))
        times, fitted = sample_order(own).reshape(own.shape(along)), sample_order(fit)
        return cls(xr.Variable(along, times), fitted, usual_step(fitted) if alike else None)

    @classmethod
    def fitted_to(cls, fit: Layout) -> Self:
        """That of the fit's own flat samples."""
        return cls(xr.Variable("sample", times := sample_order(fit)), times, None)

    def holds(self, samples: Array) -> xr.Variable:
        """Where the times are those of these fitted samples."""
        return self.times.copy(data=np.isin(self.times.values, self.fitted[samples]))

    def expected(
        self, values: Array, predicted: Array, sound: Array, traits: Array
    ) -> tuple[Array, Array]:
        """For features × samples: the predictions with time's say, and the variance that it takes.

        `values` is NaN where it is free, and `predicted` in a sample with no value. A value and its
        prediction speak for those around them as far as they are `sound`.
        """
        order = np.argsort(times := self.times.values.ravel(), kind="stable")
        steps, found = steps_between(times[order], self.usual), np.empty((2, *values.shape))
        for part in slices(len(values), max(_VALUES_AT_A_TIME // order.size, 1)):
            mean, variance, of_errors = traits[:3, part, None]
            given, means = (x[part][:, order] - mean for x in (values, predicted))
            empty, explained = np.isnan(means), np.zeros(means.shape)
            trust, means = np.where(empty, 0.0, sound[part][:, order]), np.nan_to_num(means)
            if empty.any():  # what its other values would have implied must come from time too
                between, left = Persistence.plain(means, trust, steps).foretold(
                    means, 0 * means, trust, steps
                )
                means, explained = means + empty * between, empty * (1 - left)
            trust *= ~np.isnan(given)
            errors = np.nan_to_num(given - means)
            foretold, left = Persistence(traits[3:, part]).foretold(errors, means, trust, steps)
            explained = explained * (variance - of_errors) + (1 - left) * of_errors
            found[:, part, order] = mean + means + foretold, explained
        return found[0], found[1]

    def patch(self, series: list[xr.Variable], traits: xr.Variable, trait_dim: str) -> xr.Variable:
        """The replacements, from the data, its predictions, their soundness and what is wanted."""
        along = self.times.dims

        def on_block(*blocks: Array) -> Array:
            values, predicted, sound, wanted = (x.reshape(-1, self.times.size) for x in blocks[:4])
            own = np.broadcast_to(blocks[4], (*blocks[0].shape[: -len(along)], TRAITS))
            own, wanted = own.reshape(-1, TRAITS).T, wanted == 1
            patch, lacking = np.full(values.shape, np.nan), wanted | np.isnan(values)
            some = np.flatnonzero(lacking.any(axis=1) & ~np.isnan(own[0]))
            given = np.where(wanted[some], np.nan, values[some])
            means, explained = self.expected(given, predicted[some], sound[some], own[:, some])
            told = lacking[some] & (explained > _TELLING * own[1, some, None])
            patch[some] = np.where(wanted[some] | told, means, np.nan)
            return patch.reshape(blocks[0].shape)

        if series[0].chunks is not None:
            first = series[1].chunk({d: -1 if d in along else "auto" for d in series[1].dims})
            series = [x.chunk(first.chunksizes) for x in series]
        return xr.apply_ufunc(
            on_block,
            *series,
            traits,
            input_core_dims=[*[along] * len(series), [trait_dim]],
            output_core_dims=[along],
            dask="parallelized",
            output_dtypes=[float],
        )
