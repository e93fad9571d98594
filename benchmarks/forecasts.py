"""Walk-forward forecasts of the next day's covariance and value at risk, beside public peers."""

import functools
import subprocess
import sys
import time

import forecast_memory
import numpy as np
import pandas as pd
import real_data
from common import duration, print_table, run_sections
from forecast_peers import (
    PEERS,
    WARM_UP,
    combined,
    filtered_history,
    judged,
    judged_peer,
    panels,
    with_errors,
)

from covrobust import forecast_covariance, returns_from_prices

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
    predictions = forecast._run.predictions[WARM_UP - len(given) - 1 : -1]
    return *judged((p.covariance.matrix() for p in predictions), truth), forecast


JUDGES = [ours, *(functools.partial(judged_peer, peer) for peer in PEERS)]


@functools.cache
def own_walks(folder):
    return {name: (returns, ours(returns, returns)) for name, returns in panels(folder).items()}


@functools.cache
def walks(folder):
    """For each panel: its returns, and each forecaster's likelihoods and weights."""
    return {
        name: (returns, [own[:2], *(judge(returns, returns)[:2] for judge in JUDGES[1:])])
        for name, (returns, own) in own_walks(folder).items()
    }


def equal_weights(returns):
    return pd.Series(1 / returns.shape[1], returns.columns)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def true_days(name, returns):
    largest = returns[WARM_UP:].abs().max(axis=1).to_numpy()
    return largest <= (LARGEST_REAL_RETURN if name in WITH_BAD_PRICES else np.inf)


def marked(values, form, best):
    return [f"**{v:{form}}**" if v == best(values) else f"{v:{form}}" for v in values]


def likelihood(folder):
    rows, means, raw = [], [], []
    for name, (returns, results) in walks(folder).items():
        days = true_days(name, returns)
        means.append([scores[days].mean() for scores, _ in results])
        raw.append([scores.mean() for scores, _ in results])
        rows.append([name, returns.shape[1], f"{days.sum():,}", *marked(means[-1], ".3f", max)])
        if not days.all():
            label = f"{name}, with the bad prices scored"
            rows.append([label, "", f"{days.size:,}", *marked(raw[-1], ".3f", max)])
    rows.append(["mean", "", "", *marked(np.mean(means, axis=0), ".4f", max)])
    rows.append(["mean, with the bad prices scored", "", "", *marked(np.mean(raw, 0), ".3f", max)])
    print_table("Log-likelihood for each asset and day", ["panel", "assets", "days", *NAMES], rows)


def portfolios(folder):
    rows = []
    for name, (returns, results) in walks(folder).items():
        days, later = true_days(name, returns), returns.to_numpy()[WARM_UP:]
        risks = [100 * (w * later).sum(axis=1)[days].std() * YEAR**0.5 for _, w in results]
        turnovers = [np.abs(np.diff(w, axis=0)).sum(axis=1).mean() for _, w in results]
        pairs = zip(marked(risks, ".2f", min), marked(turnovers, ".3g", min), strict=True)
        rows.append([name, *(f"{risk} ({turnover})" for risk, turnover in pairs)])
    title = "Minimum-variance volatility in % or basis points a year (daily turnover)"
    print_table(title, ["panel", *NAMES], rows)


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


def value_at_risk(folder):
    for horizon in (1, 10):
        found = {}
        for name, (returns, (_, least, forecast)) in own_walks(folder).items():
            least = pd.DataFrame(least, returns.index[WARM_UP - 1 : -1], returns.columns)
            equal, least = (
                tested(name, returns, forecast, w, horizon) for w in (equal_weights(returns), least)
            )
            # The peer is spared the bad prices.
            limit = LARGEST_REAL_RETURN if name in WITH_BAD_PRICES else np.inf
            series = returns.mask(returns.abs() > limit).mean(axis=1).to_numpy()
            peer = np.array(list(filtered_history(series, equal.start, horizon)))
            ratio = pinball(equal.returns, equal.value_at_risk) / pinball(equal.returns, peer)
            found[name] = equal.assign(ratio=ratio), least
        found["pooled"] = tuple(map(pd.concat, zip(*found.values(), strict=True)))
        print_table(
            f"99% value at risk over {horizon} days: equal weights, then minimum variance",
            [
                "panel",
                "periods",
                "breaches",
                "shortfall, predicted/realised",
                "pinball/peer's",
                "breaches",
                "shortfall",
            ],
            (
                [
                    name,
                    f"{len(equal):,}",
                    *tail_figures(equal),
                    f"{equal.ratio.mean():.3f}",
                    *tail_figures(least),
                ]
                for name, (equal, least) in found.items()
            ),
        )


def scenarios(folder):
    rows = []
    for name, returns in panels(folder).items():
        forecast, w = forecast_covariance(returns[-1200:]), equal_weights(returns)
        gaps, sums = [], []
        for horizon in (1, 10):
            draws = forecast.simulate(200_000, horizon, seed=0).values @ w.to_numpy()
            limits = forecast.value_at_risk(w, [0.95, 0.99], horizon).values
            gaps.append(f"{np.abs(-np.quantile(draws, [0.05, 0.01]) / limits - 1).max():.1%}")
            sums.append(
                forecast.contributions(w, "value_at_risk", horizon=horizon).sum() / limits[1]
            )
        rows.append([name, *gaps, f"{np.abs(np.array(sums) - 1).max():.0e}"])
    title = "Largest relative difference from the 95% and 99% value at risk"
    print_table(title, ["panel", "`simulate`, 1 day", "10 days", "sum of contributions"], rows)


def own_history(folder):
    rows = []
    for name, returns in panels(folder).items():
        returns, (a, b, c), w = returns[-1500:], returns.columns[:3], equal_weights(returns)
        added = [
            {},
            {"copy": returns[a]},
            {
                "ab": returns[a] - returns[b],
                "ac": returns[a] - returns[c],
                "bc": returns[b] - returns[c],
            },
            {"index": returns @ w},
        ]
        forecasts = [forecast_covariance(returns.assign(**more), step=5) for more in added]
        stds = np.array([f.estimate.std.values[:, : w.size] for f in forecasts])
        book = np.abs(forecasts[-1].value_at_risk(w) / forecasts[0].value_at_risk(w) - 1)
        changes = np.nanmax(np.abs(stds[1:] / stds[0] - 1), axis=(1, 2))
        rows.append([name, *(f"{x:.1%}" for x in (*changes, book.median(), book.max()))])
    header = [
        "panel",
        "a copy",
        "cross rates",
        "an index",
        "the book's VaR beside the index: median",
        "most",
    ]
    print_table(
        "Largest change of any volatility, at every fifth of the last 1,500 days", header, rows
    )


def prices(folder):
    stocks = 100 * (1 + real_data.twenty_stocks()[-750:]).cumprod()
    spoilt, w = stocks.copy(), {"AAPL": 0.5, "KO": 0.5}
    spoilt.iloc[[-40, -38, -36], 0] /= 100
    wrong, right = (
        forecast_covariance(returns_from_prices(p)).value_at_risk(w) for p in (spoilt, stocks)
    )
    rows = [
        ["change in value at risk from three prices in the wrong unit", f"{wrong / right - 1:.1%}"]
    ]
    if folder:
        levels = real_data.dated(folder, "world_indices.csv")
        returns = returns_from_prices(levels)
        lost = (levels.notna() & levels.ffill().shift().notna() & returns.isna()).sum().sum()
        drift = (1 + returns).prod() * levels.bfill().iloc[0] / levels.ffill().iloc[-1] - 1
        book = returns.loc["2000":, ["SP500", "FTSE", "DAX", "NIKKEI"]].dropna(how="all")
        test = forecast_covariance(book).backtest(equal_weights(book), missing="zero")
        rows += [
            ["world indices: prices without a return", lost],
            ["their largest error in the compounded return", f"{drift.abs().max():.0e}"],
            ["days that a backtest of four of them skips", test.n_skipped],
        ]
    print_table("From prices", ["figure", "value"], rows)


def broken_peg(folder):
    """A currency is tied to another, jumps by 19%, and then floats with a σ of 2%."""
    scores = {True: [], None: []}
    for rng in map(np.random.default_rng, range(20)):
        returns = 0.004 * (rng.normal(size=(311, 1)) + rng.normal(size=(311, 5)))
        returns[:, 0] = returns[:, 1] + 0.001 * rng.normal(size=311)
        returns[300:, 0] = 0.19, *0.02 * rng.normal(size=10)
        for trusted, found in scores.items():
            std = forecast_covariance(returns, step=1, trusted=trusted).estimate.std.values
            found.append(rms(returns[-10:, 0] / std[-11:-1, 0]))
    rows = ([trusted, f"{rms(x):.2f}", f"{max(x):.2f}"] for trusted, x in scores.items())
    title = "RMS of the standardised returns in the ten days after a broken peg"
    print_table(title, ["`trusted`", "over 20 pegs", "worst"], rows)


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


def optimiser(folder, count=2000):
    import cvxpy as cp

    estimate, w = (
        forecast_covariance(forecast_memory.market(60, count)).estimate,
        cp.Variable(count),
    )
    form = estimate.factor_form()
    risks = {
        "dense": cp.quad_form(w, cp.psd_wrap(estimate.covariance.values)),
        "`factor_form`": cp.sum_squares(form.loadings.values.T @ w)
        + form.specific_variance.values @ w**2,
    }
    rows, weights = [], []
    for name, risk in risks.items():
        problem = cp.Problem(cp.Minimize(risk), [w.sum() == 1, w >= 0])
        seconds = cpu_seconds(functools.partial(problem.solve, "CLARABEL"))
        weights.append(w.value)
        rows.append(
            [
                name,
                duration(seconds),
                f"{problem.value:.8g}",
                f"{abs(w.value - weights[0]).max():.0e}",
            ]
        )
    title = f"Long-only minimum variance of {count:,} assets, with Clarabel"
    print_table(title, ["form", "CPU time", "optimum", "largest difference in weights"], rows)


def memory(folder):
    printed = subprocess.check_output([sys.executable, forecast_memory.__file__])
    peak, seconds = map(float, printed.split())
    row = f"{peak / 1e6:.0f} MB", duration(seconds)
    title = "A forecast and its backtest, for 500 assets and 5,000 days"
    print_table(title, ["peak memory of the process", "CPU time"], [row])


def error_rows(folder):
    for name, returns in panels(folder).items():
        truth = returns[-LAST_ROWS_WITH_ERRORS:]
        days, falls = true_days(name, truth), []
        for judge in JUDGES:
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
    experts = combined(returns, [(10, 21), (21, 63), (63, 125)])
    peer = duration(cpu_seconds(lambda: list(experts))) if "CM-IEWMA" in PEERS else "–"
    rows = [[f"ten years of {returns.shape[1]} assets", duration(own), peer]]
    for count in (YEAR, len(returns) - 1):
        update = functools.partial(forecast_covariance(returns[:count]).update, returns[-1:])
        best = min(cpu_seconds(update) for _ in range(20))
        rows.append([f"`update` after {count:,} days", duration(best), "–"])
    print_table("CPU time on one core", ["work", "covrobust", "cvxcovariance"], rows)


if __name__ == "__main__":
    sections = [
        likelihood, portfolios, value_at_risk, scenarios, own_history, prices, broken_peg,
        many_stocks, errors, speed, optimiser, memory,
    ]  # fmt: skip
    run_sections(__doc__, sections, "skfolio", *["cvxcovariance"] * ("CM-IEWMA" in PEERS))
