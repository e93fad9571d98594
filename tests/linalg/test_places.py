import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from covrobust.linalg.places import ABSENT, coarse_to_fine, nearest_earlier, on_lattice


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T * 1.0


@given(
    st.integers(1, 200), st.integers(1, 3), st.integers(1, 20), st.booleans(), st.integers(0, 99)
)
def test_the_nearest_earlier_points_are_those_of_a_full_search(size, axes, count, tied, seed):
    points = np.random.default_rng(seed).random((size, axes))
    points = np.round(3 * points) if tied else points
    apart = cdist(points, points)
    for k, near in enumerate(nearest_earlier(points, count)):
        own = near[near != ABSENT]
        assert (own < k).all() and len(set(own)) == min(k, count)
        np.testing.assert_allclose(apart[k, own], np.sort(apart[k, :k])[:count])


@pytest.mark.parametrize("points", [grid(30), np.random.default_rng(0).random((900, 2)) * 29])
def test_every_start_of_the_order_covers_the_region(points):
    ordered = points[np.argsort(coarse_to_fine(on_lattice(points)))]
    for count in (10, 40, 160):
        spacing = 29 / np.sqrt(count)
        assert cdist(ordered, ordered[:count]).min(axis=1).max() < 2 * spacing


def test_the_order_depends_on_neither_the_listing_nor_the_unit(rng):
    points, shuffle = np.vstack([grid(17), [[3.0, 4.0]]]), rng.permutation(290)
    ranks = coarse_to_fine(on_lattice(points))
    np.testing.assert_array_equal(
        coarse_to_fine(on_lattice(points[shuffle] * 8 + 5)), ranks[shuffle]
    )
    assert ranks[-1] == ranks[3 * 17 + 4] and np.unique(ranks).size == 289
