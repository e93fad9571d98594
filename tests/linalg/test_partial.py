import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from covrobust import estimate_covariance, simulate
from covrobust.linalg import partial


def with_spectrum(rng, values):
    basis = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    return (basis * values) @ basis.T


SPECTRA = {
    "few pass": np.r_[900, 50, -40, np.linspace(-0.2, 0.3, 197)],
    "many pass": np.linspace(0, 30, 200),
    "one barely passes": np.r_[900, 10.001, np.linspace(9, 9.999, 198)],
    "none passes": np.linspace(0, 9, 200),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_thresholding_is_exact_whether_or_not_a_part_will_do(rng, monkeypatch, name):
    monkeypatch.setattr(partial, "LARGE", 100)
    matrix = with_spectrum(rng, SPECTRA[name])
    found = partial.soft_threshold(matrix, 10.0)
    assert found.values.size == np.count_nonzero(np.abs(SPECTRA[name]) > 10)
    assert_allclose(found.dense(), oracle.soft_threshold(matrix, 10.0), atol=1e-10)
    assert partial.largest_eigenvalue(matrix) == pytest.approx(SPECTRA[name].max(), rel=1e-12)


@pytest.mark.parametrize("lambda2", [None, 12.0])
@pytest.mark.filterwarnings("ignore:.*may be real")
def test_the_short_cuts_for_large_wide_data_change_nothing(monkeypatch, lambda2):
    data = simulate.scenario(120, 600, fraction=0.05, distance=3, outliers="noise")["data"]
    monkeypatch.setattr(partial, "LARGE", 100)
    quick = estimate_covariance(data, lambda2=lambda2)
    monkeypatch.undo()
    plain = estimate_covariance(data, lambda2=lambda2)
    assert_allclose(quick.variance, plain.variance, rtol=1e-9)
    assert oracle.distance(quick.low_rank, plain.low_rank) < 1e-9
    assert_allclose(quick.outlier_score, plain.outlier_score, rtol=0.05)
