"""
Finance: from ragged prices to tomorrow's risk
==============================================

The data is the daily prices of 20 large US stocks, from the package ``skfolio``.
"""

# %%
# A panel with the usual faults
# -----------------------------
# Here the prices get a late listing, a delisting, a halt of one week, a two-for-one split that
# nobody adjusted for, and a misplaced decimal point. The returns go in as they are.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

from covrobust import forecast_covariance

prices = load_sp500_dataset().loc["2016":].rename_axis(index="time", columns="asset")
prices.loc[:"2021-02-28", "AMD"] = np.nan
prices.loc["2022-04-01":, "RRC"] = np.nan
prices.loc["2021-03-08":"2021-03-12", "PFE"] = np.nan
prices.loc["2021-06-01":, "KO"] /= 2
prices.loc["2019-05-15", "HD"] *= 10
returns = prices.pct_change(fill_method=None)

# %%
# ``step=1`` keeps the forecast made at each day's close. When another day's returns arrive,
# ``update`` takes them in without going over the history again.
forecast = forecast_covariance(returns[:-1], step=1)
forecast = forecast.update(returns.iloc[-1])
forecast

# %%
# What was left out
# -----------------
# The split and the bad price are listed, beside what the other stocks implied for those days. A
# return is listed if its score is over 1. Three real jumps in single stocks just pass that, since
# returns alone cannot tell them from errors.
forecast.estimate.outlier_cells.to_dataframe().round({"value": 3, "expected": 3, "score": 1})

# %%
# Coca-Cola's forecast rises with the crash of March 2020 and ignores the split. A plain exponential
# average takes the split for risk, and stays wrong for most of a year.
volatility = pd.DataFrame(
    {
        "exponential average": (returns.KO**2).ewm(halflife=32).mean() ** 0.5,
        "forecast": forecast.estimate.std.sel(asset="KO").to_pandas(),
    }
).loc["2019-07":]
ax = (100 * 252**0.5 * volatility).plot(figsize=(8, 3.5), color=["0.6", "C0"], xlabel="")
ax.set(title="Coca-Cola", ylabel="volatility [% a year]", ylim=0)
plt.tight_layout()

# %%
# Tomorrow's risk report
# ----------------------
# The portfolio holds equal parts of the stocks that have a forecast and still trade. Value at risk
# and expected shortfall are losses over one day, as shares of the portfolio.
std = forecast.estimate.std.to_pandas()
held = std.notna() & prices.bfill().notna().loc[std.index]
weights = held.div(held.sum(axis=1), axis=0)
report = pd.DataFrame(
    {
        "volatility": forecast.estimate.variance_of(weights).to_pandas() ** 0.5,
        "99% value at risk": forecast.value_at_risk(weights).to_pandas(),
        "97.5% expected shortfall": forecast.expected_shortfall(weights).to_pandas(),
    }
)
report.tail(3).map("{:.2%}".format)

# %%
# The last row is for tomorrow. Each stock's contribution to it adds up to the volatility.
tomorrow, w = forecast.estimate.isel(time=-1), weights.iloc[-1]
contributions = tomorrow.risk_contributions(w).to_pandas()[w > 0].sort_values(ascending=False)
figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
(100 * contributions).plot.bar(ax=ax, xlabel="", ylabel="volatility [% a day]")
_ = ax.set_title(f"Contributions to tomorrow's volatility of {contributions.sum():.2%}")

# %%
# A stress test
# -------------
# Suppose that the two banks fall by 10% tomorrow. ``conditional`` gives what to expect of every
# other stock, under today's correlations. In a real crash they would be higher still.
stress = tomorrow.conditional({"BAC": -0.1, "JPM": -0.1}).to_dataframe()[w > 0].sort_values("mean")
figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
(100 * stress["mean"]).plot.bar(ax=ax, yerr=100 * stress["std"], xlabel="", ylabel="return ± σ [%]")
_ = ax.set_title(f"The portfolio is expected to lose {-(w * stress['mean']).sum():.1%}")

# %%
# Would it have worked?
# ---------------------
# The backtest sets each day's return against the forecast of the evening before. It takes the
# returns at face value, and the bad price would count as a gain of 45% and a loss of 4%. So make
# the known errors NaN first. That leaves the forecasts as they were, and skips those days.
returns.loc["2021-06-01", "KO"] = returns.loc["2019-05-15":"2019-05-16", "HD"] = np.nan
backtest = forecast_covariance(returns).backtest(weights)
backtest

# %%
_ = backtest.plot()

# %%
# :doc:`/forecasts` has the method and the comparison with other forecasts. To describe a past
# period instead, or to use either in ``skfolio``, see :doc:`/risk`.
