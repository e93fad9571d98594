"""Out-of-sample volatility of minimum-variance portfolios."""

import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

WINDOW, HOLD = 252, 63


def volatility(estimator, returns):
    """Annualised, refitting on the last WINDOW days every HOLD days."""
    realised = []
    for start in range(WINDOW, len(returns) - HOLD + 1, HOLD):
        covariance = estimator(returns[start - WINDOW : start])
        weights = np.linalg.lstsq(covariance, np.ones(len(covariance)))[0]
        realised.append(returns[start : start + HOLD] @ weights / weights.sum())
    return np.concatenate(realised).std() * np.sqrt(252)


def panels(folder):
    """Lists of return matrices, by name."""
    found = {"skfolio's 20 stocks": [load_sp500_dataset().pct_change().dropna().to_numpy()]}
    if folder:
        returns = pd.read_csv(folder / "sp500_452_prices.csv").pct_change().dropna().to_numpy()
        rng = np.random.default_rng(0)
        for size in (20, 50, 100):
            draws = [returns[:, rng.choice(452, size, replace=False)] for _ in range(3)]
            found[f"{size} of the 452, three draws"] = draws
        found["452 stocks"] = [returns]
    return found
