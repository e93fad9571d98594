"""Gaps and short histories: volatilities of new listings, time, and the error of filled values."""

import numpy as np
import real_data
import xarray as xr
from common import best_seconds, duration, print_table, run_sections

from covrobust import estimate_covariance

LISTINGS = (10, 15, 20, 30, 50, 100)
TRIALS = 20
HIDDEN = 0.3


def listing_rows(folder):
    panels = {"skfolio's 20 stocks": real_data.twenty_stocks().to_numpy()}
    if folder:
        stocks = real_data.many_stocks(folder)
        stocks = stocks.loc[:, stocks.abs().max() < 0.3].to_numpy()  # those without splits
        panels |= {"100 of the 452": stocks[:, :100], f"{stocks.shape[1]} of the 452": stocks}
    rng = np.random.default_rng(0)
    for name, returns in panels.items():
        ratios, weights, others = [], [], []
        for days in np.repeat(LISTINGS, TRIALS):
            end, new = rng.integers(252, len(returns)), rng.integers(returns.shape[1])
            year = returns[end - 252 : end].copy()
            year[:-days, new] = np.nan
            result = estimate_covariance(year)
            ratios.append(result.std[new] / np.nanstd(year[:, new], ddof=1))
            portfolio = result.solve(np.ones(year.shape[1])).values
            weights.append(portfolio[new] / portfolio.sum())
            others.append(np.delete(portfolio, new).max() / portfolio.sum())
        within = np.mean((np.array(ratios) > 0.7) & (np.array(ratios) < 1.4))
        yield name, f"{within:.0%}", f"{max(weights):.0%}", f"{max(others):.0%}"


def listings(folder):
    header = ["panel", "volatility within 0.7–1.4 of its own", "its largest weight", "any other's"]
    print_table("One stock listed for 10 to 100 of 252 days", header, listing_rows(folder))


def listed_late(data, share, rng):
    n, d = data.shape
    starts = np.where(rng.random(d) < share, rng.integers(0, n - 30, d), 0)
    return np.where(np.arange(n)[:, None] < starts, np.nan, data)


def scattered(data, share, rng):
    return np.where(rng.random(data.shape) < share, np.nan, data)


def timed_cases(folder, rng):
    if folder:
        yield (
            "452 stocks, 10% listed late",
            real_data.many_stocks(folder).to_numpy(),
            listed_late,
            0.1,
        )
    factors = rng.standard_normal((2268, 10)) @ rng.normal(0.2, 0.3, (10, 1500))
    yield (
        "2268 × 1500, 35% listed late",
        factors + rng.standard_normal(factors.shape),
        listed_late,
        0.35,
    )
    yield "2000 × 300 noise, 10% scattered", rng.standard_normal((2000, 300)), scattered, 0.1
    heavy = rng.standard_normal((8000, 50)) @ rng.standard_normal((50, 50))
    heavy /= np.sqrt(rng.chisquare(4, (8000, 1)))
    yield "8000 × 50, heavy-tailed, 10% scattered", heavy, scattered, 0.1


def timed_rows(folder):
    rng = np.random.default_rng(0)
    for name, data, pattern, share in timed_cases(folder, rng):
        whole, gappy = (
            best_seconds(lambda x=x: estimate_covariance(x))
            for x in (data, pattern(data, share, rng))
        )
        yield name, duration(whole), duration(gappy), f"{gappy / whole:.1f}×"
    tiny = [[0, np.nan], [np.nan, 0], [0, np.nan], [np.nan, 0], [1, np.nan]]
    took = best_seconds(lambda: estimate_covariance(tiny, standardize=True))
    yield "5 × 2, half missing", "", duration(took), ""


def time(folder):
    print_table("Time", ["data", "complete", "with gaps", "ratio"], timed_rows(folder))


def patches(shape, rng):
    """Smooth clouds that hide a share of each sample."""
    from scipy.ndimage import gaussian_filter

    clouds = gaussian_filter(rng.standard_normal(shape), (0, shape[1] / 6, shape[2] / 12))
    return clouds > np.quantile(clouds, 1 - HIDDEN, axis=(1, 2), keepdims=True)


def truncated_svd(rows, truth):
    """Iterated, at the rank that is best on the hidden values themselves."""
    gaps, best = np.isnan(rows), np.inf
    filled = np.where(gaps, np.nanmean(rows, axis=0), rows)
    for rank in (1, 2, 3, 5, 7, 10, 13, 16, 20, 25, 30, 40):
        for _ in range(30):
            mean = filled.mean(axis=0)
            centred = filled - mean
            basis = np.linalg.eigh(centred @ centred.T)[1][:, -rank:]
            filled[gaps] = (basis @ (basis.T @ centred) + mean)[gaps]
        best = min(best, np.sqrt(np.mean((filled - truth)[gaps] ** 2)))
    return best


def iterative_imputer(rows):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(random_state=0).fit_transform(rows)


def filling_rows(folder):
    fields = {"OSTIA anomalies": real_data.ostia()}
    if folder:
        fields["xmca SST"] = xr.load_dataset(folder / "xmca_sst.nc").sst.astype(float)
    rng = np.random.default_rng(0)
    for name, field in fields.items():
        sea = field.notnull().all("time").values.ravel()
        truth = field.values.reshape(len(field), -1)[:, sea]
        masks = {
            "scattered": rng.random(field.shape) < HIDDEN,
            "in patches": patches(field.shape, rng),
        }
        for pattern, mask in masks.items():
            gaps = mask.reshape(len(field), -1)[:, sea]
            rows = np.where(gaps, np.nan, truth)

            def error(filled, gaps=gaps, truth=truth):
                return f"{np.sqrt(np.mean((filled - truth)[gaps] ** 2)):.3f}"

            # IterativeImputer fits one regression for each feature, ten times over.
            peer = error(iterative_imputer(rows)) if rows.shape[1] < 1000 else "–"
            own = error(estimate_covariance(rows).clean(rows))
            yield name, pattern, own, peer, f"{truncated_svd(rows, truth):.3f}"


def filling(folder):
    header = ["field", "gaps", "clean", "IterativeImputer", "truncated SVD"]
    print_table("Root mean square error of 30% hidden values, in K", header, filling_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [listings, time, filling], "scikit-learn")
