"""`returns_from_prices`: simple returns that lose no move to a holiday or a bad price."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support import Array, warn_caller
from ..labelled.layout import Layout
from ..labelled.reading.inputs import data_variables, find_sample_dims, read_input
from ..labelled.reading.quantities import dequantified
from ..results.patching import BLANK, patched
from .reading import check_order

# A move is set against the median size of this many around it,
_MOVES_AROUND = 61
# and is a jump from this many times that size, which is 12σ.
_JUMP = 18.0
# A price has come back if a second jump follows within this many prices,
_LONGEST_STRAY = 10
# and undoes all but this share of the first.
_NOT_UNDONE = 0.2


def returns_from_prices(prices: Any, dim: str | None = None) -> Any:
    """Simple returns for `forecast_covariance`, from prices with holidays and errors.

    A day without a price is NaN, and the move across it goes to the next day that has one. A price
    of 0 is taken as missing. So are up to ten prices that jump by over about 12σ and then jump
    back, such as pence among pounds. That takes the later prices to tell. Splits are left in.

    Parameters
    ----------
    prices : DataFrame, Series, DataArray, Dataset or array
        In ascending order along `dim`, and NaN where a market was closed.
    dim : str, optional
        The dim of time, with the same default as in `estimate_covariance`.

    Returns
    -------
    same type as `prices`
        With its shape and labels. Each asset's first return is NaN. A Dataset keeps only its
        numeric variables along `dim`.

    Warns
    -----
    CovrobustWarning
        If prices are taken as missing.

    Examples
    --------
    >>> import numpy as np
    >>> from covrobust import returns_from_prices
    >>> returns_from_prices(np.array([100, 102, np.nan, 96.9])).round(2)
    array([  nan,  0.02,   nan, -0.05])
    """
    if isinstance(prices, xr.Dataset):
        sample = find_sample_dims(prices, dim, ())
        if names := data_variables(prices, sample):
            along = sample[0] if len(sample) == 1 else dim
            return xr.Dataset({name: returns_from_prices(prices[name], along) for name in names})
    if isinstance(prices, xr.DataArray):
        prices = dequantified(prices).compute()
        prices.attrs = {}  # of a copy; in older xarray, drop_attrs(deep=False) drops nothing
    array, sample, _ = read_input(prices, dim, ())
    if len(sample) != 1:
        raise ValueError(f"Prices run along one dim of time, not {sample}. Pass just one.")
    layout = Layout.of(array, sample, ())
    check_order(layout)

    def find(given: xr.DataArray) -> xr.DataArray:
        ordered = given.transpose(..., *layout.feature, missing_dims="ignore")
        values = ordered.values.reshape(layout.count(sample), layout.count(layout.feature))
        returns = _returns(values.astype(float), layout).reshape(ordered.shape)
        return ordered.copy(data=returns).transpose(*given.dims)

    return patched(prices, layout, find)


def _returns(prices: Array, layout: Layout) -> Array:
    def first(where: Array) -> str:
        row, asset = np.argwhere(where)[0]
        places = layout.describe(layout.sample, row), layout.describe(layout.feature, asset)
        return f"first {prices[row, asset]:g} at {', '.join(places)}"

    if (refused := (prices < 0) | np.isinf(prices)).any():
        raise ValueError(
            f"{refused.sum():,} prices are negative or infinite, {first(refused)}. Make errors "
            "NaN. For yields or spreads, forecast their differences instead."
        )
    returns, bad = np.full(prices.shape, BLANK), prices == 0
    for asset, column in enumerate(prices.T):
        rows = np.flatnonzero(column > 0)
        bad[rows, asset] = _strays(np.log(column[rows]))
        rows = rows[~bad[rows, asset]]
        returns[rows[1:], asset] = column[rows[1:]] / column[rows[:-1]] - 1
    if bad.any():
        warn_caller(
            f"{bad.sum():,} prices are 0, or jump and come back, {first(bad)}. They are taken as "
            "missing. If they are real, put their returns back, and pass those as trusted."
        )
    return returns


def _strays(logs: Array) -> Array:
    """Which prices lie between a jump and one that undoes it."""
    moves, stray = np.diff(logs), np.zeros(logs.size, dtype=bool)
    moved = np.flatnonzero(moves)
    sizes = pd.Series(np.abs(moves[moved]))
    usual = sizes.rolling(_MOVES_AROUND, min_periods=1, center=True).median()
    jumps = moved[sizes > _JUMP * usual]
    for away in jumps:
        back = jumps[(jumps > away) & (jumps <= away + _LONGEST_STRAY)]
        back = back[np.abs(moves[back] + moves[away]) < _NOT_UNDONE * abs(moves[away])]
        if back.size and not stray[away]:
            stray[away + 1 : back[0] + 1] = True
    return stray
