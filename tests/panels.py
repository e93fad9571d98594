"""Generated returns for the tests of forecasts."""

import numpy as np
import pandas as pd


def panel(n=300, d=5, seed=0, freq="B"):
    """Each asset has σ = 0.01, and any two have a correlation of 0.5."""
    rng = np.random.default_rng(seed)
    values = 0.01 * (rng.normal(size=(n, 1)) + rng.normal(size=(n, d))) / np.sqrt(2)
    dates = pd.date_range("2000-01-03", periods=n, freq=freq)
    return pd.DataFrame(values, dates, [f"a{k}" for k in range(d)])


def ragged(n=120, seed=0):
    """With a listing, a delisting, holidays, a split, a resting asset and a peg that breaks."""
    returns = panel(n, 6, seed)
    returns.iloc[:30, 0] = returns.iloc[70:, 1] = returns.iloc[[25, 44, 45], 2] = np.nan
    returns.iloc[50] = np.nan
    returns.iloc[60, 3] = -0.5
    returns.iloc[35:80, 4] = 0.0
    returns.iloc[:90, 5] /= 300
    return returns
