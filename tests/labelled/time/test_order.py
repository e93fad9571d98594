import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from covrobust import CovrobustWarning, estimate_covariance

PLAIN = {"lambda1": 0.0, "lambda2": 1e6, "refit": False, "halflife": 8}
MONTHS = pd.date_range("2018", periods=40, freq="ME")
WEIGHTS = 0.5 ** (np.arange(40)[::-1] / 8)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS.strftime("%Y%m%d").astype(int),
        MONTHS.strftime("%Y%m").astype(int).rename("month"),
        MONTHS.strftime("%Y%m%d%H%M").astype(float),
        pd.RangeIndex(1980, 2020, name="Year"),
        pd.to_timedelta(np.arange(40), "h"),
    ],
)
def test_numbers_that_are_times_give_the_order(rng, index):
    frame = pd.DataFrame(rng.normal(size=(40, 3)), index)
    for data in (frame, frame[::-1], frame.sample(frac=1, random_state=0)):
        found = estimate_covariance(data, **PLAIN).low_rank
        assert_allclose(found, np.cov(frame.T, aweights=WEIGHTS))


@pytest.mark.parametrize(
    "index",
    [
        np.arange(40)[::-1],
        np.arange(40) % 20,
        MONTHS.strftime("%d%m%Y").astype(int),
        300_000 - 7 * np.arange(40),
    ],
)
def test_other_numbers_that_do_not_ascend_leave_the_order_to_the_rows_and_say_so(rng, index):
    frame = pd.DataFrame(rng.normal(size=(40, 3)), index)
    with pytest.warns(CovrobustWarning, match=r"last row.*sort_index.*reset_index"):
        result = estimate_covariance(frame, **PLAIN)
    assert_allclose(result.low_rank, np.cov(frame.T, aweights=WEIGHTS))
    for quiet in (
        estimate_covariance(frame.reset_index(drop=True), **PLAIN),
        estimate_covariance(frame, **(PLAIN | {"halflife": None})),
    ):
        assert not quiet.diagnostics.warnings
