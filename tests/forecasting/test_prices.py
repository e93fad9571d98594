import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import panel

from covrobust import CovrobustWarning, forecast_covariance, returns_from_prices


def prices_of(n=120, d=3, seed=0):
    return 100 * (1 + panel(n, d, seed)).cumprod().rename_axis(index="time")


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.floats(0, 0.6), st.floats(-100, 100))
def test_no_move_is_lost_across_a_holiday(seed, share, power):
    prices = prices_of(seed=seed) * 10**power
    prices = prices.mask(np.random.default_rng(seed).random(prices.shape) < share)
    before = prices.copy()
    expected = prices.apply(lambda column: column.dropna().pct_change()).reindex(prices.index)
    pd.testing.assert_frame_equal(returns_from_prices(prices), expected)
    pd.testing.assert_frame_equal(prices, before)


@pytest.mark.parametrize("factor", [0.01, 0.5, 10, 0])
@pytest.mark.parametrize("rows", [[80], [80, 82, 84], list(range(80, 90))])
def test_prices_that_stray_and_come_back_are_missing(rows, factor):
    spoilt, holed = prices_of(), prices_of()
    spoilt.iloc[rows, 1] *= factor
    holed.iloc[rows, 1] = np.nan
    with pytest.warns(CovrobustWarning, match=f"{len(rows)} prices.*2000-04-24.*a1") as caught:
        found = returns_from_prices(spoilt)
    assert caught[0].filename == __file__
    pd.testing.assert_frame_equal(found, returns_from_prices(holed))


@pytest.mark.filterwarnings("ignore:3 prices")
def test_pence_among_pounds_leave_the_value_at_risk():
    prices, w = prices_of(200), {"a0": 0.5, "a1": 0.5}
    spoilt = prices.copy()
    spoilt.iloc[[-40, -38, -36], 0] /= 100
    wrong, right = (forecast_covariance(returns_from_prices(p)) for p in (spoilt, prices))
    assert float(wrong.value_at_risk(w) / right.value_at_risk(w)) == pytest.approx(1, abs=0.05)


def test_a_split_a_crash_and_a_rebound_in_turmoil_stay():
    returns = panel(200, 3)
    returns.iloc[100, 0] = -0.5
    returns.iloc[100:102, 1] = [-0.25, 0.15]
    returns.iloc[60:140, 2] *= 5
    returns.iloc[100:102, 2] = [-0.2, 0.25]
    pd.testing.assert_frame_equal(returns_from_prices((1 + returns).cumprod())[1:], returns[1:])


KINDS = {
    "array": lambda table: table.to_numpy(),
    "series": lambda table: table.a1,
    "polars": lambda table: pl.from_pandas(table.reset_index()),
    "transposed": lambda table: xr.DataArray(table, name="close").T,
    "chunked": lambda table: xr.DataArray(table).chunk(time=7),
    "dataset": lambda table: table.to_xarray(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_returns_have_the_type_and_labels_of_the_prices(kind):
    prices = prices_of(30).round()
    returns = prices / prices.shift() - 1
    found, expected = returns_from_prices(KINDS[kind](prices.astype(int))), KINDS[kind](returns)
    assert type(found) is type(expected)
    if isinstance(found, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(found, expected)
    elif kind == "array":
        np.testing.assert_array_equal(found, expected)
    else:
        assert (found.fill_nan(None) if kind == "polars" else found).equals(expected)


def test_returns_have_no_currency():
    prices = xr.DataArray(prices_of(5), attrs={"units": "USD"})
    assert not returns_from_prices(prices).attrs and prices.units == "USD"


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (panel(30), "negative or infinite.*forecast their differences"),
        (prices_of(30).assign(a2=np.inf), "first inf at time=2000-01-03, feature=a2"),
        (prices_of(30)[::-1], "not in ascending order"),
        (prices_of(30).iloc[[0, 1, 1]], "several rows for time=2000-01-04"),
    ],
)
def test_bad_prices_are_refused(prices, message):
    with pytest.raises(ValueError, match=message):
        returns_from_prices(prices)
