"""Gaps and short histories: volatilities of new listings, and time."""

import numpy as np
import real_data
from common import best_seconds, duration, print_table, run_sections

from covrobust import estimate_covariance

LISTINGS = (10, 15, 20, 30, 50, 100)
TRIALS = 20


def listing_rows(folder):
    panels = {"skfolio's 20 stocks": real_data.twenty_stocks().to_numpy()}
    if folder:
        stocks = real_data.many_stocks(folder)
        stocks = stocks.loc[:, stocks.abs().max() < 0.3].to_numpy()  # those without splits
        panels |= {"100 of the 452": stocks[:, :100], f"{stocks.shape[1]} of the 452": stocks}
    rng = np.random.default_rng(0)
    for name, returns in panels.items():
        ratios, weights, others = [], [], []
        for days in np.repeat(LISTINGS, TRIALS):
            end, new = rng.integers(252, len(returns)), rng.integers(returns.shape[1])
            year = returns[end - 252 : end].copy()
            year[:-days, new] = np.nan
            result = estimate_covariance(year)
            ratios.append(result.std[new] / np.nanstd(year[:, new], ddof=1))
            portfolio = result.solve(np.ones(year.shape[1])).values
            weights.append(portfolio[new] / portfolio.sum())
            others.append(np.delete(portfolio, new).max() / portfolio.sum())
        within = np.mean((np.array(ratios) > 0.7) & (np.array(ratios) < 1.4))
        yield name, f"{within:.0%}", f"{max(weights):.0%}", f"{max(others):.0%}"


def listings(folder):
    header = ["panel", "volatility within 0.7–1.4 of its own", "its largest weight", "any other's"]
    print_table("One stock listed for 10 to 100 of 252 days", header, listing_rows(folder))


def listed_late(data, share, rng):
    n, d = data.shape
    starts = np.where(rng.random(d) < share, rng.integers(0, n - 30, d), 0)
    return np.where(np.arange(n)[:, None] < starts, np.nan, data)


def scattered(data, share, rng):
    return np.where(rng.random(data.shape) < share, np.nan, data)


def timed_cases(folder, rng):
    if folder:
        yield (
            "452 stocks, 10% listed late",
            real_data.many_stocks(folder).to_numpy(),
            listed_late,
            0.1,
        )
    factors = rng.standard_normal((2268, 10)) @ rng.normal(0.2, 0.3, (10, 1500))
    yield (
        "2268 × 1500, 35% listed late",
        factors + rng.standard_normal(factors.shape),
        listed_late,
        0.35,
    )
    yield "2000 × 300 noise, 10% scattered", rng.standard_normal((2000, 300)), scattered, 0.1
    heavy = rng.standard_normal((8000, 50)) @ rng.standard_normal((50, 50))
    heavy /= np.sqrt(rng.chisquare(4, (8000, 1)))
    yield "8000 × 50, heavy-tailed, 10% scattered", heavy, scattered, 0.1


def timed_rows(folder):
    rng = np.random.default_rng(0)
    for name, data, pattern, share in timed_cases(folder, rng):
        whole, gappy = (
            best_seconds(lambda x=x: estimate_covariance(x))
            for x in (data, pattern(data, share, rng))
        )
        yield name, duration(whole), duration(gappy), f"{gappy / whole:.1f}×"
    tiny = [[0, np.nan], [np.nan, 0], [0, np.nan], [np.nan, 0], [1, np.nan]]
    took = best_seconds(lambda: estimate_covariance(tiny, standardize=True))
    yield "5 × 2, half missing", "", duration(took), ""


def time(folder):
    print_table("Time", ["data", "complete", "with gaps", "ratio"], timed_rows(folder))


def history_rows(folder):
    returns = real_data.twenty_stocks()
    for days in (14, 50, 100, 101):
        year = returns[-252:].copy()
        year.loc[year.index[:-days], "AMD"] = np.nan
        yield f"AMD for {days} of 252 days", year, "AMD", "MSFT", None
    for days in (300, 450, 1000):
        years = returns[-3000:].assign(noise=np.random.default_rng(0).normal(0, 0.01, 3000))
        years.loc[years.index[-days:], "MSFT"] = np.nan
        yield f"MSFT until {days} days ago, half-life 63", years, "MSFT", "noise", 63
    if folder:
        levels = real_data.dated(folder, "world_indices.csv")["1991":]
        yield "CSI among world indices", np.log(levels).diff(), "CSI", "HSI", None


def histories(folder):
    rows = []
    for name, data, one, other, halflife in history_rows(folder):
        result, own = estimate_covariance(data, halflife=halflife), data[one].dropna()
        std = own.ewm(halflife=halflife).std().iloc[-1] if halflife else own.std()
        figures = (
            result.std.to_pandas()[one] / std,
            result.correlation.to_pandas()[one][other],
            own.corr(data[other]),
        )
        warns = "yes" if result.diagnostics.warnings else "no"
        rows.append([name, other, *(f"{x:.2f}" for x in figures), warns])
    header = [
        "history",
        "beside",
        "volatility over its own",
        "correlation",
        "shared days'",
        "warns",
    ]
    print_table("Short histories", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, [listings, histories, time])
