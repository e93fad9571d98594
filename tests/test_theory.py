from math import log, sqrt

import numpy as np
import pytest
from pytest import approx

from covrobust import CovrobustWarning, estimate_covariance, theory


def test_formulas_match_the_paper():
    t = log(100)
    assert theory.effective_rank(np.diag([4.0, 1.0, 1.0])) == approx(1.5)
    assert theory.contamination_lambdas(2, 3, 100, c1=1, c2=1) == approx(
        (2 * sqrt((3 + t) / 100), 2 * (3 + t + t) / 100)
    )
    assert theory.heavy_tailed_lambdas(2, 3, 100, c1=1, c2=1, a=4) == approx(
        (2 * sqrt(3 * (log(3) + t) / 100), 2 * sqrt(3 * t / 400))
    )
    assert theory.operator_norm_lambda_range(2, 100, 4) == approx((2.5, 2 / sqrt(396)))
    assert theory.operator_norm_bound(1, 3, 2, 100, 4) == approx(20 / 39 + 32 / 39 + 480 / 39)
    assert theory.truncation_level(2, 3, 100) == approx((6 * 2 * 100 / (log(3) + t)) ** 0.25)
    assert theory.contamination_rate(2, 3, 100, 5, 7) == approx(
        4 * ((3 + t) * 5 / 100 + (3 + t) ** 2 * 49 / 100**2)
    )
    assert theory.heavy_tailed_rate(2, 3, 100, 5) == approx(
        4 * (3 * (log(3) + t) * 5 / 100 + 9 * t**3 / 100)
    )


def test_the_bound_refuses_lambdas_outside_its_range():
    with pytest.raises(ValueError, match=r"lambda1 ≤ 2\.5"):
        theory.operator_norm_bound(3, 3, 2, 100, 4)


@pytest.mark.parametrize("shape", [(30, 4), (10, 25)])
def test_lambda1_max_is_where_the_rank_reaches_zero(rng, shape):
    samples = rng.standard_t(3, size=shape)
    edge = theory.lambda1_max(samples, 0.5)
    assert estimate_covariance(samples, lambda1=0.999 * edge, lambda2=0.5, refit=False).rank == 1
    with pytest.warns(CovrobustWarning, match="rank 0"):
        assert estimate_covariance(samples, lambda1=edge, lambda2=0.5, refit=False).rank == 0


@pytest.mark.parametrize("model", ["contamination", "heavy-tailed"])
def test_defaults_follow_the_rules_from_a_pilot_near_the_truth(rng, model):
    result = estimate_covariance(rng.normal(size=(2000, 4)) * [3, 1, 1, 1], model=model)
    pilot = result.diagnostics
    assert (pilot.pilot_norm, pilot.pilot_effective_rank) == approx((9, 12 / 9), rel=0.1)
    rule = getattr(theory, f"{model.replace('-', '_')}_lambdas")
    expected = rule(pilot.pilot_norm, pilot.pilot_effective_rank, pilot.n_samples)
    assert (result.lambda1, result.lambda2) == approx(expected)
