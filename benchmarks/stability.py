"""How steadily the estimate moves from one day's window to the next, beside the sample's."""

import numpy as np
import real_data
from common import print_table, run_sections

from covrobust import rolling_covariance

WINDOW, DAYS = 250, 504
JUMP, STILL = 0.1, 0.02


def panels(folder):
    """Each panel, with the last days of its two-year stretches."""
    yield "20 stocks", real_data.twenty_stocks(), ["2009", "2020"]
    if folder:
        dow = real_data.dated(folder, "dow30_prices.csv")["2008-04":].pct_change().dropna()
        yield "Dow", dow, ["2012", "2017", "2020"]
        curve = real_data.dated(folder, "treasury_yields.csv").dropna().diff().dropna()
        yield "Treasury curve", curve, ["2002", "2009", "2014"]
        yield "ETFs", real_data.etfs(folder), ["2009", "2016", "2020"]


def turnover(volatilities):
    weights = 1 / volatilities / (1 / volatilities).sum(axis=1, keepdims=True)
    return np.abs(np.diff(weights, axis=0)).sum()


def window_rows(folder):
    for name, panel, years in panels(folder):
        for year in years:
            data = panel[:year][-(WINDOW + DAYS) :]
            # The variances are the same under every residual model.
            result = rolling_covariance(data, window=WINDOW, residual="diagonal", n_jobs=1)
            ours, sample = result.std.values, data.rolling(WINDOW).std().values[WINDOW - 1 :]
            moves = [np.abs(np.diff(np.log(x), axis=0)) for x in (ours, sample)]
            jumps = ((moves[0] > np.log1p(JUMP)) & (moves[1] < STILL)).any(axis=1)
            ratio = turnover(ours) / turnover(sample)
            yield name, year, f"{jumps.sum()} of {jumps.size}", f"{ratio:.2f}"


def windows(folder):
    header = ["data", "two years to", "days with a jump", "turnover over the sample's"]
    print_table("Daily windows of 250 days", header, window_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [windows])
