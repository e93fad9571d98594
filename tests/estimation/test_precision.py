"""The loop's one operation, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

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
        patch.setattr(precision, "_MOST_FOR_DENSE", dense_up_to)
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
