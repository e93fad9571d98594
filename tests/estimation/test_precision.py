"""The loop's one operation, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from law_cases import matern
from numpy.testing import assert_allclose
from scipy import sparse

from covrobust.estimation.mend import precision
from covrobust.estimation.mend.look import Look
from covrobust.estimation.mend.model import Model
from covrobust.linalg.factored import FactoredCovariance
from covrobust.linalg.links import Links
from covrobust.linalg.places import nearest_earlier

D = 12


def models(rng):
    near = nearest_earlier(rng.random((D, 2)), 3)
    links = Links.of_table(np.arange(D), near, rng.uniform(0, 0.5, near.shape) * (near >= 0), D)
    covariance = FactoredCovariance(rng.normal(size=(D, 2)), rng.uniform(0.3, 1, D), links)
    by_fold = [(slice(0, 5), precision.Precision(*covariance.precision_parts))]
    return by_fold, covariance.matrix()


@pytest.mark.parametrize("dense_up_to", [0, 256])
@settings(max_examples=15)
@given(st.integers(0, 2**16))
def test_values_and_errors_are_those_of_noisy_observations(dense_up_to, seed):
    rng = np.random.default_rng(seed)
    values, trust = rng.normal(size=(D, 5)), rng.choice([0, 0.4, 1, 1], (D, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "MOST_FOR_DENSE", dense_up_to)
        patch.setattr(precision, "_SETTLED", 1e-22)
        by_fold, matrix = models(rng)
        look = Look.unexplained(values, np.ones((D, 5)), trust).conditioned(by_fold, 0.0)
    for given_values, t, found, errors in zip(values.T, trust.T, look.values.T, look.errors.T):  # noqa: B905
        seen = t > 0
        noise = (1 - t[seen]) / t[seen] / np.diag(np.linalg.inv(matrix))[seen]
        system = matrix[np.ix_(seen, seen)] + np.diag(noise)
        assert_allclose(
            found, matrix[:, seen] @ np.linalg.solve(system, given_values[seen]), 0, 1e-8
        )
        slopes = np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
        assert_allclose(errors[0], given_values[0] - slopes @ found[1:], 0, 1e-8)


def smooth_model(rng, d):
    """The exact root of a smooth field's precision, from coarse to fine, with two modes."""
    points = rng.random((d, 2))
    field = matern(points, 0.5, 1e-4)
    root = np.zeros((d, d))
    for j, near in enumerate(nearest_earlier(points, 10)):
        group = np.append(near[near >= 0], j)
        row = np.linalg.inv(field[np.ix_(group, group)])[-1]
        root[j, group] = row / np.sqrt(row[-1])
    modes = 0.9 * np.linalg.qr(rng.normal(size=(d, 2)))[0]
    matrix = root.T @ (np.eye(d) - modes @ modes.T) @ root
    return points, precision.Precision(sparse.csr_array(root), modes, sweeps=True), matrix


@settings(max_examples=5, deadline=None)
@given(st.integers(0, 2**16))
def test_sweeps_reach_the_same_values_as_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    _, model, matrix = smooth_model(rng, 60)
    values, trust = rng.normal(size=(60, 5)), rng.choice([0, 0.4, 1, 1], (60, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "_SETTLED", 1e-22)
        patch.setattr(precision, "_MOST_STEPS", 200)
        found = model.conditioned(0 * values, values, trust)[0]
    for z, t, x in zip(values.T, trust.T, found.T, strict=True):
        held = t * np.diag(matrix)
        assert_allclose(
            x, np.linalg.solve((1 - t)[:, None] * matrix + np.diag(held), held * z), 0, 1e-7
        )


def test_sweeps_fill_the_middle_of_a_large_gap_in_a_smooth_field(rng):
    points, model, matrix = smooth_model(rng, 700)
    values = np.linalg.solve(np.linalg.cholesky(matrix).T, rng.normal(size=(700, 20)))
    gap = np.linalg.norm(points - 0.5, axis=1) < 0.3
    best = -np.linalg.solve(matrix[np.ix_(gap, gap)], matrix[np.ix_(gap, ~gap)] @ values[~gap])
    found = model.conditioned(0 * values, values, np.outer(~gap, np.ones(20)))[0]
    assert np.linalg.norm(found[gap] - best) < 0.3 * np.linalg.norm(values[gap] - best)


def test_enough_draws_give_the_conditional_covariance_exactly(rng, monkeypatch):
    monkeypatch.setattr(precision, "_SETTLED", 1e-22)
    (by_fold, matrix), trust = models(rng), 1.0 * (rng.random((D, 5)) < 0.5)
    ((samples, errors, variances),) = Model(by_fold, *np.ones((4, D))).drawn_errors(trust, 0, 16)
    for k, free in enumerate(trust.T == 0):
        expected = np.zeros((D, D))
        expected[np.ix_(free, free)] = np.linalg.inv(np.linalg.inv(matrix)[np.ix_(free, free)])
        own = errors[:, samples == k]
        assert_allclose(own @ own.T / 16, expected, atol=1e-8)
        assert_allclose(variances[:, samples == k].mean(axis=1), np.diag(expected), atol=1e-8)
