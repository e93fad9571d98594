"""The panels and the public forecasters for `forecasts.py`.

A forecaster yields, for each row from `WARM_UP` on, its covariance from the rows before it.
"""

import hashlib
import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd
import real_data
from skfolio.moments import EWCovariance, RegimeAdjustedEWCovariance

WARM_UP = 500
# CM-IEWMA takes a quarter of an hour, so the peers' results are kept. Delete them to run it again.
CACHE = Path(os.environ.get("PEER_CACHE", "build/forecast-peers"))
# The experts for stocks in Johansson, Ogut, Pelger, Schmelzer and Boyd, "A Simple Method for
# Predicting Covariance Matrices of Financial Returns": half-lives of volatility and correlation.
PAIRS = [(10, 21), (21, 63), (63, 125), (125, 250), (250, 500)]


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


def online(estimator, returns):
    values = returns.to_numpy()
    estimator.partial_fit(values[: WARM_UP - 1])
    for row in range(WARM_UP - 1, len(values) - 1):
        yield estimator.partial_fit(values[row : row + 1]).covariance_


def exponential(returns):
    return online(EWCovariance(), returns)


def regime_adjusted(returns):
    return online(RegimeAdjustedEWCovariance(), returns)


def combined(returns, pairs=PAIRS):
    """CM-IEWMA. Where its solver fails, the day before's forecast stands."""
    from cvx.covariance.combination import from_ewmas

    # It is not free of units, and its solver does best near 1.
    unit = np.median(np.abs(returns))
    scaled, size = returns.reset_index(drop=True) / unit, returns.shape[1]
    # A capped variance that starts at 0 stays there.
    first = (scaled != 0).all(axis=1).idxmax()
    experts = from_ewmas(scaled[first:], pairs, 20, 3 * size, clip_at=4.2)
    latest = None
    for result in experts.solve(window=10, times=range(WARM_UP - 1, len(returns) - 1)):
        latest = latest if result is None else result.covariance.to_numpy() * unit**2
        yield latest


PEERS = {"EW": exponential, "RegimeAdjustedEW": regime_adjusted}
if importlib.util.find_spec("cvx"):
    PEERS["CM-IEWMA"] = combined


def filtered_history(returns, starts, horizon, level=0.99, decay=0.94):
    """One series' value at risk from each start, by historical simulation under an EWMA."""
    variances = pd.Series(returns**2).ewm(alpha=1 - decay).mean().shift().to_numpy()
    shocks, rng = returns / np.sqrt(variances), np.random.default_rng(0)
    for start in starts:
        past = shocks[max(start - 1000, 20) : start]
        paths = past[None] if horizon == 1 else rng.choice(past, (horizon, 10_000))
        variance, total = variances[start], 0.0
        for shock in paths:
            total = total + np.sqrt(variance) * shock
            variance = variance * (decay + (1 - decay) * shock**2)
        yield -np.quantile(total, 1 - level)


def with_errors(returns, share=0.001):
    """Half of the bad returns are splits. The rest come in pairs, from one day's wrong price."""
    rng, values = np.random.default_rng(0), returns.to_numpy().copy()
    events = round(share * values.size * 3 / 4)
    rows, columns = (rng.integers(size, size=events) for size in (len(values) - 1, values.shape[1]))
    for k, (row, column) in enumerate(zip(rows, columns, strict=True)):
        if k % 3:
            values[row, column] = 1 / rng.choice([2, 2, 3]) - 1
        else:
            factor = rng.choice([0.1, 0.5, 2, 10])
            values[row : row + 2, column] = factor - 1, 1 / factor - 1
    return pd.DataFrame(values, returns.index, returns.columns)


def judged(covariances, truth):
    """Each day's Gaussian log-likelihood for one asset, and its minimum-variance weights."""
    likelihoods, weights = [], []
    for covariance, day in zip(covariances, truth.to_numpy()[WARM_UP:], strict=True):
        solved = np.linalg.solve(covariance, np.column_stack([day, np.ones(day.size)]))
        loss = day @ solved[:, 0] + np.linalg.slogdet(covariance)[1]
        likelihoods.append(-(loss / day.size + np.log(2 * np.pi)) / 2)
        weights.append(solved[:, 1] / solved[:, 1].sum())
    return np.array(likelihoods), np.array(weights)


def cache_file(peer, given, truth):
    digest = hashlib.sha256(given.to_numpy().tobytes() + truth.to_numpy().tobytes())
    return CACHE / f"{peer}-{digest.hexdigest()[:16]}.npz"


def judged_peer(peer, given, truth):
    if not (file := cache_file(peer, given, truth)).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(file, *judged(PEERS[peer](given), truth))
    return tuple(np.load(file).values())
