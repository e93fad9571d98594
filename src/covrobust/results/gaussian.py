"""The estimate as a Gaussian distribution of the data, before any weights: draws and density."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._memory import check_memory
from .._support import Array, check_integer, check_seed
from ..labelled.layout import check_free
from ..labelled.matching.alignment import apply_to_rows, as_samples
from ..linalg.conditional import rows_by_pattern
from ..linalg.factored import FactoredCovariance
from .conditional import Predictor, map_given, over_all_features
from .schema import Record

_DRAW = "draw"
# Draws are made in blocks of about this many values, which bounds the temporaries.
_VALUES_AT_A_TIME = 2**22


def sample(
    n: int, seed: Any, given: Any, noise: Any, record: Record, models: Sequence[FactoredCovariance]
) -> xr.DataArray:
    layout, size = record.layout, record.layout.count(record.layout.feature)
    check_integer("n", n, 0)
    check_seed(seed)
    dims = layout.batch + layout.feature
    check_free([_DRAW], [*dims, *layout.coordinates(dims)])
    count = len(models)
    if given is not None:
        given = over_all_features(given, layout, "given")
        if _DRAW in {*given.dims, *given.coords}:
            raise ValueError(f"Draws need the name {_DRAW!r}. Use given.rename({_DRAW}=...).")
        count *= math.prod(given.sizes[d] for d in {*given.dims} - {*layout.batch, *layout.feature})
    elif not (np.isscalar(noise) and noise == 0):
        raise ValueError("noise describes the errors of given values. Pass those as given=.")
    remedy = "Draw fewer at a time, with one numpy.random.Generator as the seed of each call."
    check_memory(
        8 * count * int(n) * size * (1 if given is None else 2), f"{n:,} draws need", remedy
    )
    rng, step = np.random.default_rng(seed), max(_VALUES_AT_A_TIME // size, 1)
    units = layout.units_attribute(1, absolute=True)

    def on_rows(predictor: Predictor, rows: Array, noise: Array) -> Array:
        draws = np.empty((len(rows) * n, size))
        for start in range(0, len(draws), step):
            own = np.arange(start, min(start + step, len(draws)))
            draws[own] = predictor.draws(rows[own // n], noise, rng)
        return draws

    if given is not None:
        # Chunks would share the generator, and take their numbers from it in any order.
        found = map_given(on_rows, given.compute(), noise, record, models, {_DRAW: n})
        return found.rename(layout.name).assign_attrs(units)
    draws = np.empty((count, n, size))
    for member, model in enumerate(models):
        predictor = Predictor.of(record, models, member)
        for start in range(0, n, step):
            deviations = model.draws(min(step, n - start), rng)
            draws[member, start : start + step] = predictor.values(deviations)
    return xr.DataArray(
        draws.reshape(*layout.shape(layout.batch), n, *layout.shape(layout.feature)),
        layout.coordinates(dims),
        (*layout.batch, _DRAW, *layout.feature),
        layout.name,
        units,
    )


def log_likelihood(x: Any, record: Record, models: Sequence[FactoredCovariance]) -> xr.DataArray:
    def on_rows(member: int, rows: Array) -> Array:
        predictor, model = Predictor.of(record, models, member), models[member]
        deviations = predictor.deviations(rows)
        seen, found = ~np.isnan(deviations) & (model.noise > 0), np.full(len(rows), np.nan)
        if not (used := seen.any(axis=1)).any():
            return found
        # With its gaps at their conditional means, a row is as far out as its values alone are.
        found[used] = model.mahalanobis(model.completed(deviations[used]))
        for alike in rows_by_pattern(seen):
            features = seen[alike[0]]
            weights = predictor.weights[features]
            found[alike] += (
                model.log_determinant_of(features) + np.log(2 * np.pi / weights**2).sum()
            )
        return -found / 2

    layout = record.layout
    return apply_to_rows(as_samples(x, layout), layout, on_rows, {}, "log_likelihood", 0)
