"""
Finance: from a ragged panel to a monthly risk report
=====================================================

The data is the daily prices of 20 large US stocks, from the package ``skfolio``.
"""

# %%
# A panel with the usual faults
# -----------------------------
# Here the prices get a late listing, a delisting, a two-week halt, and a two-for-one split that
# nobody adjusted for. The returns go in as they are.
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import LedoitWolf
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

from covrobust import estimate_covariance, rolling_covariance
from covrobust.skfolio import RobustCovariance

prices = load_sp500_dataset().loc["2014":].rename_axis(index="time", columns="asset")
ragged = prices.loc["2018":].copy()
ragged.loc[:"2021-02-28", "AMD"] = np.nan
ragged.loc["2022-04-01":, "RRC"] = np.nan
ragged.loc["2021-03-08":"2021-03-19", "PFE"] = np.nan
ragged.loc["2021-06-01":, "KO"] /= 2
panel = ragged.pct_change(fill_method=None)

result = estimate_covariance(panel)
result

# %%
# The first mode is the market, on which every stock loads with the same sign.
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for mode, ax in enumerate(axes):
    result.plot.components(mode, ax=ax)

# %%
# Flagged values
# --------------
# The split is found as one wild value, with what the other stocks implied for that day. Returns
# have heavy tails, so the cut-off has widened by itself and the crash of March 2020 is not listed.
result.plot.cells()
result.outlier_cells.to_dataframe()

# %%
# ``clean`` hands the panel back with the split replaced and the gaps filled. Keep the filled
# returns only where a stock was listed.
listed = ragged.ffill().notna() & ragged.bfill().notna()
cleaned = result.clean(panel).where(listed)
cleaned.loc["2021-05-27":"2021-06-03", ["KO", "PEP", "PG"]].round(4)

# %%
# A monthly risk report
# ---------------------
# Each month's estimate sees the two years up to its last day, and recent days count for more. A
# stock needs 60 returns to get an estimate; the warnings about newer ones are expected here.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*too few observed values")
    monthly = rolling_covariance(panel, window="730D", step="ME", halflife=63, min_periods=60)

# %%
# The portfolio holds equal parts of the stocks that are listed and have an estimate.
held = listed.loc[monthly.rank.time.values] & monthly.std.notnull().to_pandas()
weights = held.div(held.sum(axis=1), axis=0)
contributions = monthly.risk_contributions(weights).to_pandas() * 252**0.5

cells = monthly.outlier_cells.to_dataframe()
new = cells[cells.time.dt.to_period("M") == cells.window_end.dt.to_period("M")]
report = pd.DataFrame(
    {
        "stocks": held.sum(axis=1),
        "volatility": (252 * monthly.variance_of(weights).to_pandas()) ** 0.5,
        "largest risk": contributions.idxmax(axis=1),
        "its share": contributions.max(axis=1) / contributions.sum(axis=1),
        "flagged": new.groupby("window_end").asset.agg(", ".join),
    }
).fillna({"flagged": ""})
report.loc["2021-04":"2022-05"].round(3)

# %%
# The contributions add up to the volatility. The split leaves no mark on them.
largest = contributions.mean().nlargest(4).index
parts = contributions[[*largest, "KO"]]
parts = parts.assign(others=contributions.sum(axis=1) - parts.sum(axis=1))
_ = (100 * parts).plot.area(figsize=(8, 3.5), ylabel="volatility [% a year]", xlabel="", lw=0)
plt.tight_layout()

# %%
# When to keep crashes in
# -----------------------
# The default model keeps an unbroken tail of extreme days and limits their pull, but a day that
# stands apart goes. If your data is already clean and the number is for risk limits or stress
# tests, the crashes *are* the risk: use ``model="heavy-tailed"``, which sets nothing aside. Over
# 2019 and 2020, the default gives a slightly lower volatility for an equally weighted portfolio.
returns = prices.pct_change().dropna()
crash = returns.loc["2019":"2020"]
covariances = {
    "sample": crash.cov().values,
    "heavy-tailed": estimate_covariance(crash, model="heavy-tailed").covariance.values,
    "contamination": estimate_covariance(crash).covariance.values,
}
for name, covariance in covariances.items():
    print(f"{name}: {(252 * covariance.mean()) ** 0.5:.1%}")

# %%
# A walk-forward minimum-variance portfolio
# -----------------------------------------
# Each quarter, both estimators see the last year. With 20 clean series and 252 days there is little
# to repair: Ledoit-Wolf is slightly ahead in these years, and behind over the whole record.
# covrobust's gain comes with hundreds of assets or with bad records; see :doc:`/accuracy`.
paths = {}
for name, estimator in {"covrobust": RobustCovariance(), "Ledoit-Wolf": LedoitWolf()}.items():
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=estimator), min_weights=-1)
    path = cross_val_predict(model, returns, cv=WalkForward(train_size=252, test_size=63))
    paths[f"{name}: {path.returns.std() * 252**0.5:.1%} overall"] = path.returns_df

volatility = pd.DataFrame(paths).rolling(126).std() * 252**0.5 * 100
_ = volatility.plot(figsize=(8, 3.5), ylabel="six-month volatility [% a year]", xlabel="")
plt.tight_layout()
