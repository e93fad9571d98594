import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from covrobust.estimation.prepare.samples import Samples


@given(st.integers(2, 80), st.sampled_from([3, 5]), st.integers(0, 99))
def test_folds_are_even_stretches_of_time_in_any_row_order(n, count, seed):
    times = np.random.default_rng(seed).permutation(n)
    folds = Samples(times).folds(count)
    for fold, stretch in enumerate(np.array_split(np.arange(n), count)):
        np.testing.assert_array_equal(np.sort(times[folds == fold]), stretch)


@given(st.integers(6, 40), st.booleans(), st.integers(0, 99))
def test_folds_keep_ties_together_and_leave_none_empty(dates, weighted, seed):
    rng = np.random.default_rng(seed)
    times = rng.permutation(np.repeat(np.arange(dates), rng.integers(1, 6, dates)))
    folds = Samples(times, rng.random(times.size) ** 8 if weighted else None).folds(5)
    assert all(np.ptp(folds[times == date]) == 0 for date in range(dates))
    in_time = folds[np.argsort(times)]
    assert in_time[0] == 0 < in_time[-1] < 5
    assert set(np.diff(in_time)) <= {0, 1}


def test_folds_have_equal_weight():
    samples = Samples(np.arange(1000), 0.995 ** np.arange(1000))
    masses = np.bincount(samples.folds(5), samples.shares)
    np.testing.assert_allclose(masses, 0.2, atol=samples.shares.max())


def test_too_few_dates_are_split_all_the_same():
    assert np.bincount(Samples(np.zeros(9)).folds(3)).tolist() == [3, 3, 3]


def test_a_subsample_draws_the_same_dates_in_any_row_order(rng):
    times, weights, order = np.arange(500), rng.random(500), rng.permutation(500)
    plain, shuffled = Samples(times, weights), Samples(times[order], weights[order])
    assert set(order[shuffled.subsample(3, 50)]) == set(plain.subsample(3, 50))
    drawn = [set(samples.weighted_subsample(3, 50)[1].times) for samples in (plain, shuffled)]
    assert drawn[0] == drawn[1]
    assert len(drawn[0]) == 50
