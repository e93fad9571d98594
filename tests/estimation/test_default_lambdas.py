import numpy as np
import pytest

from covrobust import CovrobustWarning, estimate_covariance, simulate, theory


@pytest.mark.filterwarnings("ignore:.*may be real")
@pytest.mark.parametrize("kind", ["constant", "spherical", "erasing", "orthogonal"])
def test_they_do_about_as_well_as_the_papers_own_on_its_experiments(kind):
    lambda1, lambda2 = (0.4, 0.4) if kind == "erasing" else (3, 1)
    # With erasing outliers, the difference in one run has a spread of 60% of the mean error.
    runs = 100 if kind == "erasing" else 8
    samples = [simulate.paper_experiment(kind, seed=seed) for seed in range(runs)]

    def error(**lambdas):
        options = {"refit": False, "residual": "diagonal", **lambdas}
        fits = (estimate_covariance(s["data"], **options) for s in samples)
        return sum(np.linalg.norm(f.low_rank.values - samples[0].covariance.values) for f in fits)

    assert error() < 1.15 * error(lambda1=lambda1, lambda2=lambda2)


@pytest.mark.parametrize(
    ("options", "rule", "constants"),
    [
        ({}, theory.contamination_lambdas, {}),
        ({"refit": False}, theory.contamination_lambdas, {"c2": 0.75}),
        ({"model": "heavy-tailed"}, theory.heavy_tailed_lambdas, {}),
    ],
)
def test_they_follow_the_papers_forms(options, rule, constants):
    result = estimate_covariance(simulate.scenario(300, 10)["data"], **options)
    found = result.diagnostics
    expected = rule(found.pilot_norm, found.pilot_effective_rank, found.n_effective, **constants)
    assert (result.lambda1, result.lambda2) == pytest.approx(expected)


def test_what_they_take_from_independent_features_is_said_and_can_be_kept(rng):
    data = rng.normal(size=(100, 60))
    with pytest.warns(CovrobustWarning, match="of its variance.*larger lambda2"):
        capped = estimate_covariance(data, refit=False)
    kept = estimate_covariance(data, refit=False, lambda2=4 * capped.lambda2)
    np.testing.assert_allclose(kept.variance, data.var(axis=0, ddof=1), rtol=0.01)
