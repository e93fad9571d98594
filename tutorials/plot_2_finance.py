"""
Finance: from raw prices to a daily risk report
===============================================

The data is the daily prices of 20 large US stocks, from the package ``skfolio``.
"""

# %%
# From prices to returns
# ----------------------
# Here the prices get the usual faults: a listing last week, a delisting, a halt, a two-for-one
# split that nobody adjusted for, and a misplaced decimal point. ``returns_from_prices`` drops the
# bad price, and gives the move across the halt to the day on which trading resumes.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

from covrobust import forecast_covariance, returns_from_prices

prices = load_sp500_dataset().loc["2019-10":].rename_axis(index="time", columns="asset")
prices.loc[:"2022-12-19", "AMD"] = np.nan
prices.loc["2022-04-01":, "RRC"] = np.nan
prices.loc["2021-03-08":"2021-03-12", "PFE"] = np.nan
prices.loc["2021-06-01":, "KO"] /= 2
prices.loc["2020-09-15", "HD"] *= 10
returns = returns_from_prices(prices)

# %%
# Check the largest moves
# -----------------------
# On its day, a jump cannot be told from a split. So the forecast clips each move at 4.2σ, and lists
# it beside what the other stocks implied. Those with a score over 1 are taken for errors.
unchecked = forecast_covariance(returns, step=5).estimate
moves = unchecked.outlier_cells.to_dataframe()
moves.nlargest(4, "score").round({"value": 3, "expected": 3, "score": 1, "trust": 2})

# %%
# ``step=5`` has kept a forecast for each week. They show that the split does little harm, while an
# exponential average stays wrong for most of a year.
volatility = unchecked.std.sel(asset="KO").to_pandas().to_frame("forecast")
volatility["exponential average"] = (returns.KO**2).ewm(halflife=32).mean() ** 0.5
ax = (100 * 252**0.5 * volatility).plot(figsize=(8, 3.5), color=["C0", "0.6"], xlabel="")
ax.set(title="Coca-Cola", ylabel="volatility [% a year]", ylim=0)
plt.tight_layout()

# %%
# Only the split is an error, so correct it and trust all the rest. ``proxy=True`` gives the new
# listing a risk.
returns.loc["2021-06-01", "KO"] = 2 * (1 + returns.loc["2021-06-01", "KO"]) - 1
forecast = forecast_covariance(returns[:-1], trusted=True, proxy=True)

# %%
# The daily report
# ----------------
# Each evening, ``update`` takes in the day's returns without going over the history again. Between
# evenings, ``forecast.save`` and ``covrobust.load`` keep it in a file.
forecast = forecast.update(returns.iloc[-1])
forecast

# %%
# The book holds equal parts of the listed stocks. Its weights need a row only where they change.
listed = prices.ffill().notna() & prices.bfill().notna()
weights = listed.div(listed.sum(axis=1), axis=0)[listed.ne(listed.shift()).any(axis=1)]
w, levels = weights.iloc[-1], [0.975, 0.99]
report = {
    (f"{days}-day", measure.__name__): measure(w, levels, days).to_pandas()
    for days in (1, 10)
    for measure in (forecast.value_at_risk, forecast.expected_shortfall)
}
pd.DataFrame(report).map("{:.2%}".format)

# %%
# The sectors' contributions add up to the total, and ``simulate`` gives the scenarios behind it.
members = {
    "consumer": "BBY HD KO PEP PG WMT",
    "energy": "CVX RRC XOM",
    "finance": "BAC JPM",
    "health": "JNJ LLY MRK PFE UNH",
    "industry": "GE",
    "technology": "AAPL AMD MSFT",
}
sectors = {asset: sector for sector, names in members.items() for asset in names.split()}
parts = 100 * forecast.contributions(w, "value_at_risk", sectors, horizon=10)
losses = -100 * forecast.simulate(20_000, horizon=10, seed=0).to_pandas() @ w
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
parts.to_pandas().sort_values().plot.barh(ax=left, xlabel="contribution [%]", ylabel="")
right.hist(losses, 80, range=(-15, 15), color="0.6")
right.axvline(parts.sum(), color="C3")
right.set(xlabel="loss [%]", ylabel="scenarios")
_ = figure.suptitle(f"99% value at risk over ten days: {float(parts.sum()):.1f}%")

# %%
# For a stress test, suppose that the two banks fall by 10% tomorrow. ``conditional`` gives what to
# expect of the other stocks under today's correlations, which a real crash would raise.
stress = forecast.estimate.conditional({"BAC": -0.1, "JPM": -0.1})
print(f"The book is expected to lose {-w @ stress['mean'].to_pandas():.1%}")

# %%
# Would it have worked?
# ---------------------
# The backtest sets each day's return against the forecast of the evening before.
# ``missing="zero"`` keeps the days on which a stock did not trade.
backtest = forecast.backtest(weights, levels, missing="zero")
backtest

# %%
_ = backtest.plot()

# %%
# :doc:`/forecasts` has the method, and :doc:`/accuracy` the comparison with other forecasts. To
# describe a past period instead, or to use either in ``skfolio``, see :doc:`/risk`.
