import numpy as np
import pytest
from numpy.testing import assert_allclose

from covrobust.linalg.gram import Gram

SOME = np.array([5, 2, 2, 8])


@pytest.mark.parametrize(
    "index", [np.s_[:], np.s_[3:70, 3:], np.s_[2:4, 6:], SOME, np.ix_(SOME, SOME[:3])]
)
def test_it_reads_like_the_dense_matrix(rng, index):
    root, columns = rng.normal(size=(4, 9)), rng.normal(size=(9, 2))
    gram, dense = Gram(root), root.T @ root
    assert_allclose(gram[index], dense[index])
    assert_allclose(gram @ columns, dense @ columns)
    assert_allclose(gram.diagonal(), np.diag(dense))
