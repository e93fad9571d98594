import numpy as np
import oracle
import pytest

from covrobust import simulate


@pytest.mark.parametrize("distribution", ["gaussian", "student", "lognormal"])
def test_samples_have_the_stated_covariance(distribution):
    sample = simulate.scenario(400_000, 4, spectrum="decaying", distribution=distribution)
    assert oracle.distance(np.cov(sample["data"].T), sample.covariance) < 0.03
    assert np.linalg.eigvalsh(sample.covariance) == pytest.approx([1 / 4, 1 / 3, 1 / 2, 1])


@pytest.mark.parametrize("outliers", ["cluster", "noise"])
def test_outliers_lie_at_the_stated_distance(outliers):
    clean, dirty = (
        simulate.scenario(1000, 40, outliers=outliers, fraction=f, distance=5) for f in (0, 0.2)
    )
    lengths = ((dirty["data"] - clean["data"]) ** 2).sum("feature")
    assert ((lengths > 0) == dirty.is_outlier).all()
    assert lengths.sum() / 200 == pytest.approx(25 * np.trace(clean.covariance), rel=0.05)


def test_the_papers_outliers_are_as_described():
    clean = simulate.paper_experiment(n_outliers=0)["data"].values
    leading = np.linalg.svd(clean)[2][0]

    def shifts(kind, **options):
        sample = simulate.paper_experiment(kind, **options)
        return (sample["data"].values - clean)[sample.is_outlier], clean[sample.is_outlier]

    np.testing.assert_allclose(shifts("constant")[0], np.full((3, 200), 10.0))
    assert shifts("spherical")[0].std() == pytest.approx(10, rel=0.1)
    np.testing.assert_allclose(shifts("erasing")[0], -50 * shifts("erasing")[1])
    np.testing.assert_allclose(shifts("orthogonal")[0] @ leading, 0, atol=1e-10)
    parallel = shifts("parallel")[0]
    np.testing.assert_allclose(np.abs(parallel @ leading), np.linalg.norm(parallel, axis=1))
    assert simulate.paper_experiment(as_printed=True).covariance[5, 5] == 0.1
