"""Walk-forward minimum-variance portfolios, with equal and with exponential weights."""

import functools

import numpy as np
import real_data
from common import geometric_mean, print_table, run_sections, worker_pool
from peers import ESTIMATORS, can_run, ours
from skfolio.moments import EWCovariance

WINDOW, HOLD = 252, 63
HALFLIVES, LONGEST_HISTORY = (63, 126), 1000


def walk(estimator, returns, history=WINDOW):
    """The annualised volatility, the predicted over it, and the held-out Gaussian loss per asset.

    Every HOLD days the estimator sees the last `history` days, or as many as there are.
    """
    realised, predicted, losses = [], [], []
    for start in range(WINDOW, len(returns) - HOLD + 1, HOLD):
        past, future = returns[max(start - history, 0) : start], returns[start : start + HOLD]
        covariance = estimator(past)
        solved = np.linalg.lstsq(covariance, np.column_stack([np.ones(past.shape[1]), future.T]))[0]
        weights = solved[:, 0] / solved[:, 0].sum()
        realised.append(future @ weights)
        predicted.append(weights @ covariance @ weights)
        volume = np.linalg.slogdet(covariance)[1] / len(covariance)
        losses.append(np.mean(future.T * solved[:, 1:]) + volume)
    volatility = np.concatenate(realised).std()
    return (
        volatility * np.sqrt(252),
        np.sqrt(np.abs(predicted).mean()) / volatility,
        np.mean(losses),
    )


def panels(folder):
    """Lists of return matrices, by name."""
    found = {"skfolio's 20 stocks": [real_data.twenty_stocks().to_numpy()]}
    if folder:
        found["18 ETFs"] = [real_data.etfs(folder).to_numpy()]
        returns, rng = real_data.many_stocks(folder).to_numpy(), np.random.default_rng(0)
        for size in (20, 50, 100):
            draws = [returns[:, rng.choice(452, size, replace=False)] for _ in range(3)]
            found[f"{size} of the 452, three draws"] = draws
        found["452 stocks"] = [returns]
    return found


COMPARED = ["covrobust", "sample", "LedoitWolf", "QIS", "skfolio denoising", "MinCovDet"]


def equal_cell(name, draws):
    if not can_run(name, (WINDOW, draws[0].shape[1])):
        return "–"
    volatility, ratio, _ = np.mean([walk(ESTIMATORS[name], x) for x in draws], axis=0)
    return f"{volatility:.2%} ({ratio:.2f})"


def equal_weights(folder):
    with worker_pool() as pool:
        rows = (
            (label, *pool.starmap(equal_cell, [(name, draws) for name in COMPARED], chunksize=1))
            for label, draws in panels(folder).items()
        )
        print_table("Volatility (predicted over realised)", ["panel", *COMPARED], rows)


def exponential(returns, halflife):
    return EWCovariance(half_life=halflife).fit(returns).covariance_


def halflife_rows(folder):
    every, ratios = panels(folder), []
    chosen = ("skfolio's 20 stocks", "18 ETFs", "100 of the 452, three draws")
    for label in (name for name in chosen if name in every):
        for halflife in HALFLIVES:
            own, peer = (
                np.mean(
                    [
                        walk(functools.partial(fit, halflife=halflife), x, LONGEST_HISTORY)
                        for x in every[label]
                    ],
                    axis=0,
                )
                for fit in (ours, exponential)
            )
            ratios.append((own[0] / peer[0], np.exp(own[2] - peer[2])))
            shown = (f"{x[0]:.2%} ({x[1]:.2f})" for x in (own, peer))
            yield label, halflife, *shown, f"{own[2] - peer[2]:+.3f}"
    volatility, loss = geometric_mean(ratios)
    yield "geometric mean", "", f"{volatility:.3f} of the peer's", "", f"{np.log(loss):+.3f}"


def halflives(folder):
    header = ["panel", "half-life", "covrobust", "EWCovariance", "held-out loss less its"]
    print_table("Volatility (predicted over realised)", header, halflife_rows(folder))


if __name__ == "__main__":
    run_sections(__doc__, [equal_weights, halflives], "scikit-learn", "skfolio")
