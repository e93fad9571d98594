import itertools

import numpy as np
import pytest

from covrobust.linalg.blocks import MemoryBlocks
from covrobust.linalg.cells import fingerprints, read_cells, with_cells


def cut(array, axis):
    blocks = MemoryBlocks(array, axis)
    blocks.lengths = [1, 4, array.shape[axis] - 5]
    return blocks


@pytest.mark.parametrize("axis", [0, 1])
def test_cells_are_read_and_replaced_as_by_indexing(rng, axis):
    array = rng.normal(size=(13, 11))
    given, expected = array.copy(), array.copy()
    rows, columns = np.unravel_index(rng.permutation(array.size)[:60], array.shape)
    expected[rows, columns] = values = rng.normal(size=60)
    blocks = cut(array, axis)
    np.testing.assert_array_equal(read_cells(blocks, rows, columns), array[rows, columns])
    np.testing.assert_array_equal(with_cells(blocks, rows, columns, values).load(), expected)
    np.testing.assert_array_equal(array, given)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_fingerprint_depends_on_the_rows_values_alone(rng, axis):
    array = rng.normal(size=(13, 11)).astype(np.float32)
    array[2, 3] = np.nan
    expected = [fingerprints(MemoryBlocks(row[None].astype(float)))[0] for row in array]
    np.testing.assert_array_equal(fingerprints(cut(array, axis)), expected)
    np.testing.assert_array_equal(fingerprints(cut(np.asfortranarray(array), axis)), expected)


def test_fingerprints_tell_apart_round_numbers_signs_orders_and_last_bits():
    values = [0.0, 1.0, -1.0, 2.0, np.nextafter(1, 2), np.nan]
    rows = np.array(list(itertools.product(values, repeat=6)))
    assert np.unique(fingerprints(MemoryBlocks(rows))).size == len(rows)
