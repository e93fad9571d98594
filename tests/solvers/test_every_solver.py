"""What every solver must do. One table drives these tests."""

import dataclasses
import importlib.metadata

import numpy as np
import oracle
import pytest

from covrobust import CVXPY, PGD, SPGD, ConvergenceWarning, estimate_covariance
from covrobust.solvers import Problem

# Each solver, and its relative Frobenius accuracy.
SOLVERS = {
    "cvxpy": (CVXPY(), 1e-4),
    "pgd": (PGD(), 1e-7),
    "plain pgd": (PGD(accelerate=False), 1e-7),
    "spgd": (SPGD(), 2e-2),
}
every_solver = pytest.mark.parametrize(("solver", "accuracy"), SOLVERS.values(), ids=SOLVERS)


@pytest.fixture
def samples(rng):
    rows = rng.normal(size=(12, 3)) * [3.0, 1.0, 0.3]
    rows[0] += 20
    return rows


def minimiser(samples, lambda1, lambda2):
    estimate, tau = np.zeros((samples.shape[1],) * 2), oracle.tau_of(len(samples), lambda2)
    for _ in range(80):
        estimate = oracle.soft_threshold(oracle.target(samples, estimate, tau), lambda1 / 2)
    return estimate


def test_the_table_and_the_entry_points_hold_the_same_solvers():
    entries = importlib.metadata.distribution("covrobust").entry_points
    registered = {entry.load() for entry in entries.select(group="covrobust.solvers")}
    assert registered == {type(solver) for solver, _ in SOLVERS.values()}


@every_solver
def test_finds_the_minimiser_and_reports_on_it(samples, solver, accuracy):
    result = estimate_covariance(samples, lambda1=0.8, lambda2=3.0, refit=False, solver=solver)
    estimate, diagnostics = result.low_rank.values, result.diagnostics
    assert oracle.distance(estimate, minimiser(samples, 0.8, 3.0)) < accuracy
    assert diagnostics.converged
    assert diagnostics.solver == type(solver).__name__.lower()
    assert diagnostics.objective == pytest.approx(oracle.objective(samples, estimate, 0.8, 3.0))
    expected = oracle.residual(samples, estimate, 0.8, 3.0)
    assert diagnostics.residual == pytest.approx(expected, abs=1e-12)


@every_solver
def test_without_penalties_gives_the_sample_covariance(samples, solver, accuracy):
    result = estimate_covariance(samples, lambda1=0, lambda2=1e3, refit=False, solver=solver)
    assert oracle.distance(result.low_rank, np.cov(samples.T)) < accuracy


@every_solver
def test_a_warm_start_leads_to_the_same_answer(samples, solver, accuracy):
    start = solver.solve(Problem(samples, 3.0, 1.0))
    warm = solver.solve(Problem(samples, 0.8, 3.0), start)
    estimate = (warm.eigenvectors * warm.eigenvalues) @ warm.eigenvectors.T
    assert oracle.distance(estimate, minimiser(samples, 0.8, 3.0)) < accuracy


@every_solver
def test_running_out_of_steps_warns(samples, solver, accuracy):
    hurried = dataclasses.replace(solver, max_iter=2)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = estimate_covariance(samples, lambda1=0.1, lambda2=0.1, refit=False, solver=hurried)
    assert not result.diagnostics.converged
    assert "NOT converged" in repr(result)


@every_solver
def test_options_are_frozen_and_checked(solver, accuracy):
    with pytest.raises(dataclasses.FrozenInstanceError):
        solver.tol = 1.0
    with pytest.raises(ValueError, match="tol must be"):
        dataclasses.replace(solver, tol=-1.0)
