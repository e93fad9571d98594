import tracemalloc

import numpy as np
import oracle
import pytest

from covrobust import SPGD, ConvergenceWarning, estimate_covariance, simulate
from covrobust.solvers import Problem


def gap_to_exact(data, solver="spgd", **options):
    exact, ours = (
        estimate_covariance(data, solver=s, refit=False, **options) for s in ("pgd", solver)
    )
    return oracle.distance(ours.low_rank, exact.low_rank)


@pytest.mark.parametrize("kind", ["constant", "spherical", "erasing", "orthogonal", "parallel"])
def test_is_within_two_percent_on_the_papers_experiments(kind):
    lambda1, lambda2 = (0.4, 0.4) if kind == "erasing" else (3, 1)
    data = simulate.paper_experiment(kind)["data"]
    assert gap_to_exact(data, lambda1=lambda1, lambda2=lambda2) < 0.02


@pytest.mark.parametrize(
    ("n", "d", "lambda2"), [(400, 20, None), (2500, 10, None), (900, 4, 1e-2), (700, 3, 1e-3)]
)
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_is_within_two_percent_on_factor_data(n, d, lambda2):
    data = simulate.scenario(n, d, fraction=0.08, outliers="noise", distance=8)["data"]
    assert gap_to_exact(data, lambda2=lambda2, lambda1=lambda2 and 10 * lambda2) < 0.02


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_the_seed_fixes_the_result_to_the_last_bit():
    data = simulate.scenario(2500, 12, fraction=0.08)["data"]

    def fit(seed):
        return estimate_covariance(data, solver="spgd", refit=False, seed=seed).low_rank.values

    # Keeping the results alive moves later arrays to other addresses.
    repeats = [fit(1) for _ in range(6)]
    assert len({matrix.tobytes() for matrix in repeats}) == 1
    assert fit(2).tobytes() != repeats[0].tobytes()


@pytest.mark.parametrize("batch", [1, 3])
def test_the_paper_schedule_is_algorithm_1(rng, batch):
    samples, steps, lambda1, lambda2 = rng.standard_t(3, size=(9, 5)), 40, 0.4, 0.7
    tau, draws = oracle.tau_of(9, lambda2), np.random.default_rng(5)
    first = draws.integers(9, size=steps * batch)
    second = (first + draws.integers(1, 9, size=first.size)) % 9
    expected = oracle.soft_threshold(oracle.target(samples, np.zeros((5, 5)), tau), lambda1 / 2)
    for k, pairs in enumerate(np.column_stack([first, second]).reshape(steps, batch, 2), 1):
        pull = np.mean(
            [oracle.target(samples[pair], expected, tau) - expected for pair in pairs], 0
        )
        expected = oracle.soft_threshold(expected + pull / k, lambda1 / (2 * k))
    solver = SPGD(schedule="paper", max_iter=steps, batch_size=batch)
    solution = solver.solve(Problem(samples, lambda1, lambda2, seed=5))
    found = (solution.eigenvectors * solution.eigenvalues) @ solution.eigenvectors.T
    assert oracle.distance(found, expected) < 1e-10


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_the_paper_schedule_takes_500_steps_and_admits_its_noise():
    data = simulate.paper_experiment(n=40, d=20)["data"]
    with pytest.warns(ConvergenceWarning):
        result = estimate_covariance(data, solver=SPGD(schedule="paper"), refit=False)
    assert result.diagnostics.n_iter == 500


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_auto_streams_many_samples_and_says_what_it_subsampled(rng):
    samples = rng.normal(size=(60_000, 4)) * [3, 2, 1, 1]
    samples[:1000] *= 30
    tracemalloc.start()
    result = estimate_covariance(samples, refit=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.diagnostics.solver == "spgd"
    assert {"pilot", "start", "residual"} <= set(result.diagnostics.subsampled)
    assert peak < 2e8  # an n × n matrix would take 2.9e10 bytes
