"""Damage is reported, and what xarray changes in saving a file again is not damage."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import release_members_0_2
import xarray as xr
from numpy.testing import assert_array_equal
from release_members import unpack

from covrobust import estimate_covariance, load, rolling_covariance

DAMAGE = {
    "missing": lambda chunk: chunk.unlink(),
    "truncated": lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-4]),
    "empty": lambda chunk: chunk.write_bytes(b""),
}


def silently_changed(store, damage):
    """The arrays in which this damage to a chunk goes unreported, though it changes the result."""
    expected, names = load(store).to_dataset(), set()
    chunks = list(store.glob("*/[0-9]*"))
    assert len(chunks) > 20
    for chunk in chunks:
        whole = chunk.read_bytes()
        DAMAGE[damage](chunk)
        try:
            if not load(store).to_dataset().identical(expected):
                names.add(chunk.parent.name)
        except ValueError as error:
            assert "is damaged" in str(error)
        chunk.write_bytes(whole)
    return names


@pytest.mark.parametrize("damage", DAMAGE)
def test_every_damaged_chunk_of_a_new_store_is_reported(tmp_path, damage):
    store = unpack("batched", tmp_path).with_suffix(".zarr")
    load(store).save(store)
    assert silently_changed(store, damage) == set()


@pytest.mark.parametrize(
    ("name", "damage", "unnoticed"),
    [
        ("single", "missing", {"n_imputed"}),
        ("single", "truncated", set()),
        ("exact", "missing", {"n_iter", "warnings"}),
        ("rolling", "missing", set()),
        ("batched", "missing", {"warnings"}),
    ],
)
def test_damaged_chunks_of_a_version_1_store_are_reported(tmp_path, name, damage, unnoticed):
    """Zarr leaves out zeros and empty text, and nothing else in the store vouches for these."""
    assert silently_changed(unpack(name, tmp_path).with_suffix(".zarr"), damage) == unnoticed


def test_version_1_values_that_contradict_each_other_are_reported(tmp_path):
    path = unpack("single", tmp_path).with_suffix(".nc")
    with netCDF4.Dataset(path, "a") as file:
        file["rank"][...] = 0
    with pytest.raises(ValueError, match=r"damaged.*'rank' and 'eigenvalues' disagree"):
        load(path)


def test_a_lost_array_is_reported_even_if_it_is_optional(tmp_path):
    store = unpack("exact", tmp_path).with_suffix(".zarr")
    load(store).save(store)
    shutil.rmtree(store / "pair_corrections")
    with pytest.raises(ValueError, match=r"damaged.*'pair_corrections'"):
        load(store)


def test_one_changed_bit_or_a_lost_end_of_a_netcdf_file_is_reported(field, tmp_path):
    path, result = tmp_path / "result.nc", estimate_covariance(field)
    result.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(result.location.values[1].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"damaged.*'location' does not match"):
        load(path)
    with netCDF4.Dataset(path, "a") as file:
        file.delncattr("covrobust_checksums")
    assert load(path).location[1, 0] != result.location[1, 0]
    path.write_bytes(content[:-1000])
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def save_again(source, target, change):
    with xr.open_dataset(source, engine="zarr" if source.is_dir() else "netcdf4") as opened:
        dataset = change(opened.load())
    if target.suffix == ".zarr":
        dataset.to_zarr(target, zarr_format=2)
    else:
        dataset.to_netcdf(target)
    return load(target).to_dataset()


CHANGES = {
    "transposed": lambda dataset: dataset.transpose(*list(dataset.dims)[::-1]),
    "reversed": lambda dataset: dataset.transpose(),
    "encoded anew": lambda dataset: dataset.drop_encoding().assign_attrs(title="mine"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["single", "batched", "rolling", "exact"])
def test_saving_again_with_xarray_changes_nothing(tmp_path, path, name, change):
    old = unpack(name, tmp_path / "old").with_suffix(path.suffix)
    result = load(old)
    result.save(path)
    for source in (old, path):
        copy = save_again(source, source.with_stem("copy"), CHANGES[change])
        xr.testing.assert_identical(copy, result.to_dataset())


def test_a_store_can_be_turned_into_a_file_and_back(field, tmp_path):
    field = field.assign_coords(
        area=field.lat * field.lon, lead=("time", pd.to_timedelta(np.arange(48), "h"))
    )
    result, source = estimate_covariance(field), tmp_path / "a.zarr"
    result.save(source)
    for target in (tmp_path / "b.nc", tmp_path / "c.zarr"):
        copy = save_again(source, target, lambda dataset: dataset.drop_encoding().transpose())
        xr.testing.assert_identical(copy, result.to_dataset())
        source = target


@pytest.mark.parametrize("chosen", [1, [0, 2]])
def test_members_can_be_picked_from_a_file(field, path, chosen):
    result = rolling_covariance(field, "time", 24, 12)
    result.save(path)
    copy = save_again(path, path.with_stem("copy"), lambda dataset: dataset.isel(time=chosen))
    xr.testing.assert_identical(copy, result.isel(time=chosen).to_dataset())


@pytest.mark.parametrize("labelled", [True, False])
def test_members_can_be_reordered_in_a_file_and_are_still_checked(field, path, labelled):
    data = field * xr.DataArray([[2.0, 1, 3], [6, 5, 4]], dims=("source", "run"))
    data = data.assign_coords(source=["b", "a"], run=[3, 1, 2]) if labelled else data
    result, order = (
        estimate_covariance(data, batch_dims=("source", "run")),
        {"source": [1, 0], "run": [2, 0, 1]},
    )
    result.save(path)
    copy = save_again(path, path.with_stem("copy"), lambda dataset: dataset.isel(order))
    xr.testing.assert_identical(copy, result.isel(order).to_dataset())

    def mixed_up(dataset):
        return dataset.assign(location=dataset.location.variable.isel(order))

    with pytest.raises(ValueError, match=r"damaged.*'location' does not match"):
        save_again(path, path.with_stem("mixed"), mixed_up)


@pytest.mark.parametrize(("name", "dim"), [("members", "member"), ("returns", "Date")])
def test_sorted_members_of_a_version_2_file_can_be_reordered(tmp_path, name, dim):
    backwards = {dim: slice(None, None, -1)}
    result = release_members_0_2.unpack(name, tmp_path)[0]["result"]
    copy = save_again(tmp_path / "result.nc", tmp_path / "copy.nc", lambda d: d.isel(backwards))
    assert_array_equal(copy.location, result.isel(backwards).location)
