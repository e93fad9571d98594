"""The one function of trust, on scores whose errors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covrobust.estimation.trust import LOG_SCORES, Tail, TrustCurve, count_scores

TAIL = Tail(top=0.04, shapes=(-0.05, 0.3), least_step=0.3, jumps=5.0)


def curve_of(scores):
    return TrustCurve.of(count_scores(scores, np.ones(scores.size)), TAIL)


def test_counts_keep_the_weight_and_the_mean_logarithm(rng):
    scores, weights = rng.lognormal(size=500), rng.random(500)
    counts = count_scores(scores, weights)
    assert counts.sum() == pytest.approx(weights.sum())
    assert counts @ LOG_SCORES == pytest.approx(weights @ np.log(scores))


@pytest.mark.parametrize("freedom", [4, 8, 1000])
def test_a_real_tail_keeps_its_trust(rng, freedom):
    scores = np.abs(rng.standard_t(freedom, 20_000))
    assert (curve_of(scores)(scores) < 0.5).sum() <= 2


@pytest.mark.parametrize("share", [0.001, 0.01, 0.15])
def test_errors_do_not_pass_for_a_tail_however_many_they_are(rng, share):
    scores, wrong = np.abs(rng.normal(size=20_000)), rng.random(20_000) < share
    scores[wrong] = rng.uniform(8, 14, wrong.sum())
    trust = curve_of(scores)(scores)
    assert trust[wrong].max() < 0.5
    assert np.mean(trust[~wrong] < 0.5) < 1e-3


@given(st.lists(st.sampled_from([0.0, 1e-9, 0.5, 1.0, 3.0, 1e30]), min_size=1, max_size=40))
def test_any_scores_give_a_falling_curve_with_a_half_at_its_cutoff(scores):
    curve = curve_of(np.array(scores))
    assert (curve.trust[0], curve.trust[-1]) == (1, 0) and (np.diff(curve.trust) <= 0).all()
    assert curve(np.array([curve.cutoff]))[0] == pytest.approx(0.5)
