"""Risk figures from the factors: a portfolio's variance, its parts, and correlations."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array, warn_caller
from ..labelled.layout import Layout
from ..labelled.matching.alignment import apply_to_rows, as_weights
from ..linalg.factored import FactoredCovariance

Members = Sequence[FactoredCovariance]

# Loadings that stand for links are dense, and are refused beyond this many numbers: 1 GB.
_MOST_LOADINGS = 2**27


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


def factor_form(layout: Layout, members: Members) -> xr.Dataset:
    """Links have no diagonal form, so each linked feature's noise becomes a factor."""
    size, linked = layout.count(layout.feature), max(m.links.order.size for m in members)
    if len(members) * size * linked > _MOST_LOADINGS:
        raise MemoryError(
            f"The model of neighbours needs a factor for each of {linked:,} features, which is "
            f'{8e-9 * len(members) * size * linked:,.1f} GB. Fit with residual="shrunk" or '
            '"diagonal", or use solve() and variance_of().'
        )
    count = max(member.factor.shape[1] + member.links.order.size for member in members)
    loadings, specific = np.zeros((len(members), size, count)), np.empty((len(members), size))
    for member, columns, noise in zip(members, loadings, specific, strict=True):
        order = member.links.order
        units = (order[:, None] == np.arange(size)) * np.sqrt(member.noise)
        own = np.hstack([member.factor, member.links.solve(units).T])
        columns[:, : own.shape[1]], noise[:] = own, member.noise
        noise[order], noise[member.masked], columns[member.masked] = 0.0, np.nan, np.nan
    dims = layout.batch + layout.feature
    shape, units_of = layout.shape(dims), layout.units_attribute
    variables = {
        "loadings": ((*dims, "factor_index"), loadings.reshape(*shape, count), units_of(1)),
        "specific_variance": (dims, specific.reshape(shape), units_of(2)),
    }
    return xr.Dataset(variables, layout.coordinates(dims))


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

    def reduced(member: int, rows: Array) -> Array:
        return reduce(np.where(members[member].masked, 0.0, rows * members[member].product(rows)))

    given = as_weights(w, layout)
    return apply_to_weights(given, layout, members.__getitem__, reduced, output, name, power)


def apply_to_weights(
    given: xr.DataArray,
    layout: Layout,
    model_of: Callable[[int], FactoredCovariance],
    function: Callable[[int, Array], Array],
    output: dict[str, int],
    name: str,
    power: int,
) -> xr.DataArray:
    """As `apply_to_rows`, with NaN for the portfolios whose risk is unknown."""
    undefined: list[str] = []

    def on_rows(member: int, rows: Array) -> Array:
        masked = model_of(member).masked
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
        found = function(member, rows)
        found[is_blank | held.any(axis=1) | masked.all()] = np.nan
        return found

    def place(member: int, where: Array) -> str:
        feature = layout.describe(layout.feature, int(where.argmax()))
        return ", ".join(filter(None, [layout.describe(layout.batch, member), feature]))

    result = apply_to_rows(given, layout, on_rows, output, name, power)
    if undefined:
        warn_caller(
            f"The result is NaN where w holds a masked feature, first at {undefined[0]}. To leave "
            "those out, use w.where(result.variance.notnull(), 0). A forecast can also take "
            "proxy=True."
        )
    return result
