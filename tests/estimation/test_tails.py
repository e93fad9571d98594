import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covrobust.estimation.tails import end_of_tail


def step_by_step(scores, start):
    """Climb the sorted scores to a step that is large, also beside the twenty before it."""
    ordered = np.sort(scores[scores > 0])
    if ordered[0] > start:
        return start
    steps, last = np.diff(np.log(ordered)), ordered[-1]
    ranked = [step * (len(steps) - k) for k, step in enumerate(steps)]
    wide = [k for k, step in enumerate(steps) if ordered[k + 1] > start and step > np.log(1.5)]
    traces = np.mean(scores[scores <= start] < start / 1000) > 0.25
    for k in wide:
        usual, rest = np.mean(ranked[max(k - 20, 0) : k] or 0), steps[k + 1 :]
        runs_on = len(rest) > len(scores) / 10 and np.median(rest) * len(rest) > np.log(30)
        if ranked[k] > (5 + np.log(len(wide))) * usual and not (runs_on and traces):
            last = ordered[k]
            break
    return start if last <= start else 1.5 * last


@given(st.integers(1, 300), st.integers(0, 10), st.sampled_from([0.5, 3.0, 20.0]), st.integers(0))
def test_the_end_is_that_of_a_climb_step_by_step(n, errors, start, seed):
    rng = np.random.default_rng(seed)
    scores = np.r_[rng.pareto(1.5, n), np.zeros(3), 10 ** rng.uniform(1, 5, errors)]
    assert end_of_tail(rng.permutation(scores), start) == pytest.approx(step_by_step(scores, start))


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_pareto_tail_is_kept_whole_and_errors_beyond_it_are_not(power, unit):
    tail = unit * np.linspace(0.001, 1, 1000) ** (-1 / power)
    errors = tail.max() * np.linspace(50, 60, 8)
    assert tail.max() <= end_of_tail(tail, 2 * unit)
    assert tail.max() <= end_of_tail(np.r_[tail, errors], 2 * unit) < errors.min()
