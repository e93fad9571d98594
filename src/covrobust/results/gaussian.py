"""The estimate as a Gaussian distribution of the data, before any weights: draws and density."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array, check_integer
from ..labelled.matching.alignment import apply_to_rows, as_samples
from ..linalg.conditional import rows_by_pattern
from ..linalg.factored import FactoredCovariance
from ..running.memory import free_memory
from .conditional import Predictor
from .schema import Record

_DRAW = "draw"
# Draws are made in blocks of about this many values, which bounds the temporaries.
_VALUES_AT_A_TIME = 2**22


def sample(n: int, seed: Any, record: Record, models: Sequence[FactoredCovariance]) -> xr.DataArray:
    layout, size = record.layout, record.layout.count(record.layout.feature)
    check_integer("n", n, 0)
    if isinstance(seed, numbers.Number | str):
        check_integer("seed", seed, 0)
    if _DRAW in layout.batch + layout.feature or _DRAW in layout.coordinates(
        layout.batch + layout.feature
    ):
        raise ValueError(
            f"Draws need the name {_DRAW!r}, which the data already uses. Rename it before the "
            f"fit: data.rename({_DRAW}=...)."
        )
    if (needed := 8 * len(models) * int(n) * size) > free_memory():
        raise MemoryError(
            f"{n:,} draws need {needed / 1e9:,.1f} GB of memory. Draw fewer at a time, and pass "
            "the same numpy.random.Generator as the seed of each call."
        )
    rng, draws = np.random.default_rng(seed), np.empty((len(models), n, size))
    step = max(_VALUES_AT_A_TIME // size, 1)
    for member, model in enumerate(models):
        predictor = Predictor.of(record, models, member)
        for start in range(0, n, step):
            # Σ = FFᵀ + A⁻¹DA⁻ᵀ is the covariance of Ft + A⁻¹√D e, for standard normal t and e.
            white = rng.standard_normal((min(step, n - start), size + model.factor.shape[1]))
            local = model.links.solve(white[:, :size] * np.sqrt(model.noise))
            deviations = local + white[:, size:] @ model.factor.T
            draws[member, start : start + step] = predictor.values(deviations)
    return xr.DataArray(
        draws.reshape(*layout.shape(layout.batch), n, *layout.shape(layout.feature)),
        layout.coordinates(layout.batch + layout.feature),
        (*layout.batch, _DRAW, *layout.feature),
        layout.name,
        layout.units_attribute(1, absolute=True),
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
