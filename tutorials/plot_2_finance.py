"""
Finance: factors, flagged days and a portfolio
==============================================

The data is the daily prices of 20 large US stocks, from the package ``skfolio``.
"""

# %%
# Returns and their factors
# -------------------------
# A DataFrame goes in as it is. The first row of ``pct_change()`` is all NaN and is dropped. Here
# one day also gets an unadjusted two-for-one split, a common fault in price data.
import matplotlib.pyplot as plt
import pandas as pd
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import LedoitWolf
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

from covrobust import estimate_covariance
from covrobust.skfolio import RobustCovariance

prices = load_sp500_dataset().loc["2014":].rename_axis(index="time", columns="asset")
unadjusted = prices.copy()
unadjusted.loc["2017-06-01":, "KO"] /= 2

result = estimate_covariance(unadjusted.pct_change())
result

# %%
# The first mode is the market: every stock loads with the same sign. The second sets the most
# volatile stocks, in energy and in chips, against each other.
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for mode, ax in enumerate(axes):
    result.plot.components(mode, ax=ax)

# %%
# Flagged days
# ------------
# The split stands far above the cut-off. Returns have heavy tails, so the cut-off has widened by
# itself and nearly all real days stay in.
result.plot.outliers()
result.outlier_score.to_series().nlargest(4).round(2)

# %%
# When to keep crashes in
# -----------------------
# The default model treats the most extreme days as errors and limits the pull of the next most
# extreme. If your data is already clean and the number is for risk limits or stress tests, the
# crashes *are* the risk: use ``model="heavy-tailed"``, which sets nothing aside. Over 2019 and
# 2020, the default gives the lower volatility for an equally weighted portfolio.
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
# to repair, and Ledoit-Wolf is slightly ahead. covrobust's gain comes with hundreds of assets or
# with bad records; see :doc:`/accuracy`.
paths = {}
for name, estimator in {"covrobust": RobustCovariance(), "Ledoit-Wolf": LedoitWolf()}.items():
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=estimator), min_weights=-1)
    path = cross_val_predict(model, returns, cv=WalkForward(train_size=252, test_size=63))
    paths[f"{name}: {path.returns.std() * 252**0.5:.1%} overall"] = path.returns_df

volatility = pd.DataFrame(paths).rolling(126).std() * 252**0.5 * 100
_ = volatility.plot(figsize=(8, 3.5), ylabel="six-month volatility [% a year]", xlabel="")
plt.tight_layout()
