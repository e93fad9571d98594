import numpy as np
import oracle
import pytest

from covrobust import estimate_covariance, simulate


def test_a_flat_spectrum_is_shrunk_to_its_diagonal(rng):
    samples = rng.normal(size=(100, 200))
    result = estimate_covariance(samples, lambda1="cv")
    errors = [oracle.distance(c, np.eye(200)) for c in (result.covariance, np.cov(samples.T))]
    assert errors[0] < errors[1] / 4
    path = result.diagnostics.cv_path
    assert result.lambda1 == path.lambda1[path.argmin("cv_step")]


@pytest.mark.parametrize("shape", [(100, 200), (300, 30), (3000, 20)])
def test_factors_are_kept_despite_outliers(shape):
    sample = simulate.scenario(*shape, fraction=0.05)
    errors = [
        oracle.distance(
            estimate_covariance(sample["data"], lambda1=x).covariance, sample.covariance
        )
        for x in ("cv", None)
    ]
    assert errors[0] < 1.25 * errors[1]


@pytest.mark.filterwarnings("ignore:.*may be real")
def test_serial_correlation_does_not_leak_across_folds(rng):
    repeated = np.repeat(rng.normal(size=(25, 40)), 4, axis=0)
    in_order = estimate_covariance(repeated, lambda1="cv", refit=False)
    shuffled = estimate_covariance(rng.permutation(repeated), lambda1="cv", refit=False)
    assert in_order.lambda1 > 3 * shuffled.lambda1


def test_too_few_samples_are_refused(rng):
    with pytest.raises(ValueError, match="at least 10 samples"):
        estimate_covariance(rng.normal(size=(6, 3)), lambda1="cv")
