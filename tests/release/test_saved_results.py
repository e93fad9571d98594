"""What release 0.1.0 saved or pickled opens whole, and gives the numbers that it gave then."""

import pickle

import pytest
from release_members import FOLDER, assert_as_recorded, read_members, recorded, unpack

from covrobust import load

NAMES = ("single", "batched", "rolling", "exact")
# The same factors, multiplied out by another BLAS or in another order.
ROUNDING = 1e-10


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_saved_result_is_unchanged_and_can_be_saved_again(tmp_path, name, suffix):
    path = unpack(name, tmp_path).with_suffix(suffix)
    result = load(path)
    assert_as_recorded(read_members(result), recorded(name), ROUNDING)
    result.save(path)
    assert_as_recorded(read_members(load(path)), recorded(name), ROUNDING)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_result_is_unchanged(name):
    result = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert_as_recorded(read_members(result), recorded(name), ROUNDING)
    assert "rank" in repr(result).lower()
