"""How steadily the estimate moves from one window to the next, and on records of like length."""

import catalogue
import numpy as np
import real_data
from common import print_table, run_sections

from covrobust import estimate_covariance, rolling_covariance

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


def records(folder):
    fields = catalogue.fields(folder)
    kaplan, swiss, rain = (fields[x]() for x in ("Kaplan", "Swiss rain maxima", "Monthly rain"))
    for first, last in (("1993", "2012"), ("1991", "2013"), ("1991", "2014")):
        yield (
            f"Kaplan anomalies, {first}–{last}",
            real_data.anomalies(kaplan.sel(time=slice(first, last))),
            {},
        )
    for n in (42, 43):
        yield f"Swiss rain maxima, {n} summers", swiss[:n], {}
    for n in (35, 36):
        yield f"Monthly rain, standardised, {n} months", rain[:n], {"standardize": True}
    yield "Sea ice", fields["Sea ice"](), {}


def record_rows(folder):
    for name, data, options in records(folder):
        result = estimate_covariance(data, **options)
        low = result.variance < 0.75 * data.var("time", ddof=1)
        warns = any("of its variance" in text for text in result.diagnostics.warnings)
        cells = result.diagnostics.n_outlier_cells
        yield name, int((result.trust < 1).sum()), cells, int(low.sum()), "yes" if warns else "no"


def without_errors(folder):
    if folder:
        header = ["data", "samples doubted", "wild cells", "features under 75%", "warns"]
        print_table("Records that hold no errors", header, record_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [windows, without_errors])
