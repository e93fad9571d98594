"""Late listings, features that never meet, and how good filled values are."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generated import kl, monthly_anomalies, sectors, smooth_field, stock_returns, with_gaps

from covrobust import CovrobustWarning, estimate_covariance


def listed_for(days):
    year = stock_returns()
    year.loc[year.index[:-days], "MSFT"] = np.nan
    return year


@pytest.mark.parametrize("days", [2, 9])
def test_a_few_values_among_long_histories_are_nan_and_change_nothing(days):
    with pytest.warns(CovrobustWarning, match=rf"too few.*MSFT.*min_periods={days}"):
        found = estimate_covariance(listed_for(days)).covariance.to_pandas()
    assert found.MSFT.isna().all()
    expected = estimate_covariance(stock_returns().drop(columns="MSFT")).covariance
    np.testing.assert_allclose(found.drop(index="MSFT", columns="MSFT"), expected, rtol=1e-9)


def test_min_periods_moves_the_limit_either_way():
    assert estimate_covariance(listed_for(5), min_periods=5).variance.notnull().all()
    with pytest.warns(CovrobustWarning, match="MSFT"):
        assert estimate_covariance(listed_for(59), min_periods=60).variance.isnull().sum() == 1
    with pytest.raises(ValueError, match="min_periods=300"):
        estimate_covariance(stock_returns(), min_periods=300)


def test_a_record_that_is_short_throughout_is_kept(rng):
    assert (
        estimate_covariance(rng.normal(size=(6, 4)) + rng.normal(size=(6, 1)), lambda1=0)
        .variance.notnull()
        .all()
    )


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.filterwarnings("ignore:.*once its gaps are filled")
def test_new_listings_keep_their_volatility_and_take_over_no_portfolio(rng):
    returns, ratios, weights = stock_returns(5000).to_numpy(), [], []
    for days in np.repeat([10, 15, 30, 100], 10):
        end, new = rng.integers(252, 5000), rng.integers(20)
        year = returns[end - 252 : end].copy()
        year[:-days, new] = np.nan
        result = estimate_covariance(year)
        ratios.append(result.std.values[new] / year[-days:, new].std(ddof=1))
        portfolio = result.solve(np.ones(20)).values
        weights.append(portfolio[new] / portfolio.sum())
    assert np.mean((np.array(ratios) > 0.7) & (np.array(ratios) < 1.4)) >= 0.95
    assert max(weights) < 0.5


@pytest.mark.parametrize(("shape", "days"), [((250, 100), 30), ((120, 300), 15)])
def test_short_histories_are_not_fitted_by_many_factors(rng, shape, days):
    data, truth = sectors(*shape, rng)
    data[:-days, :10] = np.nan
    result = estimate_covariance(data)
    ratios = result.std.values[:10] / data[-days:, :10].std(axis=0, ddof=1)
    assert 0.7 < ratios.min() < ratios.max() < 1.4
    certainty = np.diag(result.precision)[:10] / np.diag(np.linalg.inv(truth))[:10]
    assert np.median(certainty) < 1.5


@pytest.mark.parametrize("asset", ["AMD", "JNJ"])
def test_a_listings_estimate_follows_its_values_smoothly(asset):
    ratios, correlations, samples = [], [], []
    for days in (14, 20, 99, 100, 101, 102):
        year = stock_returns()
        year.loc[year.index[:-days], asset] = np.nan
        result = estimate_covariance(year, model="heavy-tailed")
        ratios.append(result.std.to_pandas()[asset] / year[asset].std())
        samples.append(year.corr()[asset])
        correlations.append(result.correlation.to_pandas()[asset])
    assert 0.9 < min(ratios) < max(ratios) < 1.3
    ours, theirs = (np.abs(np.diff(x[2:], axis=0)).max(axis=1) for x in (correlations, samples))
    assert (ours < theirs + 0.02).all()


def retired(rng, days):
    """Two related currencies, an unrelated one, and one that ended in calmer times."""
    rates = rng.normal(size=(2500, 4)) + rng.normal(size=(2500, 1)) * [1, 1, 0, 1]
    rates[-days:] *= 2
    rates[-days:, 3] = np.nan
    return pd.DataFrame(rates, columns=["a", "b", "unrelated", "retired"])


@pytest.mark.parametrize("days", [300, 440])
def test_a_retired_feature_keeps_its_volatility_and_gains_no_relations(rng, days):
    rates = retired(rng, days)
    result = estimate_covariance(rates, halflife=63)
    own = rates.retired.dropna().ewm(halflife=63).std().iloc[-1]
    assert 0.9 < result.std[3] / own < 1.3
    assert abs(result.correlation[2, 3]) < 0.15 < result.correlation[0, 3]


def test_a_feature_of_next_to_no_weight_is_nan_and_changes_nothing(rng):
    rates = retired(rng, 1000)
    with pytest.warns(CovrobustWarning, match="next to no weight.*retired"):
        found = estimate_covariance(rates, halflife=63).covariance
    assert found[3].isnull().all()
    np.testing.assert_allclose(
        found[:3, :3], estimate_covariance(rates.iloc[:, :3], halflife=63).covariance
    )


def test_a_listing_that_inherits_another_past_is_named(rng):
    home, abroad, noise = rng.normal(size=(3, 4000))
    related = 0.6 * home + 0.8 * abroad
    markets = pd.DataFrame({"home": home, "old": related, "new": related + 0.1 * noise})
    markets.loc[:3000, "new"] = np.nan
    assert estimate_covariance(markets).diagnostics.warnings == ()
    markets.loc[:3000, "old"] = abroad[:3001]
    shared = f"{markets.corr().home.new:.2f}"
    with pytest.warns(CovrobustWarning, match=rf"home and .*new .*{shared} in the samples that"):
        estimate_covariance(markets)


def test_a_variance_that_the_filling_lowers_is_named(rng):
    data = rng.normal(size=(400, 1)) + 0.1 * rng.normal(size=(400, 5))
    data[-100:] *= 2
    data[:-100, 4] = np.nan
    with pytest.warns(CovrobustWarning, match=r"=4 keeps [45]\d% of its variance once its gaps"):
        estimate_covariance(data, model="heavy-tailed")


def monthly(rng, name, day):
    times = pd.date_range("2000", periods=60, freq="MS") + pd.Timedelta(days=day)
    return xr.DataArray(sectors(60, 3, rng)[0], {"time": times}, ("time", "site"), name=name)


def test_variables_on_different_dates_are_refused_with_the_cause(rng):
    joined = xr.merge([monthly(rng, "sst", 14), monthly(rng, "rain", 27)], join="outer")
    with pytest.raises(ValueError, match=r"3 of the 6 .*never observed together.*time stamps"):
        estimate_covariance(joined)
    aligned = estimate_covariance(joined.resample(time="MS").mean())
    assert aligned.covariance.notnull().all()


def test_features_that_only_a_third_links_get_a_warning(rng):
    data = sectors(200, 5, rng)[0]
    data[::2, 0] = data[1::2, 1] = np.nan
    with pytest.warns(CovrobustWarning, match="never observed together.*other features imply"):
        estimate_covariance(data)


def test_a_delisting_before_a_listing_is_ordinary(rng):
    data = sectors(200, 5, rng)[0]
    data[90:, 0] = data[:110, 1] = np.nan
    assert estimate_covariance(data).diagnostics.warnings == ()


def test_so_is_a_record_that_lies_within_anothers_long_pause(rng):
    data = sectors(400, 5, rng)[0]
    data[100:300, 0] = data[:100, 1] = data[300:, 1] = np.nan
    assert estimate_covariance(data).diagnostics.warnings == ()


def test_the_smallest_case_of_features_that_never_meet():
    data = [[0, np.nan], [np.nan, 0], [0, np.nan], [np.nan, 0], [1, np.nan]]
    result = estimate_covariance(data, standardize=True)
    assert result.diagnostics.converged
    assert result.variance[0] > 0 == result.variance[1]


@pytest.mark.parametrize("shape", [(1000, 25), (250, 60), (100, 200)])
@pytest.mark.parametrize("draw", [sectors, smooth_field])
def test_filled_cells_do_not_pass_for_evidence(rng, shape, draw):
    data, truth = draw(*shape, rng)
    whole, gappy = (estimate_covariance(x) for x in (data, with_gaps(data, 0.2, rng)))
    assert kl(gappy.covariance, truth) < 2 * kl(whole.covariance, truth)
    assert 0.8 < np.trace(gappy.precision.values @ truth) / shape[1] < 1.25


@pytest.mark.filterwarnings("ignore:.*once its gaps are filled")
@pytest.mark.parametrize(
    ("shape", "anomalies"), [((240, 40), False), ((240, 40), True), ((60, 300), True)]
)
def test_clean_fills_better_than_truncated_svd_at_its_best_rank(rng, shape, anomalies):
    data = smooth_field(*shape, rng)[0]
    data = monthly_anomalies(data) if anomalies else data
    gappy = with_gaps(data, 0.3, rng)
    error, gaps = np.linalg.norm(estimate_covariance(gappy).clean(gappy) - data), np.isnan(gappy)
    filled = np.nan_to_num(gappy)
    for rank in (2, 4, 6, 9, 12, 16, 20):
        for _ in range(15):
            mean = filled.mean(axis=0)
            left, singular, right = np.linalg.svd(filled - mean, full_matrices=False)
            filled[gaps] = (mean + left[:, :rank] * singular[:rank] @ right[:rank])[gaps]
        assert error < np.linalg.norm(filled - data)


@pytest.mark.parametrize(
    ("shape", "share"), [((200, 100), 0.5), ((200, 100), 0.6), ((600, 30), 0.75), ((60, 150), 0.6)]
)
@pytest.mark.filterwarnings("ignore:.*once its gaps are filled")
def test_mostly_missing_data_still_beats_the_true_diagonal(rng, shape, share):
    data, truth = sectors(*shape, rng)
    result = estimate_covariance(with_gaps(data, share, rng))
    assert kl(result.covariance, truth) < kl(np.diag(np.diag(truth)), truth)
    assert 0.85 < np.median(result.variance / data.var(axis=0)) < 1.15


@pytest.mark.parametrize(("d", "listings", "days"), [(50, 10, 15), (70, 20, 15), (130, 20, 30)])
def test_listings_of_one_date_do_not_become_a_factor(rng, d, listings, days):
    data, truth = sectors(250, d, rng)
    data[:-days, :listings] = np.nan
    assert kl(estimate_covariance(data).covariance, truth) < 0.15
