import numpy as np
import pytest
import xarray as xr
from generated import sectors

from covrobust import CovrobustWarning, estimate_covariance

PLACE = r"time=2001-04-01, lat=0\.0, lon=20\.0"


@pytest.fixture(params=["tall", "wide", "chunked"])
def spoil(request, field):
    def spoiled(where, value):
        data = field[:18].copy() if request.param == "wide" else field.copy()
        data[where] = value
        return data.chunk(time=7) if request.param == "chunked" else data

    return spoiled


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e300])
def test_infinities_are_located(spoil, value):
    with pytest.raises(ValueError, match=f"1 values are infinite.*{PLACE}.*where"):
        estimate_covariance(spoil((3, 1, 2), value))


def test_gaps_are_counted_and_located(spoil):
    data = spoil(([3, 9], 1, 2), np.nan)
    with pytest.raises(ValueError, match=f"2 values are missing.*{PLACE}.*impute"):
        estimate_covariance(data, missing="raise")
    with pytest.warns(CovrobustWarning, match=f"{PLACE}.*2 samples were dropped"):
        dropped = estimate_covariance(data, missing="drop")
    expected = estimate_covariance(data.drop_isel(time=[3, 9]))
    xr.testing.assert_allclose(dropped.covariance, expected.covariance)


def test_empty_samples_are_dropped_silently(spoil):
    data = spoil(3, np.nan)
    result = estimate_covariance(data, missing="raise")
    assert result.outlier_score[3].isnull() and not result.is_outlier[3]
    assert result.diagnostics.n_dropped_samples == 1
    expected = estimate_covariance(data.drop_isel(time=3))
    xr.testing.assert_allclose(result.covariance, expected.covariance)


def test_a_feature_seen_once_is_masked_and_named(spoil):
    with pytest.warns(CovrobustWarning, match=r"single observed value.*lat=0\.0, lon=20\.0"):
        result = estimate_covariance(spoil((slice(1, None), 1, 2), np.nan))
    assert result.residual_variance[1, 2].isnull()


@pytest.mark.parametrize("value", [1e20, -999.0])
@pytest.mark.parametrize("cells", [(slice(1, None),), (1, 2)])
def test_fill_values_are_named_in_few_rows_or_many(field, value, cells):
    field[([3, 20], *cells)] = value
    with pytest.warns(CovrobustWarning, match="in 2 of 48 samples.*fill value"):
        aside = np.flatnonzero(estimate_covariance(field).is_outlier).tolist()
    assert aside == ([3, 7, 20] if len(cells) == 1 else [7])  # a single code is mended
    for many in (slice(10), slice(40), slice(None)):
        field[(many, *cells)] = value
        with pytest.warns(CovrobustWarning) as raised:
            estimate_covariance(field.astype("float32"))
        assert any(f"The value {value:g} " in str(warning.message) for warning in raised)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.ones((1, 3)), "at least 2"),
        (np.ones((0, 3)), "empty"),
        (np.ones((4, 0)), "empty"),
        (np.full((4, 3), np.nan), "there are 0 that are not all NaN"),
        (np.eye(3) * 1e-200, "underflows"),
    ],
)
def test_unusable_data_is_refused(samples, message):
    with pytest.raises(ValueError, match=message):
        estimate_covariance(samples)


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_zero_is_not_called_a_fill_value(rng):
    data = 50 + sectors(100, 20, rng)[0]
    data[rng.random(data.shape) < 0.02] = 0.0
    assert estimate_covariance(data).diagnostics.n_outlier_cells == (data == 0).sum()
