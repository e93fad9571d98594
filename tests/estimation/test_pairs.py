"""Finding and following pairs, against dense formulas."""

import cvxpy as cp
import numpy as np
import pytest
from generated import sectors
from numpy.testing import assert_allclose

from covrobust.estimation.residual import partners
from covrobust.estimation.residual.agreement import _bound_pair
from covrobust.estimation.residual.pair_fit import follow_pairs
from covrobust.linalg.factored import FactoredCovariance

PAIRS = np.array([[0, 1, 1, 5], [1, 2, 4, 7]])


@pytest.fixture
def problem(rng):
    """A factor model with the diagonal of a scatter, and that scatter, in very unequal units."""
    units = 10.0 ** rng.integers(-4, 5, 9)
    scatter = np.cov((sectors(60, 9, rng)[0] * units).T)
    model = FactoredCovariance(rng.normal(size=(9, 2)), rng.uniform(0.5, 2, 9))
    return model.scaled(np.sqrt(np.diag(scatter) / model.variance)), scatter


def test_clear_pairs_give_the_nearest_matrix_that_has_their_covariances(problem):
    model, scatter = problem
    scales = np.outer(*[np.sqrt(model.variance)] * 2)
    matrix, features = cp.Variable((9, 9), symmetric=True), np.unique(PAIRS)
    entries = [*PAIRS.T.tolist(), *zip(features, features, strict=True)]
    cp.Problem(
        cp.Minimize(cp.trace(model.precision() * scales @ matrix) - cp.log_det(matrix)),
        [matrix[i, j] == scatter[i, j] / scales[i, j] for i, j in entries],
    ).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    found = follow_pairs(model, scatter, PAIRS, np.full(4, 500.0))
    assert_allclose(found.matrix() / scales, matrix.value, atol=1e-4)


def test_a_pair_moves_from_the_model_to_the_sample_as_its_evidence_grows(problem):
    model, scatter = problem
    moved = [
        follow_pairs(model, scatter, PAIRS[:, :1], np.array([evidence])).matrix()[0, 1]
        for evidence in (1e-9, 1.0, 5.0, 25.0, 200.0)
    ]
    shares = (np.array(moved) - model.matrix()[0, 1]) / (scatter[0, 1] - model.matrix()[0, 1])
    assert (np.diff(shares) > 0).all()
    assert_allclose(shares[[0, -1]], [0, 1], atol=1e-6)


@pytest.mark.parametrize("strip", [4, 64])
def test_the_misfit_is_that_of_the_errors_that_all_others_leave(problem, monkeypatch, strip):
    monkeypatch.setattr("covrobust.linalg.gram._STRIP", strip)
    model, scatter = problem
    for name, value in (("_CHANCE", 0.0), ("_LEAST_CHANCE", 0.0), ("_BLUR", 0.01)):
        monkeypatch.setattr(partners, name, value)
    pairs, misfits = partners.wrong_pairs(model, scatter, 60, np.full(9, 60.0))
    blur = np.diag(0.01 * np.diag(scatter))
    std = np.sqrt(model.variance)
    matrix, sample = ((x + blur) / np.outer(std, std) for x in (model.matrix(), scatter))
    assert len(misfits) == 36
    for pair, misfit in zip(pairs.T, misfits, strict=True):
        rest, errors = np.setdiff1d(np.arange(9), pair), np.eye(9)[pair]
        errors[:, rest] = -np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, pair)]).T
        blocks = (errors @ x @ errors.T for x in (matrix, sample))
        said, seen = (np.arctanh(b[0, 1] / np.sqrt(b[0, 0] * b[1, 1])) for b in blocks)
        assert misfit == pytest.approx((said - seen) ** 2 * 57 * (1 - 9 / 60), rel=1e-6)


def test_bounding_a_pair_changes_the_precision_at_that_pair_alone(problem):
    matrix = problem[0].correlation()
    before = np.linalg.inv(matrix)
    _bound_pair(matrix, [2, 6], 2.5, 0.5)
    assert_allclose(matrix[[2, 2, 6], [2, 6, 6]], [1, np.tanh(2.0), 1])
    change = np.linalg.inv(matrix) - before
    change[np.ix_([2, 6], [2, 6])] = 0
    assert_allclose(change, 0, atol=1e-9)
