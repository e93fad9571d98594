"""A program that uses each public name and argument that release 0.2.0 added. It passes there.

Defaults may improve, so it holds behaviour and shapes, and numbers only for the paper's estimator.
"""

import dataclasses
import datetime
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from release_members_0_2 import ALL_DIAGNOSTICS, FOLDER

import covrobust
from covrobust import (
    CovarianceEstimate,
    EOFs,
    estimate_covariance,
    robust_eofs,
    rolling_covariance,
    simulate,
    theory,
)
from covrobust.eofs import EOFPlots
from covrobust.solvers import Problem

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
OPTIONS = {
    "model": "contamination", "lambda1": None, "lambda2": None, "solver": "auto", "refit": None,
    "residual": None, "cells": None, "standardize": False, "missing": "impute", "min_periods": None,
    "halflife": None, "seed": 0,
}  # fmt: skip
# Nothing is shrunk or clipped, so `low_rank` is the sample covariance.
PLAIN = {"lambda1": 0.0, "lambda2": 1e6, "refit": False}


@pytest.fixture
def returns():
    values = simulate.scenario(90, 5)["data"].values
    return pd.DataFrame(values, pd.bdate_range("2020", periods=90, name="Date"), list("abcde"))


def test_the_names_are_exported():
    assert set(covrobust.__all__) >= {"EOFs", "robust_eofs"}
    assert (covrobust.eofs.EOFs, covrobust.eofs.robust_eofs) == (EOFs, robust_eofs)


def test_the_papers_estimator_gives_the_same_numbers_with_sample_weights():
    case = json.loads((FOLDER / "paper.json").read_text(encoding="utf-8"))
    rows, weights = np.array(case.pop("samples")), np.array(case.pop("sample_weight"))
    result = estimate_covariance(rows, lambda1=0.3, lambda2=1.0, refit=False, sample_weight=weights)
    for member, expected in case.items():
        atol = 1e-6 * np.abs(expected).max()
        assert_allclose(getattr(result, member), expected, 0, atol, err_msg=member)


@pytest.mark.parametrize(
    "options",
    [
        OPTIONS | {"sample_weight": None},
        {"residual": "shrunk", "lambda1": 0.1, "cells": True, "refit": False},
        {"residual": "diagonal", "cells": False, "min_periods": 20, "dim": "time"},
        {"halflife": 60, "sample_weight": np.linspace(1, 2, 90)},
        {"halflife": "90D"},
        {"halflife": datetime.timedelta(90)},
    ],
)
def test_every_option(returns, options):
    result = estimate_covariance(returns, **options)
    assert np.linalg.eigvalsh(result.covariance).min() > 0
    assert_allclose(result.variance, returns.var(), 0.5)
    assert result.diagnostics.residual_model == (options.get("residual") or "shrunk")


def test_weights_of_samples_are_numpys(returns):
    given = pd.Series(np.linspace(1, 2, 90), returns.index)
    weights = given * 0.5 ** (np.arange(90)[::-1] / 30)
    result = estimate_covariance(returns, sample_weight=given[::-1], halflife=30, **PLAIN)
    assert_allclose(result.low_rank, np.cov(returns.T, aweights=weights), atol=1e-8)
    assert_allclose(result.diagnostics.n_effective, weights.sum() ** 2 / (weights**2).sum())


def test_every_kind_of_input(returns):
    columns = {"Date": returns.index.to_numpy()} | {k: returns[k].to_numpy() for k in returns}
    text = returns.set_axis(returns.index.strftime("%Y-%m-%d"))
    for same in (pl.DataFrame(columns), pa.table(columns), returns.stack(), text):
        result = estimate_covariance(same, **PLAIN)
        assert_allclose(result.low_rank, returns.cov(), atol=1e-8)
        assert type(result.clean(same)) is type(same)


def test_wild_values_gaps_and_short_histories(returns):
    spoilt = returns.copy()
    spoilt.iloc[40, 1], spoilt.iloc[50, 2], spoilt.iloc[:80, 4] = 1e4, np.nan, np.nan
    result = estimate_covariance(spoilt, min_periods=20)
    assert result.variance.isnull().values.tolist() == [False] * 4 + [True]
    cells = result.outlier_cells
    assert set(cells) >= {"value", "expected", "score"} and cells.value.dims == ("cell",)
    worst = cells.isel(cell=int(cells.score.values.argmax()))
    assert (worst.Date, worst.feature, worst.value) == (returns.index[40], "b", 1e4)
    cleaned = result.clean(x=spoilt)
    assert (cleaned.iloc[:, :4].abs() < 10 * returns.std().max()).all(axis=None)
    assert (cleaned == spoilt).iloc[:, :4].mean(axis=None) > 0.95

    found = result.diagnostics
    assert {entry.name for entry in dataclasses.fields(found)} >= set(ALL_DIAGNOSTICS)
    assert (found.n_outlier_cells, found.n_folded_modes) == (cells.sizes["cell"], 0)
    ax = plt.subplots()[1]
    assert result.plot.cells(ax=ax) is ax and ax.has_data()
    plt.close("all")


def test_the_methods_agree_with_the_matrices(returns):
    result, vector = estimate_covariance(returns), np.array([0.6, 0, 0.4, 0, 0])
    matrix = result.covariance.values
    assert_allclose(result.variance, np.diag(matrix))
    assert_allclose(result.std, np.diag(matrix) ** 0.5)
    variance = vector @ matrix @ vector
    for w in (vector, {"c": 0.4, "a": 0.6}, pd.Series(vector, returns.columns)):
        assert_allclose(result.variance_of(w=w), variance)
        assert_allclose(result.risk_contributions(w=w), vector * (matrix @ vector) / variance**0.5)
    for column in (
        result.correlation_with(feature="c"),
        result.correlation_with({"feature": "c"}, method="nearest"),
    ):
        assert_allclose(column, result.correlation[2], atol=1e-10)


@pytest.mark.parametrize(
    ("window", "step", "anchor", "ends"),
    [
        ("60D", "ME", "start", ["03-31", "04-30", "05-05"]),
        (datetime.timedelta(100), datetime.timedelta(14), "end", ["04-21", "05-05"]),
        ("expanding", 40, "start", ["02-25", "04-21"]),
        (80, "W-FRI", "start", ["04-24", "05-01", "05-05"]),
        (40, "QE", "start", ["03-31", "05-05"]),
        (40, "30D", "end", ["03-06", "04-03", "05-05"]),
    ],
)
def test_calendar_windows(returns, window, step, anchor, ends):
    result = rolling_covariance(returns, window=window, step=step, anchor=anchor, **PLAIN)
    dates = result.rank.to_series().index
    assert list(dates.strftime("%m-%d")) == ends
    theirs = returns.expanding() if window == "expanding" else returns.rolling(window)
    assert_allclose(result.low_rank, theirs.cov().loc[dates].values.reshape(-1, 5, 5), atol=1e-8)


def test_weighted_windows(returns):
    options = OPTIONS | {"halflife": "30D", "min_periods": 10, "sample_weight": np.arange(90.0)}
    last = rolling_covariance(returns, "time", "expanding", 60, anchor="end", **options).isel(
        Date=-1
    )
    assert_allclose(last.variance, estimate_covariance(returns, **options).variance, 1e-3)


def test_eofs(field):
    eofs = robust_eofs(
        data=field, dim="time", n_modes=3, weights="coslat", sample_weight=np.ones(48),
        batch_dims=(), progress=False, **OPTIONS,
    )  # fmt: skip
    assert isinstance(eofs, EOFs) and isinstance(eofs.estimate, CovarianceEstimate)
    for maps in (eofs.patterns, eofs.regression_maps, eofs.correlation_maps):
        assert maps.dims == ("mode", "lat", "lon") and maps[:, 0, 0].isnull().all()
    patterns = eofs.patterns.fillna(0).values.reshape(3, -1)
    assert_allclose(patterns @ patterns.T, np.eye(3), atol=1e-8)
    assert eofs.pcs.dims == ("time", "mode") and eofs.pcs.set_aside[7]
    assert 0.9 < eofs.variance_fraction.sum() < 1
    assert ((eofs.north_error > 0) & (eofs.north_error < eofs.variance)).all()
    assert_allclose(eofs.project(x=field), eofs.pcs, atol=1e-8)
    for rebuilt in (eofs.reconstruct(), eofs.reconstruct(n_modes=2), eofs.reconstruct(2)):
        assert abs(rebuilt - field).median() < 0.3
    assert_allclose(eofs.align(reference=-eofs.patterns).pcs, -eofs.pcs)
    assert set(eofs.to_dataset()) >= {
        "patterns", "regression_maps", "correlation_maps", "pcs", "variance", "variance_fraction",
        "north_error",
    }  # fmt: skip
    assert "modes" in repr(eofs) and "<table" in eofs._repr_html_()
    assert robust_eofs(field).variance.size == 10


def test_eofs_of_batches_and_datasets(field):
    members = xr.concat([field, 2 * field], pd.Index([1.0, 2.0], name="member"))
    batch = robust_eofs(members, "time", 2, batch_dims="member", halflife=40)
    for second in (
        batch.sel(member=2.0),
        batch.sel({"member": 1.9}, method="nearest"),
        batch.isel(member=1),
        batch.isel({"member": -1}),
    ):
        assert_allclose(second.variance, 4 * batch.variance[0], 1e-4)
    dataset = xr.Dataset({"sst": field, "zonal": field.mean("lon")})
    eofs = robust_eofs(dataset, n_modes=2, standardize=True)
    assert eofs.patterns.zonal.dims == ("mode", "lat")
    assert_allclose(eofs.project(dataset), eofs.pcs, atol=1e-8)
    assert eofs.plot.pattern(variable="zonal").has_data()
    plt.close("all")


def test_the_plots_of_eofs(field):
    eofs = robust_eofs(field.expand_dims(level=[500, 850]), n_modes=2)
    plots = eofs.plot
    assert isinstance(plots, EOFPlots)
    for figure in (
        plots(1, level=500),
        plots.modes(n_modes=1, kind="correlation", projection=None, level=850),
    ):
        assert isinstance(figure, plt.Figure) and figure.axes[0].has_data()
    for draw, arguments in [
        (plots.pattern, {"mode": 1, "kind": "loading", "level": 500}),
        (plots.pc, {"mode": 1}),
        (plots.spectrum, {}),
        (eofs.estimate.plot.cells, {"level": 500}),
    ]:
        ax = plt.subplots()[1]
        assert draw(ax=ax, **arguments) is ax
        assert ax.has_data()
    plt.close("all")


def test_what_a_solver_is_given(rng):
    rows, weights = rng.normal(size=(6, 2)), np.arange(1.0, 7.0)
    problem = Problem(rows, 0.0, 1e3, sample_weight=weights)
    assert_allclose(problem.sample_weight, weights / 6)
    assert Problem(rows, 0.0, 1e3).sample_weight is None
    for options in ({}, {"batch": 100, "rng": rng}):
        found = problem.evaluate(eigenvalues=np.ones(2), eigenvectors=np.eye(2), **options)
        assert_allclose(found.target, np.cov(rows.T, aweights=weights))
        assert found.exact and found.loss > 0
    assert problem.open_pairs(eigenvalues=np.ones(2)) == 0
    assert problem.draw_pairs(count=7, rng=rng).shape == (7, 2)


def test_the_theory_takes_an_effective_count():
    for rule in (theory.contamination_lambdas, theory.heavy_tailed_lambdas):
        assert rule(1.0, 2.0, 11) < rule(1.0, 2.0, 10.5) < rule(1.0, 2.0, 10)


def test_scikit_learn_and_skfolio(returns):
    options, weights = OPTIONS | {"halflife": 40, "min_periods": 10}, np.linspace(1, 2, 90)
    expected = estimate_covariance(returns, sample_weight=weights, **options).covariance
    active = np.ones(returns.shape, dtype=bool)
    online = covrobust.skfolio.RobustCovariance(**options)
    for part in (slice(50), slice(50, None)):
        online.partial_fit(
            X=returns[part], y=None, sample_weight=weights[part], active_mask=active[part]
        )
    for fitted in (
        covrobust.sklearn.RobustCovariance(**options).fit(returns, None, weights),
        covrobust.skfolio.RobustCovariance(**options).fit(returns, sample_weight=weights),
        online,
    ):
        assert fitted.get_params().items() >= options.items()
        assert_allclose(fitted.covariance_, expected)
    active[-1, 0] = False
    delisted = covrobust.skfolio.RobustCovariance().fit(returns, active_mask=active)
    assert np.isnan(delisted.location_).tolist() == [True] + [False] * 4
