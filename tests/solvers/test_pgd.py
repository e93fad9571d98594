import numpy as np
import oracle
import pytest

from covrobust import PGD, estimate_covariance

pytestmark = pytest.mark.filterwarnings("ignore:lambda1=.* leaves rank 0")

REGIMES = [
    "usual",
    "small tau",
    "no lambda1",
    "duplicates",
    "one feature",
    "two rows",
    "wide",
    "tiny",
]


def random_problem(regime, seed):
    rng = np.random.default_rng([REGIMES.index(regime), seed])
    n = {"two rows": 2, "tiny": 3}.get(regime, rng.integers(4, 16))
    d = {"one feature": 1, "wide": rng.integers(30, 60)}.get(regime, rng.integers(2, 9))
    samples = rng.normal(size=(n, d)) * rng.uniform(0.2, 3, size=d)
    samples[rng.random(n) < 0.15] *= 15
    if regime == "duplicates":
        samples[1 : 1 + n // 2] = samples[0]
    tau = 10 ** rng.uniform(*((-1.5, 0) if regime in ("small tau", "tiny") else (-0.5, 2)))
    lambda1 = 0.0 if regime in ("no lambda1", "tiny") else min(tau, 3) * rng.uniform(0.01, 0.5)
    return samples, lambda1, 2 * tau / np.sqrt(n * (n - 1))


def solve(samples, lambda1, lambda2, **options):
    return estimate_covariance(samples, lambda1=lambda1, lambda2=lambda2, refit=False, **options)


@pytest.mark.parametrize("regime", REGIMES)
def test_satisfies_the_dense_fixed_point_equation(regime):
    for seed in range(30):
        samples, lambda1, lambda2 = random_problem(regime, seed)
        estimate = solve(samples, lambda1, lambda2, solver="pgd").low_rank.values
        assert oracle.residual(samples, estimate, lambda1, lambda2) < 1e-7, seed


def test_an_indefinite_minimiser_is_kept_and_the_covariance_is_still_positive():
    results = [solve(*random_problem("tiny", seed)) for seed in range(30)]
    indefinite = [r for r in results if r.eigenvalues.min() < -1e-3 * r.eigenvalues.max()]
    assert indefinite
    assert all(np.linalg.eigvalsh(result.covariance)[0] > 0 for result in indefinite)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("seed", range(5))
def test_matches_cvxpy_at_any_scale(seed, unit):
    rng = np.random.default_rng(seed)
    n, d = [(8, 3), (5, 7), (10, 2), (7, 4), (9, 1)][seed]
    samples = rng.normal(size=(n, d)) * unit
    samples[0] *= 8
    lambdas = 0.2 * unit**2, [1.0, 2.0, 0.15, 0.5, 0.4][seed] * unit**2
    fast, reference = solve(samples, *lambdas), solve(samples, *lambdas, solver="cvxpy")
    assert oracle.distance(fast.low_rank, reference.low_rank) < 1e-4
    assert fast.diagnostics.objective == pytest.approx(reference.diagnostics.objective, 1e-7, 0)


def corrupt(samples, kind, size):
    rows, direction = samples.copy(), np.cos(np.arange(samples.shape[1]))
    if kind == "one row":
        rows[3] = size * direction
    elif kind == "two rows":
        rows[3], rows[8] = size * direction, size * direction[::-1] ** 2
    elif kind == "two equal rows":
        rows[[3, 8]] = size
    elif kind == "one column of two rows":
        rows[[3, 8], 2] = size
    elif kind == "nested":
        rows[[3, 8, 11], 2] = size * 1e8
        rows[[8, 11], 4] = size
    return rows


@pytest.mark.filterwarnings("ignore:.*fill value")
@pytest.mark.parametrize("shape", [(30, 6), (20, 50)])
@pytest.mark.parametrize("lambda2", [2.0, 0.05])
@pytest.mark.parametrize(
    "kind", ["one row", "two rows", "two equal rows", "one column of two rows", "nested"]
)
def test_huge_rows_reach_a_limit(rng, shape, lambda2, kind):
    samples = rng.normal(size=shape) * np.geomspace(3, 0.3, shape[1])
    base = solve(corrupt(samples, kind, 1e7), 0.1, lambda2)
    for size in (1e10, 1e20, 9.97e36):
        result = solve(corrupt(samples, kind, size), 0.1, lambda2)
        assert oracle.distance(result.low_rank, base.low_rank) < 1e-5
        assert oracle.distance(result.covariance, base.covariance) < 1e-5


def test_momentum_saves_steps_where_tau_is_small(rng):
    samples = rng.normal(size=(15, 4)) * [5, 3, 1, 1]
    fast = solve(samples, 0.01, 0.02)
    plain = solve(samples, 0.01, 0.02, solver=PGD(accelerate=False))
    assert fast.diagnostics.n_iter < plain.diagnostics.n_iter / 3
    assert oracle.distance(fast.low_rank, plain.low_rank) < 1e-5
