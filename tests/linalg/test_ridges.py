import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covrobust.linalg.ridges import ridge_coefficients, squared_errors


@pytest.mark.parametrize("compiled", [False, True])
@settings(max_examples=25)
@given(st.integers(1, 70), st.integers(1, 20), st.integers(1, 12), st.integers(0, 2**16))
def test_each_is_the_least_squares_fit_of_the_other_folds(compiled, count, size, length, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-8, 8, (count, 1 + size))
    folds = rng.normal(size=(3, count, length, 1 + size))
    grams, ridges = (
        (folds * units[:, None]).mT @ (folds * units[:, None]),
        rng.uniform(0.1, 2, size),
    )
    total, penalties = grams.sum(axis=0), ridges * units[:, 1:] ** 2
    found = np.vstack([ridge_coefficients(total, penalties, x, compiled) for x in (grams, None)])
    errors = squared_errors(grams, found[:3]) / units[:, 0] ** 2
    found *= units[:, 1:] / units[:, :1]
    for t in {0, count // 2, count - 1}:
        for k in range(4):
            rows = np.vstack(folds[np.arange(3) != k, t])
            rows = np.vstack([rows, np.pad(np.diag(ridges**0.5), ((0, 0), (1, 0)))])
            expected = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
            np.testing.assert_allclose(found[k, t], expected, atol=1e-9)
            if k < 3:
                misses = folds[k, t, :, 0] - folds[k, t, :, 1:] @ expected
                np.testing.assert_allclose(errors[k, t], misses @ misses, atol=1e-8)
