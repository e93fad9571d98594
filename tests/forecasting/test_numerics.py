import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import panel, ragged
from scipy import stats
from scipy.linalg import sqrtm

from covrobust import forecast_covariance
from covrobust.forecasting import judging, listings, roots, scenarios, student
from covrobust.forecasting.scatters import _FAST_SHARE

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
seeds = st.integers(0, 2**32 - 1)


@settings(max_examples=40)
@given(seeds, st.floats(0, 30))
def test_a_doubted_value_is_one_observed_with_noise(seed, size):
    rng = np.random.default_rng(seed)
    covariance = np.corrcoef(rng.normal(size=(30, 1)) + rng.normal(size=(30, 7)), rowvar=False)
    row = 0.3 * rng.multivariate_normal(np.zeros(7), covariance)
    row[0], row[1:3] = size, np.nan
    root, limits = np.linalg.cholesky(np.linalg.inv(covariance)), judging.Limits()
    verdict = judging.judge(row, root, np.ones(7), limits)

    slopes = np.linalg.solve(covariance[3:, 3:], covariance[3:, 0])
    unexplained = 1 - slopes @ covariance[3:, 0]
    distance = verdict.distances[0]
    kept = limits.cap / distance * np.clip((15 - distance) / 6, 0, 1) if distance else 1.0
    seen, noisy = np.array([0, 3, 4, 5, 6]), covariance.copy()
    noisy[0, 0] += unexplained * (1 - kept) / max(kept, 1e-12)
    gain = covariance[:, seen] @ np.linalg.inv(noisy[np.ix_(seen, seen)])
    np.testing.assert_allclose(verdict.values, gain @ row[seen], atol=1e-8)
    left = (covariance - gain @ covariance[seen])[np.ix_(verdict.doubted, verdict.doubted)]
    np.testing.assert_allclose(verdict.spread @ verdict.spread.T, left, atol=1e-8)
    rough = np.sqrt(size * abs(size - slopes @ row[3:]) / np.sqrt(unexplained))
    assert distance == pytest.approx(rough if rough > limits.cap else 0.0)


def test_averages_are_those_with_explicit_weights(rng):
    returns = rng.uniform(0.5, 1, (300, 3)) * rng.choice([-1, 1], (300, 3))  # none is capped
    state = forecast_covariance(returns, volatility_halflife=20, correlation_halflife=60)._run.state

    def average(values, halflife):
        return np.average(values, axis=0, weights=0.5 ** (np.arange(len(values))[::-1] / halflife))

    squares = returns**2
    squares[:5] = squares[:5].mean(axis=0)
    expected = np.mean([average(squares, halflife) for halflife in (5, 20, 80)], axis=0)
    np.testing.assert_allclose(state.assets.variance, expected)
    products = [np.outer(row, row) for row in returns[5 + 64 :]]
    expected = _FAST_SHARE * average(products, 20) + (1 - _FAST_SHARE) * average(products, 180)
    np.testing.assert_allclose(state.scatters.blended(), expected)


@pytest.mark.parametrize("shape", [(16, 4), (8, 20)])
def test_the_ridge_agrees_with_refitting_without_each_row(rng, shape, monkeypatch):
    monkeypatch.setattr(listings, "_PENALTIES", np.array([0.1, 3.0]))
    x = rng.normal(size=shape)
    y = x[:, :1] + rng.normal(size=(len(x), 1))
    unseen = np.linalg.pinv(x.T @ x, rcond=1e-10)

    def fit(rows, penalty):
        gram = x[rows].T @ x[rows] + penalty * shape[1] * np.eye(shape[1]) + unseen
        return np.linalg.solve(gram, x[rows].T @ y[rows])

    rows = np.arange(len(x))
    errors = np.array([[y[k] - x[k] @ fit(rows != k, p) for k in rows] for p in (0.1, 3.0)])
    weights = np.mean(errors**2, axis=(1, 2)) ** (-len(x) / 2)
    slopes, found = listings._ridge(x, y, np.eye(shape[1]))
    np.testing.assert_allclose(slopes, np.average([fit(rows, 0.1), fit(rows, 3.0)], 0, weights))
    np.testing.assert_allclose(found, np.average(errors, 0, weights))


@pytest.mark.parametrize("freedom", [3.0, 6.0, 50.0])
def test_the_tail_of_an_older_forecast_is_that_of_students_t(freedom):
    t, n = stats.t(freedom), 400_000
    sample = t.ppf((np.arange(n) + 0.5) / n)[None]
    found = student.student_tails(
        2 * sample, np.ones_like(sample), np.ones((1, 1)), np.zeros(1), np.array([0.99])
    )
    expected = t.ppf(0.99), t.expect(lb=t.ppf(0.99), conditional=True)
    np.testing.assert_allclose(found.ravel() / 2, expected, rtol=0.02)


def test_exposures_have_the_portfolios_volatility_beside_assets_without_a_forecast(rng):
    w = rng.normal(size=(1, 6))
    for prediction in forecast_covariance(ragged(), step=1)._run.predictions:
        model = prediction.covariance
        variance = w @ np.nan_to_num(model.matrix()) @ w.T
        assert np.sum(roots.exposures(model, w) ** 2) == pytest.approx(variance.item())


@pytest.mark.parametrize("is_dated", [False, True])
def test_value_at_risk_comes_from_past_returns_over_their_volatility(rng, is_dated):
    returns = panel(150, 4)
    forecast = forecast_covariance(returns, step=1, min_periods=5)
    covariances, later = forecast.estimate.covariance.values, returns.to_numpy()[5:]
    weights = pd.DataFrame(rng.normal(size=(150, 4)), returns.index, returns.columns)
    w, last = weights.to_numpy()[4:], weights.iloc[-1]
    volatility = np.sqrt(last @ covariances[-1] @ last)
    if is_dated:
        past = (w[:-1] * later).sum(1) / np.einsum("ti,tij,tj->t", w, covariances, w)[:-1] ** 0.5
    else:
        units = np.sqrt(forecast.estimate.to_dataset().noise_variance.values)
        pairs = zip(units, covariances, strict=True)
        roots = [u[:, None] * sqrtm(c / np.outer(u, u)) for u, c in pairs]
        shocks = np.linalg.solve(roots[:-1], later[:, :, None])[:, :, 0]
        past = shocks @ roots[-1].T @ last / volatility
    kept = past.size / (past.size + scenarios.PRIOR_ROWS)
    blends = stats.t(5, np.sqrt(kept) * (past - past.mean()), np.sqrt(0.6 * (1 - kept)))
    found = forecast.value_at_risk(weights if is_dated else last, [0.6, 0.9, 0.99])[-1]
    chances = [blends.cdf(-limit / volatility).mean() for limit in found.values]
    np.testing.assert_allclose(chances, [0.4, 0.1, 0.01], atol=0.002)


@settings(max_examples=4)
@given(seeds, st.booleans())
def test_units_signs_and_order_change_nothing(seed, mean):
    rng, returns = np.random.default_rng(seed), ragged(seed=seed)
    units, order = rng.choice([-1, 1], 6) * 10 ** rng.uniform(-8, 8, 6), rng.permutation(6)
    plain = forecast_covariance(returns, step=10, mean=mean).estimate.covariance.values
    changed = forecast_covariance((returns * units).iloc[:, order], step=10, mean=mean)
    back = changed.estimate.covariance.values / np.outer(units[order], units[order])
    np.testing.assert_allclose(back, plain[:, order][:, :, order], rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize("share", [0.1, 0.3])
@pytest.mark.parametrize("seed", range(2))
def test_a_duplicated_column_with_gaps_is_the_same_in_any_units(share, seed):
    returns = panel(300, 4, seed)
    gaps = np.random.default_rng(seed).random(returns.shape) < share
    gaps[:8] = [False, True, True, True]  # the others are listed by regression on the twins
    returns = returns.mask(gaps).assign(twin=lambda holed: holed.a0)
    plain, scaled = (forecast_covariance(returns * unit).estimate.correlation for unit in (1, 100))
    np.testing.assert_allclose(scaled, plain, atol=1e-6)
    assert plain[0, -1] > 0.97


@settings(max_examples=4)
@given(seeds, st.sampled_from([-2.0, 9.0, -999.0, 1e20, -1.7e308]), st.integers(35, 59))
def test_an_absurd_value_is_as_good_as_a_gap(seed, value, row):
    spoilt, holed = panel(60, seed=seed), panel(60, seed=seed)
    spoilt.iloc[row, 2], holed.iloc[row, 2] = value, np.nan
    found, expected = forecast_covariance(spoilt), forecast_covariance(holed)
    np.testing.assert_allclose(found.estimate.covariance, expected.estimate.covariance, rtol=1e-8)
    w = np.ones(5)
    assert float(found.expected_shortfall(w)) == pytest.approx(
        float(expected.expected_shortfall(w))
    )
    assert found.estimate.outlier_cells.value.values.tolist() == [value]


@pytest.mark.parametrize("cells", [np.s_[-1, 0], np.s_[-1, :], np.s_[-5:, 0]])
def test_there_is_no_cliff_between_news_and_error(cells):
    returns = panel(60, 3).to_numpy()
    before = forecast_covariance(returns[:-5])
    pattern = np.random.default_rng(1).uniform(0.8, 1.2, returns[cells].shape)

    def log_variance(size):
        changed = returns.copy()
        changed[cells] = -size * pattern
        run = before._run.continued(changed[-5:], forecast._run.layout)
        return np.log(run.predictions[-1].covariance.variance)

    forecast, sizes = forecast_covariance(returns), np.geomspace(0.01, 2, 30)
    jumps = np.abs(np.diff([log_variance(size) for size in sizes], axis=0)).max(axis=1)
    assert jumps.max() > 0.05
    for k in np.argsort(jumps)[-3:]:
        low, high = sizes[k : k + 2]
        for _ in range(10):
            ends, middle = (log_variance(low), log_variance(high)), (low + high) / 2
            left, right = np.abs(ends - log_variance(middle)).max(axis=1)
            low, high = (low, middle) if left > right else (middle, high)
        assert max(left, right) < 0.02


@pytest.mark.parametrize(("n", "d"), [(300, 1), (300, 10), (60, 150)])
def test_distances_are_calibrated_from_the_first_forecast_on(n, d):
    returns = panel(n, d)
    estimate = forecast_covariance(returns, step=1).estimate
    distances = estimate.mahalanobis(returns.shift(-1).fillna(0)).values[:-1] / d
    assert 0.85 < distances.mean() < 1.25
    assert estimate.outlier_cells.sizes["cell"] <= 1 and (estimate.outlier_cells.trust == 1).all()
