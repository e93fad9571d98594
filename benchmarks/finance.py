"""Real returns, walked forward: rolling windows, portfolios, forecasts and value at risk."""

import functools

import numpy as np
import pandas as pd
import peers
import real_data
from common import print_table

from covrobust import forecast_covariance, rolling_covariance

YEAR, QUARTER = 252, 63
WINDOW, DAYS = 250, 504
JUMP, STILL = 0.1, 0.02
# Forecasts are scored from this row on.
WARM_UP = 500
FORECASTERS = ["covrobust", *peers.FORECASTERS]
# These files hold splits and bad prices, which are no returns for any forecast to explain.
WITH_BAD_PRICES = ("100 of the 452", "Euro Stoxx")
# There, a day is taken for spoilt if some price moves by more than this.
LARGEST_REAL_RETURN = 0.3


def stretches(folder):
    """Each panel, with the last days of its two-year stretches."""
    yield "20 stocks", real_data.twenty_stocks(), ["2009", "2020"]
    if folder:
        dow = real_data.dated(folder, "dow30_prices.csv")["2008-04":].pct_change().dropna()
        yield "Dow", dow, ["2012", "2017", "2020"]
        curve = real_data.dated(folder, "treasury_yields.csv").dropna().diff().dropna()
        yield "Treasury curve", curve, ["2002", "2009", "2014"]
        yield "ETFs", real_data.etfs(folder), ["2009", "2016", "2020"]


def turnover(volatilities):
    weights = 1 / volatilities / (1 / volatilities).sum(axis=1, keepdims=True)
    return np.abs(np.diff(weights, axis=0)).sum()


def window_rows(folder):
    for name, panel, years in stretches(folder):
        for year in years:
            data = panel[:year][-(WINDOW + DAYS) :]
            # The variances are the same under every residual model.
            result = rolling_covariance(data, window=WINDOW, residual="diagonal", n_jobs=1)
            ours, sample = result.std.values, data.rolling(WINDOW).std().values[WINDOW - 1 :]
            moves = [np.abs(np.diff(np.log(x), axis=0)) for x in (ours, sample)]
            jumps = ((moves[0] > np.log1p(JUMP)) & (moves[1] < STILL)).any(axis=1)
            ratio = turnover(ours) / turnover(sample)
            yield name, year, f"{jumps.sum()} of {jumps.size}", f"{ratio:.2f}"


def windows(folder):
    header = ["data", "two years to", "days with a jump", "turnover over the sample's"]
    print_table("Daily windows of 250 days", header, window_rows(folder))


def walk(estimator, returns):
    """The volatility of each year's minimum-variance portfolio in the next quarter, annualised,
    and the predicted over it.
    """
    realised, predicted = [], []
    for start in range(YEAR, len(returns) - QUARTER + 1, QUARTER):
        covariance = estimator(returns[start - YEAR : start])
        weights = np.linalg.lstsq(covariance, np.ones(len(covariance)))[0]
        weights /= weights.sum()
        realised.append(returns[start : start + QUARTER] @ weights)
        predicted.append(weights @ covariance @ weights)
    volatility = np.concatenate(realised).std()
    return f"{volatility * YEAR**0.5:.2%} ({np.abs(predicted).mean() ** 0.5 / volatility:.2f})"


def portfolio_rows(folder):
    every = panels(folder)
    chosen = {
        name: every[name] for name in ("20 stocks", "ETFs", "100 of the 452") if name in every
    }
    if folder:
        chosen["452 stocks"] = real_data.many_stocks(folder)
    for name, returns in chosen.items():
        shape, values = (YEAR, returns.shape[1]), returns.to_numpy()
        estimators = peers.ESTIMATORS.items()
        yield (
            name,
            *(walk(fit, values) if peers.can_run(k, shape) else "–" for k, fit in estimators),
        )


def portfolios(folder):
    title = "Minimum-variance volatility (predicted over realised)"
    print_table(title, ["panel", *peers.ESTIMATORS], portfolio_rows(folder))


def panels(folder):
    """Complete returns, since the peers' ways with gaps differ."""
    found = {"20 stocks": real_data.twenty_stocks()}
    if folder:
        stocks = real_data.many_stocks(folder)
        chosen = np.sort(np.random.default_rng(0).choice(452, 100, replace=False))
        euro = real_data.dated(folder, "eurostoxx_prices.csv")
        euro = euro.loc[:, euro[:250].notna().any() & (euro[-250:].nunique() > 1)].ffill()
        found |= {
            "Dow": real_data.dated(folder, "dow30_prices.csv").pct_change().dropna(),
            "ETFs": real_data.etfs(folder),
            "Treasury curve": real_data.dated(folder, "treasury_yields.csv").diff().dropna(),
            "100 of the 452": stocks.iloc[:, chosen],
            "Euro Stoxx": euro.pct_change().dropna(),
            "Five factors": real_data.dated(folder, "ff5.csv").drop(columns="RF"),
        }
    return found


def judged(covariances, truth):
    """Each day's Gaussian log-likelihood for one asset, and its minimum-variance weights."""
    likelihoods, weights = [], []
    for covariance, day in zip(covariances, truth.to_numpy()[WARM_UP:], strict=True):
        solved = np.linalg.solve(covariance, np.column_stack([day, np.ones(day.size)]))
        loss = day @ solved[:, 0] + np.linalg.slogdet(covariance)[1]
        likelihoods.append(-(loss / day.size + np.log(2 * np.pi)) / 2)
        weights.append(solved[:, 1] / solved[:, 1].sum())
    return np.array(likelihoods), np.array(weights)


@functools.cache
def own_walks(folder):
    """For each panel: its returns, our forecast, and what `judged` gives."""
    found = {}
    for name, returns in panels(folder).items():
        forecast = forecast_covariance(returns, step=1)
        predictions = forecast._run.predictions[WARM_UP - len(returns) - 1 : -1]
        matrices = (prediction.covariance.matrix() for prediction in predictions)
        found[name] = returns, forecast, judged(matrices, returns)
    return found


def peer_walk(name, returns):
    forecaster = peers.FORECASTERS[name]
    return peers.cached(name, lambda: judged(forecaster(returns, WARM_UP), returns), returns)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def true_days(name, returns):
    largest = returns[WARM_UP:].abs().max(axis=1).to_numpy()
    return largest <= (LARGEST_REAL_RETURN if name in WITH_BAD_PRICES else np.inf)


def forecasts(folder):
    means, raw, risks = {}, [], []
    for name, (returns, _, own) in own_walks(folder).items():
        walks = [own, *(peer_walk(peer, returns) for peer in peers.FORECASTERS)]
        days, later = true_days(name, returns), returns.to_numpy()[WARM_UP:]
        means[name] = [scores[days].mean() for scores, _ in walks]
        raw.append([scores.mean() for scores, _ in walks])
        volatilities = (100 * YEAR**0.5 * (w * later).sum(axis=1)[days].std() for _, w in walks)
        turnovers = (np.abs(np.diff(w, axis=0)).sum(axis=1).mean() for _, w in walks)
        risks.append([name, *map("{:.2f} ({:.3g})".format, volatilities, turnovers)])
    means["mean"] = np.mean(list(means.values()), axis=0)
    means["mean, with the bad prices scored"] = np.mean(raw, axis=0)
    rows = ([name, *(f"{x:.3f}" for x in row)] for name, row in means.items())
    print_table("Log-likelihood for each asset and day", ["panel", *FORECASTERS], rows)
    title = "Minimum-variance volatility in % or basis points a year (daily turnover)"
    print_table(title, ["panel", *FORECASTERS], risks)


def tested(name, returns, forecast, w, horizon):
    """The 99% backtest's periods after the warm-up that hold no bad price."""
    table = forecast.backtest(w, horizon=horizon).to_dataset().to_dataframe()
    table["start"] = returns.index.get_indexer(table.index) - horizon + 1
    table, days = table[table.start >= WARM_UP], true_days(name, returns)
    return table[[days[k : k + horizon].all() for k in table.start - WARM_UP]]


def pinball(returns, limit):
    return np.mean((returns + limit) * (0.01 - (-returns > limit)))


def tail_figures(table):
    beyond = table[table.breaches]
    shortfall = (beyond.expected_shortfall / beyond.volatility).mean() / (
        -beyond.returns / beyond.volatility
    ).mean()
    return f"{table.breaches.mean():.2%}", f"{shortfall:.2f}"


def backtests(folder, horizon):
    """Of equal weights, with the pinball loss over the peer's, and of minimum variance."""
    for name, (returns, forecast, (_, least)) in own_walks(folder).items():
        equal = pd.Series(1 / returns.shape[1], returns.columns)
        least = pd.DataFrame(least, returns.index[WARM_UP - 1 : -1], returns.columns)
        equal, least = (tested(name, returns, forecast, w, horizon) for w in (equal, least))
        # The peer is spared the bad prices.
        limit = LARGEST_REAL_RETURN if name in WITH_BAD_PRICES else np.inf
        series = returns.mask(returns.abs() > limit).mean(axis=1).to_numpy()
        peer = np.array(list(peers.filtered_history(series, equal.start, horizon)))
        ratio = pinball(equal.returns, equal.value_at_risk) / pinball(equal.returns, peer)
        yield name, (equal.assign(ratio=ratio), least)


def value_at_risk(folder):
    header = ["panel", "periods", "breaches", "shortfall, predicted/realised", "pinball/peer's"]
    for horizon in (1, 10):
        found = dict(backtests(folder, horizon))
        found["pooled"] = tuple(map(pd.concat, zip(*found.values(), strict=True)))
        rows = (
            [name, len(a), *tail_figures(a), f"{a.ratio.mean():.3f}", *tail_figures(b)]
            for name, (a, b) in found.items()
        )
        title = f"99% value at risk over {horizon} days: equal weights, then minimum variance"
        print_table(title, [*header, "breaches", "shortfall"], rows)


def many_stocks(folder):
    if not folder:
        return
    returns = real_data.many_stocks(folder)[:750]
    returns = returns.mask(returns.abs() > LARGEST_REAL_RETURN, 0.0)
    forecast, realised, scores = forecast_covariance(returns[:WARM_UP]), [], []
    for start in range(WARM_UP, len(returns), 5):
        week, w = returns[start : start + 5], forecast.estimate.solve(np.ones(452)).values
        realised.extend(week @ w / w.sum())
        scores.extend(week @ w / np.sqrt(w.sum()))
        forecast = forecast.update(week)
    row = f"{rms(scores):.2f}", f"{100 * YEAR**0.5 * rms(realised):.2f}"
    title = "The minimum-variance portfolio of 452 stocks, rebalanced weekly for a year"
    print_table(title, ["realised/forecast risk", "realised, % a year"], [row])


SECTIONS = [windows, portfolios, forecasts, value_at_risk, many_stocks]
