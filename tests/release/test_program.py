"""A program written against release 0.1.0, using each public name and argument. It passes there.

Defaults may improve, so it holds behaviour and shapes, and numbers only for the paper's estimator.
"""

import dataclasses
import math
import warnings

import distributed  # noqa: F401 (0.1.0 takes chunked data only after this import)
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from release_members import DIAGNOSTICS, recorded

import covrobust
from covrobust import (
    CVXPY,
    PGD,
    SPGD,
    ConvergenceWarning,
    CovarianceEstimate,
    CovrobustWarning,
    Diagnostics,
    compare_solvers,
    estimate_covariance,
    load,
    rank_one_update,
    rolling_covariance,
    simulate,
    theory,
)
from covrobust.plot import Plots
from covrobust.solvers import Problem, Solution, Solver, available_solvers

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")
OPTIONS = {
    "model": "contamination", "lambda1": None, "lambda2": None, "solver": "auto", "refit": None,
    "standardize": False, "missing": "impute", "seed": 0,
}  # fmt: skip


@pytest.fixture
def data():
    return simulate.scenario(60, 5, fraction=0.05)["data"]


def assert_usable(result, shape=(5, 5)):
    assert isinstance(result, CovarianceEstimate)
    assert result.covariance.shape == shape
    assert np.linalg.eigvalsh(result.covariance).min() > 0


def test_the_names_are_exported():
    assert set(covrobust.__all__) >= {
        "CVXPY", "PGD", "SPGD", "ConvergenceWarning", "CovarianceEstimate", "CovrobustWarning",
        "Diagnostics", "compare_solvers", "estimate_covariance", "load", "rank_one_update",
        "rolling_covariance", "simulate", "solvers", "theory",
    }  # fmt: skip
    assert isinstance(covrobust.__version__, str)
    assert (covrobust.solvers.PGD, covrobust.solvers.SPGD) == (PGD, SPGD)
    assert covrobust.solvers.CVXPY is CVXPY
    assert issubclass(ConvergenceWarning, CovrobustWarning)
    assert issubclass(CovrobustWarning, UserWarning)


@pytest.mark.parametrize("name", ["tall", "wide"])
def test_the_papers_estimator_gives_the_same_numbers(name):
    case = recorded("paper")[name]
    rows, (a, b) = np.array(case.pop("samples")), case.pop("lambdas")
    result = estimate_covariance(rows, lambda1=a, lambda2=b, refit=False)
    assert (result.lambda1, result.lambda2, result.rank) == (a, b, len(case["eigenvalues"]))
    for member, expected in case.items():
        atol = 1e-6 * np.abs(expected).max()
        assert_allclose(getattr(result, member), expected, 0, atol, err_msg=member)


@pytest.mark.parametrize(
    "options",
    [
        OPTIONS | {"dim": None, "weights": None, "batch_dims": (), "progress": None},
        {"dim": ["time"], "model": "heavy-tailed", "progress": False},
        {"dim": "time", "lambda1": "cv", "seed": 3, "progress": True},
        {"lambda1": 0, "lambda2": 5, "refit": True},
        {"standardize": True, "refit": False, "missing": "raise"},
        {"solver": "pgd"},
        {"solver": "spgd"},
        {"solver": PGD(tol=1e-6, max_iter=500, accelerate=False)},
        {"solver": SPGD(schedule="adaptive", tol=1e-2, max_iter=None, batch_size=None)},
        {"solver": SPGD(schedule="paper", max_iter=20, batch_size=4)},
    ],
)
def test_every_option(data, options):
    assert_usable(estimate_covariance(data=data, **options))


def test_every_kind_of_input(data):
    expected = estimate_covariance(data, "time").covariance
    for same in (data.values, data.to_pandas(), data.T, data.to_dataset(), data.chunk(time=20)):
        assert_allclose(estimate_covariance(same).covariance.squeeze(), expected, 1e-6, 1e-9)


def test_weights_and_gaps(field):
    by_name = estimate_covariance(field, weights="coslat")
    by_value = estimate_covariance(field, weights=np.sqrt(np.cos(np.deg2rad(field.lat))))
    xr.testing.assert_allclose(by_name.covariance, by_value.covariance)
    field[5, 2, 2] = np.nan
    assert estimate_covariance(field, missing="impute").diagnostics.n_imputed >= 1
    assert estimate_covariance(field, missing="drop").diagnostics.n_dropped_samples == 1
    with pytest.raises(ValueError, match="missing"):
        estimate_covariance(field, missing="raise")


def test_the_members(field):
    result, cells = estimate_covariance(field), ("lat", "lon")
    for name in ("covariance", "low_rank", "correlation", "precision"):
        assert getattr(result, name).dims == (*cells, "lat_2", "lon_2")
        assert getattr(result, name)[0, 0].isnull().all()
    assert result.covariance.attrs["units"] == "K^2"
    assert result.eigenvalues.sizes == {"mode": result.rank}
    assert result.components.dims == ("mode", *cells)
    assert result.residual_variance.dims == result.location.dims == cells
    xr.testing.assert_equal(result.is_outlier, result.outlier_score > 1)
    assert result.is_outlier.sel(time="2001-08-01")
    assert [type(x) for x in (result.lambda1, result.lambda2, result.rank)] == [float, float, int]
    assert "rank" in repr(result).lower()
    assert "<table" in result._repr_html_()

    found = result.diagnostics
    assert isinstance(found, Diagnostics)
    assert {entry.name for entry in dataclasses.fields(found)} >= set(DIAGNOSTICS)
    assert (found.model, found.solver, found.converged) == ("contamination", "pgd", True)
    assert found.n_samples + found.n_set_aside == 48
    assert (found.n_features, found.n_masked_features, found.n_constant_features) == (19, 1, 0)
    assert found.history.dims == ("solver_step",)
    assert (found.cv_path, found.pair_corrections) == (None, None)
    assert found.subsampled == found.skipped_variables == ()
    assert "lambda1" in estimate_covariance(field, lambda1="cv").diagnostics.cv_path.coords


def test_the_methods_agree_with_the_matrices(data):
    result = estimate_covariance(data)
    matrix, deviations = result.covariance.values, (data - result.location).values
    inverse, spread = np.linalg.inv(matrix), np.sqrt(np.diag(matrix))
    vectors = result.components.values
    assert_allclose(result.low_rank, vectors.T * result.eigenvalues.values @ vectors, atol=1e-10)
    assert_allclose(result.precision, inverse, atol=1e-8)
    assert_allclose(result.correlation, matrix / np.outer(spread, spread), atol=1e-10)
    assert_allclose(result.transform(x=data), deviations @ vectors.T, atol=1e-10)
    assert_allclose(result.mahalanobis(x=data), (deviations @ inverse * deviations).sum(1), 1e-8)
    for ones in (np.ones(5), pd.Series(1.0, range(5)), xr.ones_like(result.location)):
        assert_allclose(result.solve(v=ones), inverse.sum(1), atol=1e-8)
    for column in (
        result.covariance_with(feature=2),
        result.covariance_with({"feature": 2}, method="nearest"),
    ):
        assert_allclose(column, matrix[2], atol=1e-10)


def test_batches_and_windows(data):
    members = xr.concat([data, 2 * data], pd.Index([1.0, 2.0], name="member"))
    batch = estimate_covariance(members, batch_dims="member")
    assert batch.rank.dims == batch.diagnostics.converged.dims == ("member",)
    for second in (
        batch.sel(member=2.0),
        batch.sel({"member": 1.9}, method="nearest"),
        batch.isel(member=1),
        batch.isel({"member": -1}),
    ):
        assert_allclose(second.covariance, 4 * batch.covariance[0], 1e-5, 1e-8)

    rolled = rolling_covariance(data, "time", 40, 10)
    assert rolled.covariance.time.values.tolist() == [39, 49, 59]
    assert rolled.outlier_score.sizes == {"time": 3, "window": 40}
    assert_usable(rolling_covariance(data, window=59), (2, 5, 5))
    rolled = rolling_covariance(
        data=members, dim="time", window=40, step=20, weights=xr.ones_like(data.feature),
        batch_dims=["member"], progress=False, **OPTIONS,
    )  # fmt: skip
    assert_usable(rolled, (2, 2, 5, 5))


@pytest.mark.parametrize("name", ["result.nc", "result.zarr"])
def test_saving(field, tmp_path, name):
    result = estimate_covariance(field)
    result.save(path=tmp_path / name)
    result.save(str(tmp_path / name))
    xr.testing.assert_identical(load(path=tmp_path / name).to_dataset(), result.to_dataset())
    xr.testing.assert_equal(result.to_dataset().components, result.components)


def test_the_plots(field):
    plots = estimate_covariance(field.expand_dims(level=[500, 850])).plot
    assert isinstance(plots, Plots)
    for draw, arguments in [
        (plots.spectrum, {}),
        (plots.components, {"mode": 1, "level": 500}),
        (plots.outliers, {}),
        (plots.matrix, {"kind": "covariance"}),
        (plots.convergence, {}),
    ]:
        ax = plt.subplots()[1]
        assert draw(ax=ax, **arguments) is ax
        assert ax.has_data()
    assert plots.components(0, None, level=850).has_data()
    assert plots.matrix("correlation").has_data()
    plt.close("all")


def test_an_unfinished_solve_warns(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = estimate_covariance(data, refit=False, solver=PGD(tol=1e-14, max_iter=1))
    assert ConvergenceWarning in [warning.category for warning in caught]
    assert not result.diagnostics.converged
    assert result.diagnostics.warnings


def test_the_exact_solver_and_the_comparison():
    small = simulate.scenario(6, 2)["data"]
    result = estimate_covariance(small, solver=CVXPY(tol=1e-9, max_iter=100), refit=False)
    assert result.diagnostics.pair_corrections.shape == (6, 6, 2, 2)
    table = compare_solvers(small)
    assert table.solver.values.tolist() == ["cvxpy", "pgd", "spgd"]
    assert set(table) >= {"distance", "objective", "residual", "steps", "converged", "seconds"}
    assert table.attrs["reference"] == "cvxpy"
    table = compare_solvers(data=small, dim="time", solvers={"mine": PGD()}, lambda1=0.1)
    assert table.distance.sel(solver="mine") < 1e-4
    assert compare_solvers(small, "time", ["pgd", SPGD()]).sizes == {"solver": 2}


@dataclasses.dataclass(frozen=True)
class FixedPoint:
    def solve(self, problem, start=None):
        values, vectors = np.zeros(0), np.zeros((problem.shape[1], 0))
        for _ in range(200):
            values, vectors = np.linalg.eigh(problem.target(values, vectors))
            values = np.sign(values) * np.maximum(np.abs(values) - problem.lambda1 / 2, 0)
            values, vectors = values[values != 0], vectors[:, values != 0]
        return Solution(values, vectors, converged=True, n_iter=200)


def test_a_solver_of_ones_own(data):
    assert isinstance(FixedPoint(), Solver)
    assert set(available_solvers()) >= {"auto", "cvxpy", "pgd", "spgd"}
    options = {"lambda1": 0.1, "lambda2": 1.0, "refit": False}
    result = estimate_covariance(data, solver=FixedPoint(), **options)
    assert (result.diagnostics.solver, result.diagnostics.converged) == ("fixedpoint", True)
    assert_allclose(result.low_rank, estimate_covariance(data, **options).low_rank, atol=1e-5)


def test_solvers_called_directly(rng):
    rows = rng.normal(size=(6, 2))
    problem = Problem(samples=rows, lambda1=0.0, lambda2=1e3, seed=1)
    assert (problem.shape, problem.lambda1, problem.lambda2, problem.seed) == ((6, 2), 0, 1e3, 1)
    assert problem.tau == pytest.approx(math.sqrt(30) * 500)
    assert_allclose(problem.samples, rows)
    assert_allclose(Problem(rows, 0.0, 1e3, 1).samples, rows)
    target = problem.target(eigenvalues=np.ones(2), eigenvectors=np.eye(2))
    assert_allclose(target, np.cov(rows.T))
    start = Solution(
        eigenvalues=np.ones(2), eigenvectors=np.eye(2), converged=False, n_iter=0, residual=1.0,
        objective=1.0, target=target, history=np.ones(1), subsampled=(), pair_corrections=None,
    )  # fmt: skip
    for solver in (PGD(), SPGD(), CVXPY()):
        found = solver.solve(problem=problem, start=start)
        assert found.converged
        matrix = found.eigenvectors * found.eigenvalues @ found.eigenvectors.T
        assert_allclose(matrix, target, atol=1e-3)


def test_the_rank_one_update():
    values, vectors = rank_one_update(
        eigenvalues=[1.0, 1.0], eigenvectors=np.eye(2), rho=2.0, b=[1.0, 1.0]
    )
    assert_allclose(vectors * values @ vectors.T, [[3, 2], [2, 3]])


def test_the_theory():
    shared, t = {"norm": 2.0, "rk": 3.0, "n": 100}, math.log(100)
    spread = math.log(3) + t
    for found, expected in [
        (theory.effective_rank(covariance=np.diag([10.0, 2.0])), 1.2),
        (
            theory.contamination_lambdas(**shared, c1=1.0, c2=1.0),
            (2 * math.sqrt((3 + t) / 100), 2 * (3 + 2 * t) / 100),
        ),
        (
            theory.heavy_tailed_lambdas(**shared, c1=1.0, c2=1.0, a=3.0),
            (2 * math.sqrt(3 * spread / 100), 2 * math.sqrt(t / 100)),
        ),
        (theory.operator_norm_lambda_range(sigma=4.0, n=100, t=1.0), (10, 4 / math.sqrt(99))),
        (theory.operator_norm_bound(lambda1=1.0, lambda2=1.0, sigma=4.0, n=100, t=1.0), 92 / 39),
        (theory.truncation_level(**shared), (1200 / spread) ** 0.25),
        (
            theory.contamination_rate(**shared, rank=2, n_outliers=5),
            4 * ((3 + t) / 50 + ((3 + t) / 20) ** 2),
        ),
        (theory.heavy_tailed_rate(**shared, rank=2, a=2.0), 4 * (6 * spread + 18 * t**3) / 100),
        (theory.lambda1_max(samples=[[0.0], [2.0]], lambda2=100.0), 4.0),
    ]:
        assert found == pytest.approx(expected)


def test_the_simulations():
    made = [
        simulate.paper_experiment(
            outliers=kind, n=20, d=4, n_outliers=2, size=5.0, as_printed=True, seed=1
        )
        for kind in ("constant", "spherical", "erasing", "orthogonal", "parallel")
    ]
    for spectrum, distribution, outliers in [
        ("factors", "gaussian", "cluster"),
        ("spiked", "student", "noise"),
        ("decaying", "lognormal", "cluster"),
        ("flat", "gaussian", "noise"),
    ]:
        options = {"spectrum": spectrum, "distribution": distribution, "outliers": outliers}
        made.append(simulate.scenario(n=20, d=4, fraction=0.1, distance=9.0, seed=1, **options))
    for sample in made:
        assert sample["data"].sizes == {"time": 20, "feature": 4}
        assert sample["covariance"].shape == (4, 4)
        assert sample["is_outlier"].sum() == 2
    assert simulate.paper_experiment("constant")["data"].shape == (100, 200)


def test_scikit_learn_and_skfolio(data):
    rows, expected = data.values, estimate_covariance(data)
    ours = covrobust.sklearn.RobustCovariance(**OPTIONS).fit(X=rows, y=None)
    theirs = covrobust.skfolio.RobustCovariance(**OPTIONS).fit(X=data.to_pandas(), y=None)
    for fitted in (ours, theirs):
        assert fitted.get_params().items() >= OPTIONS.items()
        assert_allclose(fitted.covariance_, expected.covariance)
        assert_allclose(fitted.location_, expected.location)
        assert_usable(fitted.estimate_)
    assert_allclose(ours.precision_, ours.get_precision())
    assert ours.support_.sum() == expected.diagnostics.n_samples
    assert_allclose(ours.mahalanobis(X=rows), expected.mahalanobis(data))
    assert ours.score(X_test=rows[ours.support_], y=None) > ours.score(rows)
