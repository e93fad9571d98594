import numpy as np
import pytest

from covrobust.estimation.residual.variances import _least_mixing


@pytest.mark.parametrize("count", [4, 10, 11, 60])
def test_the_mixing_is_a_ridge_regression_over_all_entries(rng, count):
    rows, misfits = rng.normal(size=(count, 4)), rng.normal(size=count)
    roots = 10.0 ** rng.uniform(-1, 3, count)
    design = np.vstack(
        [np.einsum("i,ij,ik->ijk", roots, rows, rows).reshape(count, 16), np.eye(16)]
    )
    expected = np.linalg.lstsq(design, np.append(roots * misfits, np.zeros(16)))[0]
    np.testing.assert_allclose(_least_mixing(rows, misfits, roots**2).ravel(), expected, atol=1e-7)
