import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance, rolling_covariance

UNITS = pint.UnitRegistry()
TABLES = {
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "polars dates": lambda frame: pl.from_pandas(frame.reset_index()).cast({"Date": pl.Date}),
    "polars lazy": lambda frame: pl.from_pandas(frame.reset_index()).lazy(),
    "pyarrow": pa.Table.from_pandas,
}


@pytest.fixture
def returns(rng):
    values = rng.normal(size=(60, 1)) + rng.normal(size=(60, 4))
    values[5, 2] = np.nan
    dates = pd.DatetimeIndex(pd.bdate_range("2020", periods=60).values, name="Date")
    return pd.DataFrame(values, dates, list("dacb"))


@pytest.mark.parametrize("kind", TABLES)
def test_other_tables_keep_their_names_and_dates(returns, kind):
    result, expected = estimate_covariance(TABLES[kind](returns)), estimate_covariance(returns)
    xr.testing.assert_allclose(result.covariance, expected.covariance)
    xr.testing.assert_allclose(result.outlier_score, expected.outlier_score)
    shuffled = TABLES[kind](returns[list("abcd")])
    xr.testing.assert_allclose(expected.mahalanobis(shuffled), expected.mahalanobis(returns))
    rolled = rolling_covariance(shuffled, "time", 50, 10)
    assert list(rolled.rank.indexes["Date"]) == list(returns.index[[49, 59]])


def test_other_tables_may_have_zones_text_dates_or_a_stored_index(returns):
    zoned = returns.tz_localize("Asia/Tokyo")
    text = returns.set_axis(returns.index.strftime("%Y-%m-%d"))
    numbered = returns.set_axis(np.arange(60) ** 2)
    for frame in (zoned, text, numbered):
        result = estimate_covariance(pa.Table.from_pandas(frame))
        assert list(result.location.feature) == list("dacb")
        assert list(result.is_outlier.to_series().index) == list(frame.index)


def test_other_tables_name_their_bad_columns(returns):
    table = TABLES["polars"](returns)
    with pytest.raises(ValueError, match=r"\['Date', 'paid'\] all hold dates"):
        estimate_covariance(table.with_columns(paid=pl.col("Date")))
    with pytest.raises(TypeError, match="Column 'name'"):
        estimate_covariance(table.with_columns(name=pl.lit("x")))


@pytest.mark.parametrize(
    "stack",
    [
        lambda frame: frame.stack(),
        lambda frame: frame.stack().dropna().swaplevel().sort_index(),
        lambda frame: frame.stack().to_frame("return"),
        lambda frame: frame.reset_index(drop=True).stack(),
        lambda frame: frame.set_axis(frame.index.strftime("%d/%m/%Y")).stack().sort_index(),
    ],
)
def test_a_long_table_is_unstacked(returns, stack):
    expected, result = estimate_covariance(returns), estimate_covariance(stack(returns))
    assert_allclose(result.covariance.reindex_like(expected.covariance), expected.covariance)
    assert_allclose(expected.mahalanobis(stack(returns)), expected.mahalanobis(returns))
    assert rolling_covariance(stack(returns), window=60).location.shape == (1, 4)


def test_only_tables_that_stack_features_are_unstacked(returns):
    months = pd.MultiIndex.from_product([range(5), range(12)], names=["year", "month"])
    assert estimate_covariance(returns["a"].set_axis(months)).covariance.shape == (1, 1)
    stacked = xr.DataArray(returns, dims=("Date", "asset")).stack(z=["Date", "asset"])
    assert estimate_covariance(stacked).covariance.shape == (4, 4)
    with pytest.raises(ValueError, match="repeats"):
        estimate_covariance(pd.concat([returns.stack()] * 2))


@pytest.mark.parametrize(
    "convert",
    [
        lambda s: s,
        lambda s: s.rename(None).reset_index(drop=True),
        lambda s: s.to_numpy(),
        lambda s: pl.Series("a", s.to_numpy()),
    ],
)
def test_a_series_is_samples_of_one_feature(returns, convert):
    series = convert(returns["a"])
    result = estimate_covariance(series)
    expected = (returns["a"] - result.location.item()) ** 2 / result.covariance.item()
    assert_allclose(result.mahalanobis(series), expected.to_numpy(), strict=True)
    assert result.transform(series).shape == (60, 1)


def test_a_row_is_still_one_sample_of_a_fit_to_one_feature(returns):
    result = estimate_covariance(returns[["a"]])
    assert_allclose(result.mahalanobis(returns.iloc[0]), result.mahalanobis(returns["a"])[0])


def quantified(array, units):
    return array.drop_attrs(deep=False).copy(data=UNITS.Quantity(array.data, units))


@pytest.mark.parametrize("chunked", [False, True])
def test_quantities_keep_their_units_and_new_data_is_converted(field, chunked):
    data = quantified(field.chunk() if chunked else field, "K")
    weights = xr.DataArray([1.0, 2.0, 0.5, 3.0], {"lat": field.lat})
    result = estimate_covariance(data, weights=quantified(weights, "m"))
    expected = estimate_covariance(field, weights=weights)
    xr.testing.assert_allclose(result.covariance, expected.covariance)
    assert UNITS(result.covariance.units) == UNITS("K^2")
    celsius = quantified(field - 273.15, "degC")
    for fit in (result, expected):
        xr.testing.assert_allclose(fit.mahalanobis(celsius), expected.mahalanobis(field))
    assert_allclose(result.mahalanobis(celsius.data), expected.mahalanobis(field))
    xr.testing.assert_allclose(result.solve(data[0]), expected.solve(field[0]))
    with pytest.raises(ValueError, match=r"in meter, which cannot be converted.*kelvin"):
        result.transform(quantified(field, "m"))


@pytest.mark.parametrize("one_grid", [True, False])
def test_a_datasets_quantities_are_converted_one_by_one(field, rng, one_grid):
    height = field.copy(data=rng.normal(size=field.shape))
    height = height if one_grid else height.isel(lon=1, drop=True)
    plain = xr.Dataset({"sst": field, "height": height})
    result = estimate_covariance(
        plain.map(lambda v: quantified(v, "K" if v.name == "sst" else "m"))
    )
    new = xr.Dataset({"sst": quantified(field, "K"), "height": quantified(100 * height, "cm")})
    assert_allclose(result.mahalanobis(new), estimate_covariance(plain).mahalanobis(plain))
