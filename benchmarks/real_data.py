"""Real returns, from skfolio and from a folder of public files, and the anomalies of a field."""

import pandas as pd
from skfolio.datasets import load_sp500_dataset


def twenty_stocks():
    return load_sp500_dataset().pct_change().dropna()


def many_stocks(folder):
    return pd.read_csv(folder / "sp500_452_prices.csv").pct_change().dropna()


def dated(folder, name):
    return pd.read_csv(folder / name, index_col=0, parse_dates=True)


def etfs(folder):
    return dated(folder, "etf_returns.csv")


def anomalies(field):
    return (field.groupby("time.month") - field.groupby("time.month").mean()).drop_vars("month")
