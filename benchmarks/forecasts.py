"""Walk-forward forecasts of the next day's covariance and value at risk, beside public peers."""

import dataclasses
import functools
import time

import numpy as np
import pandas as pd
from common import duration, print_table, run_sections
from forecast_peers import PEERS, WARM_UP, combined, judged, judged_peer, panels, with_errors

from covrobust import forecast_covariance
from covrobust.forecasting.backtest import backtest
from covrobust.forecasting.losses import Portfolios

NAMES = ["covrobust", *PEERS]
# These files hold splits and bad prices, which are no returns for any forecast to explain.
WITH_BAD_PRICES = ("100 of the 452", "Euro Stoxx")
# There, a day is taken for spoilt if some price moves by more than this.
LARGEST_REAL_RETURN = 0.3
LAST_ROWS_WITH_ERRORS = 2000
YEAR = 252


def ours(given, truth):
    """What `judged` gives, and the forecast."""
    forecast = forecast_covariance(given, step=1)
    covariances = forecast.estimate.covariance.values[WARM_UP - len(given) - 1 : -1]
    return *judged(covariances, truth), forecast


def without_record(forecast, weights):
    """The backtest as if each day's weights had been passed alone, without the earlier ones."""
    run = forecast._run
    portfolio = Portfolios.of(weights, run, forecast.estimate.variance_of(weights))
    return backtest(run, dataclasses.replace(portfolio, is_dated=False), 0.99)


@functools.cache
def walks(folder):
    """For each panel: its returns, each forecaster's likelihoods and weights, and our backtests."""
    found = {}
    for name, returns in panels(folder).items():
        *own, forecast = ours(returns, returns)
        days = returns.index[WARM_UP - 1 : -1]
        equal, least = (
            pd.DataFrame(w, days, returns.columns).reindex(returns.index)
            for w in (1 / returns.shape[1], own[1])
        )
        backtests = [*map(forecast.backtest, (equal, least)), without_record(forecast, least)]
        found[name] = returns, [own, *(judged_peer(p, returns, returns) for p in PEERS)], backtests
    return found


def true_days(name, returns):
    largest = returns[WARM_UP:].abs().max(axis=1).to_numpy()
    return largest <= (LARGEST_REAL_RETURN if name in WITH_BAD_PRICES else np.inf)


def marked(values, form, best):
    return [f"**{v:{form}}**" if v == best(values) else f"{v:{form}}" for v in values]


def likelihood(folder):
    rows, means, raw = [], [], []
    for name, (returns, results, _) in walks(folder).items():
        days = true_days(name, returns)
        means.append([scores[days].mean() for scores, _ in results])
        raw.append([scores.mean() for scores, _ in results])
        rows.append([name, returns.shape[1], f"{days.sum():,}", *marked(means[-1], ".3f", max)])
        if not days.all():
            label = f"{name}, with the bad prices scored"
            rows.append([label, "", f"{days.size:,}", *marked(raw[-1], ".3f", max)])
    rows.append(["mean", "", "", *marked(np.mean(means, axis=0), ".3f", max)])
    rows.append(["mean, with the bad prices scored", "", "", *marked(np.mean(raw, 0), ".3f", max)])
    print_table("Log-likelihood for each asset and day", ["panel", "assets", "days", *NAMES], rows)


def portfolios(folder):
    rows = []
    for name, (returns, results, _) in walks(folder).items():
        days, later = true_days(name, returns), returns.to_numpy()[WARM_UP:]
        risks = [100 * (w * later).sum(axis=1)[days].std() * YEAR**0.5 for _, w in results]
        turnovers = [np.abs(np.diff(w, axis=0)).sum(axis=1).mean() for _, w in results]
        pairs = zip(marked(risks, ".2f", min), marked(turnovers, ".3g", min), strict=True)
        rows.append([name, *(f"{risk} ({turnover})" for risk, turnover in pairs)])
    title = "Minimum-variance volatility in % or basis points a year (daily turnover)"
    print_table(title, ["panel", *NAMES], rows)


def value_at_risk(folder):
    tests = {name: backtests for name, (_, _, backtests) in walks(folder).items()}
    rows = [[name, *(f"{t.breach_rate:.2%}" for t in own)] for name, own in tests.items()]
    pooled = (
        np.concatenate([t.breaches for t in kind]) for kind in zip(*tests.values(), strict=True)
    )
    rows.append(["pooled", *(f"{breaches.mean():.2%}" for breaches in pooled)])
    header = ["panel", "equal weights", "minimum variance", "the same, without its past weights"]
    print_table("Breaches of the 99% value at risk", header, rows)


def error_rows(folder):
    for name, returns in panels(folder).items():
        truth = returns[-LAST_ROWS_WITH_ERRORS:]
        days, falls = true_days(name, truth), []
        for judge in (ours, *(functools.partial(judged_peer, peer) for peer in PEERS)):
            clean, spoilt = (judge(given, truth)[0] for given in (truth, with_errors(truth)))
            falls.append(f"{(clean - spoilt)[days].mean():.4f}")
        yield name, *falls


def errors(folder):
    title = "Fall in log-likelihood with 0.1% of the returns wrong"
    print_table(title, ["panel", *NAMES], error_rows(folder))


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def speed(folder):
    every = panels(folder)
    returns = every.get("Dow", every["20 stocks"])[-10 * YEAR - WARM_UP :]
    own = cpu_seconds(lambda: forecast_covariance(returns, step=1).estimate.covariance)
    # The three experts of its README, which take less time than the five that are scored.
    peer = cpu_seconds(lambda: list(combined(returns, [(10, 21), (21, 63), (63, 125)])))
    rows = [[f"ten years of {returns.shape[1]} assets", *map(duration, (own, peer))]]
    for count in (YEAR, len(returns) - 1):
        update = functools.partial(forecast_covariance(returns[:count]).update, returns[-1:])
        best = min(cpu_seconds(update) for _ in range(20))
        rows.append([f"`update` after {count:,} days", duration(best), "–"])
    print_table("CPU time on one core", ["work", "covrobust", "cvxcovariance"], rows)


if __name__ == "__main__":
    sections = [likelihood, portfolios, value_at_risk, errors, speed]
    run_sections(__doc__, sections, "skfolio", "cvxcovariance")
