import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covrobust.linalg import pair_sums, routes
from covrobust.linalg.pair_sums import PairSums
from covrobust.linalg.pair_terms import sum_terms
from covrobust.linalg.points import Points
from covrobust.linalg.spectral import Eigenpairs

SMALL, LARGE = 1, 10**9


def check_against_oracle(rows, iterate, tau):
    for cells in (SMALL, LARGE):
        with routes.working_on(cells):
            check_one_route(rows, iterate, tau)


def check_one_route(rows, iterate, tau):
    sums = PairSums(Points.of(rows), tau)
    expected = oracle.target(rows, iterate.dense(), tau)
    scale = max(np.abs(expected).max(), np.abs(iterate.values).max(initial=0.0), 1e-300)
    for evaluation in (sums.exact(iterate), sums.sampled(iterate, 10**6, np.random.default_rng(0))):
        assert evaluation.exact
        assert np.abs(evaluation.target - expected).max() <= 1e-10 * scale
        assert evaluation.loss == pytest.approx(
            oracle.loss(rows, iterate.dense(), tau), rel=1e-8, abs=1e-11 * scale**2
        )


@given(
    seed=st.integers(0, 2**32),
    n=st.integers(2, 14),
    d=st.integers(1, 8),
    log_tau=st.floats(-2, 2),
    spectrum=st.sampled_from(["positive", "indefinite", "repeated", "clustered", "graded"]),
    unit=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_matches_one_eigh_per_pair(seed, n, d, log_tau, spectrum, unit):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, d)) * rng.choice([1, 1, 1, 20], size=(n, 1))
    rows[2:3] = rows[0]
    rank = rng.integers(d + 1)
    values = {
        "positive": rng.exponential(size=rank),
        "indefinite": 3 * rng.normal(size=rank),
        "repeated": rng.choice([-2.0, 2.0], size=rank),
        "clustered": 2 + 1e-14 * np.arange(rank),
        "graded": 10.0 ** (1 - 4 * np.arange(rank)),
    }[spectrum]
    vectors = np.linalg.qr(rng.normal(size=(d, d)))[0][:, :rank]
    check_against_oracle(rows * unit, Eigenpairs(values * unit**2, vectors), 10**log_tau * unit**2)


@given(
    seed=st.integers(0, 2**32),
    count=st.sampled_from([1, 30, 9000]),
    d=st.integers(1, 8),
    longest=st.sampled_from([1, 4, 20]),
    unit=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_numpy_and_the_kernels_clip_the_top_root_alike(seed, count, d, longest, unit):
    rng = np.random.default_rng(seed)
    y = unit * rng.normal(size=(count, d)) * 10 ** rng.uniform(-1, longest, size=(count, 1))
    values = unit**2 * rng.choice([-0.49, 1e-9, 0.3, 0.999], size=rng.integers(d + 1))
    iterate = Eigenpairs(values, np.linalg.qr(rng.normal(size=(d, d)))[0][:, : values.size])
    counted, weights = (y**2).sum(axis=1) < 4 * unit**2, rng.random(count)
    found = []
    for cells in (SMALL, LARGE):
        with routes.working_on(cells):
            matrix, loss = sum_terms(y, counted, weights, iterate, unit**2)
        found.append(((matrix + matrix.T) / unit**2, loss / unit**4))
    np.testing.assert_allclose(found[0][0], found[1][0], atol=1e-12 * count)
    assert found[0][1] == pytest.approx(found[1][1], rel=1e-11, abs=1e-12)


@pytest.mark.parametrize("nudge", [0.0, 1e-15, 1e-12, 1e-8])
def test_a_root_that_lands_on_a_pole(nudge):
    """Small integers give pairs that are orthogonal to eigenvectors, and coinciding eigenvalues."""
    rng = np.random.default_rng(1)
    for _ in range(60):
        rows = 2.0 * rng.integers(-1, 2, size=(6, 4)) + nudge * rng.normal(size=(6, 4))
        values = rng.choice([-4.0, -2.0, 2.0, 4.0, 6.0], size=3)
        check_against_oracle(rows, Eigenpairs(values, np.eye(4)[:, :3]), rng.choice([0.5, 2.0]))


@pytest.mark.parametrize("cached_pairs", [0, 10**6])
def test_block_size_and_caching_do_not_matter(rng, monkeypatch, cached_pairs):
    monkeypatch.setattr(pair_sums, "_CELLS_PER_BLOCK", 50)
    monkeypatch.setattr(pair_sums, "_MOST_CACHED_PAIRS", cached_pairs)
    rows = rng.standard_t(3, size=(40, 3))
    sums = PairSums(Points.of(rows), 6.0)
    for size in (1.0, 2.0, 9.0, 3.0):
        iterate = Eigenpairs(np.array([size]), np.eye(3)[:, :1])
        expected = oracle.target(rows, iterate.dense(), 6.0)
        assert oracle.distance(sums.exact(iterate).target, expected) < 1e-12


def test_sampling_is_unbiased(rng):
    rows = rng.standard_t(3, size=(40, 3))
    sums, iterate = PairSums(Points.of(rows), 4.0), Eigenpairs(np.ones(1), np.eye(3)[:, :1])
    draws = [sums.sampled(iterate, 30, rng) for _ in range(2000)]
    assert not draws[0].exact
    expected = oracle.target(rows, iterate.dense(), 4.0)
    assert oracle.distance(np.mean([draw.target for draw in draws], axis=0), expected) < 0.02
