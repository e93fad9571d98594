"""Sample weights in every solver, against NumPy and the dense oracle."""

from dataclasses import dataclass

import numpy as np
import oracle
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import PGD, SPGD, estimate_covariance
from covrobust.solvers import Solution

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


def weighted_sample(n, d, tails=4):
    rng = np.random.default_rng(n + d)
    rows = rng.standard_t(tails, (n, 2)) @ rng.normal(size=(2, d)) + 0.5 * rng.normal(size=(n, d))
    weights = rng.exponential(size=n) ** 2
    # The heavy samples differ from the rest, so that ignoring the weights cannot pass.
    rows[weights > np.quantile(weights, 0.8), 0] *= 3
    return rows, weights


def low_rank(rows, weights, chunked=False, **options):
    data = xr.DataArray(rows, dims=("time", "asset"))
    data = data.chunk(time=-(-len(rows) // 3), asset=7) if chunked else data
    return estimate_covariance(data, sample_weight=weights, refit=False, **options).low_rank.values


@dataclass(frozen=True)
class PlainSteps:
    def solve(self, problem, start=None):
        values, vectors = np.zeros(0), np.zeros((problem.shape[1], 0))
        for _ in range(800):
            values, vectors = np.linalg.eigh(problem.target(values, vectors))
            values = np.sign(values) * np.maximum(np.abs(values) - problem.lambda1 / 2, 0)
            values, vectors = values[values != 0], vectors[:, values != 0]
        return Solution(values, vectors, converged=True, n_iter=800)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("shape", [(60, 5), (12, 40), (12_000, 3)])
def test_unclipped_it_is_numpys_weighted_covariance(shape, chunked):
    rows, weights = weighted_sample(*shape)
    found = low_rank(rows, weights, chunked, lambda1=0, lambda2=1e9)
    assert oracle.distance(found, np.cov(rows.T, aweights=weights)) < 1e-10


@pytest.mark.parametrize("shape", [(20, 4), (10, 16)])
def test_clipped_it_is_the_oracles_minimiser(shape):
    rows, weights = weighted_sample(*shape)
    options = {"lambda1": 0.3, "lambda2": 0.6 * shape[1]}
    expected = oracle.minimiser(rows, *options.values(), weights)
    assert oracle.distance(oracle.minimiser(rows, 0.3, 1e9, weights), expected) > 0.1
    for solver, chunked, bound in [
        ("pgd", False, 1e-7),
        ("pgd", True, 1e-7),
        (PlainSteps(), False, 1e-7),
        ("spgd", False, 0.02),
    ]:
        found = low_rank(rows, weights, chunked, solver=solver, **options)
        assert oracle.distance(found, expected) < bound, solver
    result = estimate_covariance(rows, sample_weight=weights, refit=False, **options)
    objective = oracle.objective(rows, expected, *options.values(), weights)
    assert result.diagnostics.objective == pytest.approx(objective)


@pytest.mark.parametrize("shape", [(20, 4), (10, 16)])
def test_the_papers_schedule_draws_pairs_by_their_weights(shape):
    rows, weights = weighted_sample(*shape)
    # Steps of 1/k stall where τ is far below the eigenvalues, and say that they did not converge.
    options = {"lambda1": 0.3, "lambda2": 5.0 * shape[1]}
    expected = oracle.minimiser(rows, *options.values(), weights)
    assert oracle.distance(expected, np.cov(rows.T, aweights=weights)) > 0.2
    solver = SPGD(schedule="paper", batch_size=16, max_iter=400)
    assert oracle.distance(low_rank(rows, weights, solver=solver, **options), expected) < 0.02


@pytest.mark.parametrize("shape", [(10, 3), (4, 5)])
def test_cvxpy_stays_the_reference(shape):
    rows, weights = weighted_sample(*shape)
    found = low_rank(rows, weights, solver="cvxpy", lambda1=0.2, lambda2=2.0)
    assert oracle.distance(found, oracle.minimiser(rows, 0.2, 2.0, weights)) < 1e-4


@pytest.mark.parametrize("chunked", [False, True])
def test_spgd_samples_pairs_by_their_weights(chunked):
    """Copies of a few rows make a large problem whose pairs the oracle can still sum."""
    distinct, masses = weighted_sample(24, 3)
    copies, tau = 500, 8.0
    shares = np.random.default_rng(0).exponential(size=(copies, 24))
    weights = (shares / shares.sum(axis=0) * masses).ravel()
    # Pairs of copies of one row have y = 0, and they pull towards 0.
    apart = masses.sum() ** 2 - masses @ masses
    alike = masses @ masses - weights @ weights
    expected = np.zeros((3, 3))
    for _ in range(80):
        pulled = apart * oracle.target(distinct, expected, tau, masses)
        pulled += alike * oracle.target(np.zeros((2, 3)), expected, tau)
        expected = oracle.soft_threshold(pulled / (apart + alike), 0.1)
    lambda2 = tau / oracle.tau_of(weights.size, 1.0, weights)
    rows = np.tile(distinct, (copies, 1))
    assert oracle.distance(np.cov(rows.T, aweights=weights), expected) > 0.2
    assert (
        oracle.distance(low_rank(rows, weights, chunked, lambda1=0.2, lambda2=lambda2), expected)
        < 0.02
    )


@pytest.mark.parametrize("shape", [(24, 4), (14, 18)])
def test_cross_validation_chooses_a_penalty_for_the_weighted_problem(shape):
    rows, weights = weighted_sample(*shape)
    options = {"lambda1": "cv", "refit": False, "solver": PGD(tol=1e-10)}
    result = estimate_covariance(rows, sample_weight=weights, **options)
    expected = oracle.minimiser(rows, result.lambda1, result.lambda2, weights)
    assert_allclose(result.low_rank, expected, atol=1e-7 * result.variance.max().item())
    unweighted = estimate_covariance(rows, **options).diagnostics.cv_path
    assert not np.allclose(result.diagnostics.cv_path, unweighted)
