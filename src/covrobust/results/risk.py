"""Risk figures from the factors: a portfolio's variance, its parts, and correlations."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array, CovrobustWarning
from ..labelled.layout import Layout
from ..labelled.matching.alignment import apply_to_rows, as_weights
from ..linalg.factored import FactoredCovariance

Members = Sequence[FactoredCovariance]


def variance_of(w: Any, layout: Layout, members: Members) -> xr.DataArray:
    return _reduce_terms(w, layout, members, _total, {}, "variance", 2)


def risk_contributions(w: Any, layout: Layout, members: Members) -> xr.DataArray:
    def contributions(terms: Array) -> Array:
        volatility = np.sqrt(_total(terms))[:, None]
        return terms / np.where(volatility == 0, np.inf, volatility)

    sizes = {dim: layout.sizes[dim] for dim in layout.feature}
    return _reduce_terms(w, layout, members, contributions, sizes, "risk_contribution", 1)


def correlations_with(member: FactoredCovariance, feature: int) -> Array:
    deviations = np.sqrt(member.variance)
    deviations[deviations == 0] = np.nan
    correlations = np.clip(member.column(feature) / deviations / deviations[feature], -1, 1)
    correlations[feature] = deviations[feature] / deviations[feature]
    return correlations


def _total(terms: Array) -> Array:
    return np.maximum(terms.sum(axis=1), 0.0)  # rounding can take a perfect hedge below 0


def _reduce_terms(
    w: Any,
    layout: Layout,
    members: Members,
    reduce: Callable[[Array], Array],
    output: dict[str, int],
    name: str,
    power: int,
) -> xr.DataArray:
    """Apply `reduce` to the rows of terms wᵢ(Σw)ᵢ."""
    undefined: list[str] = []

    def on_rows(member: int, rows: Array) -> Array:
        masked = members[member].masked
        gaps = np.isnan(rows) & ~masked
        # A vector with no weight at all, as before a strategy's first date, has no risk to tell.
        is_blank = gaps.any(axis=1) & ~np.nan_to_num(rows).any(axis=1)
        if gaps[~is_blank].any():
            lacking = np.asarray(gaps[~is_blank].any(axis=0))
            raise ValueError(
                f"w is NaN at {lacking.sum():,} features, first {place(member, lacking)}. Fill "
                "them, as with w.fillna(0)."
            )
        rows = np.nan_to_num(rows)
        held = (rows != 0) & masked
        if held.any() and not undefined:
            undefined.append(place(member, held.any(axis=0)))
        terms = np.where(masked, 0.0, rows * members[member].product(rows))
        terms[is_blank | held.any(axis=1) | masked.all()] = np.nan
        return reduce(terms)

    def place(member: int, where: Array) -> str:
        feature = layout.describe(layout.feature, int(where.argmax()))
        return ", ".join(filter(None, [layout.describe(layout.batch, member), feature]))

    result = apply_to_rows(as_weights(w, layout), layout, on_rows, output, name, power)
    if undefined:
        message = (
            f"The result is NaN where w holds a masked feature, first at {undefined[0]}. To leave "
            "those out, use w.where(result.variance.notnull(), 0)."
        )
        warnings.warn(message, CovrobustWarning, stacklevel=4)
    return result
