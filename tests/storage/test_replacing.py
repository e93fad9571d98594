import stat
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
import zarr
from release_members import unpack

from covrobust import estimate_covariance, load


def test_a_failed_write_leaves_the_old_copy(field, path, monkeypatch):
    old, new = estimate_covariance(field), estimate_covariance(field * 2)
    new.save(path)
    old.save(path)

    def fail(self, target, **options):
        if isinstance(target, Path):
            target.write_text("partial")
        raise OSError("disk full")

    for method in ("dump_to_store", "to_zarr"):
        monkeypatch.setattr(xr.Dataset, method, fail)
    with pytest.raises(OSError, match="disk full"):
        new.save(path)
    assert load(path).lambda1 == old.lambda1
    assert list(path.parent.iterdir()) == [path]


def test_a_foreign_folder_is_not_replaced(field, tmp_path):
    field.to_dataset().to_zarr(tmp_path / "data.zarr", zarr_format=2)
    with pytest.raises(FileExistsError, match="other than a saved estimate"):
        estimate_covariance(field).save(tmp_path / "data.zarr")


def contents(path):
    return {entry: entry.read_bytes() for entry in (path, *path.rglob("*")) if entry.is_file()}


ADDITIONS = {
    "notes": lambda path: zarr.open_group(path).create_array("notes", shape=2, dtype=int),
    "extra": lambda path: zarr.open_group(path).create_group("extra"),
    "run": lambda path: xr.Dataset({"a": 1}).to_zarr(path, group="run", mode="a", zarr_format=2),
    "README": lambda path: (path / "README").write_text("mine"),
    "rank/why.txt": lambda path: (path / "rank" / "why.txt").write_text("mine"),
}


@pytest.mark.parametrize("name", ADDITIONS)
@pytest.mark.parametrize("version", [1, 2])
def test_what_was_added_to_a_store_is_not_deleted(field, tmp_path, name, version):
    path, result = unpack("single", tmp_path).with_suffix(".zarr"), estimate_covariance(field)
    if version == 2:
        result.save(path)
    rank = load(path).rank
    ADDITIONS[name](path)
    before = contents(path)
    with pytest.raises(FileExistsError, match=f"would delete: {name}"):
        result.save(path)
    assert contents(path) == before
    assert load(path).rank == rank


@pytest.mark.parametrize(
    "add", [lambda file: file.createGroup("mine"), lambda file: file.createVariable("mine", "f8")]
)
def test_what_was_added_to_a_file_is_not_deleted(field, tmp_path, add):
    path, result = tmp_path / "result.nc", estimate_covariance(field)
    result.save(path)
    with netCDF4.Dataset(path, "a") as file:
        add(file)
    with pytest.raises(FileExistsError, match="would delete: mine"):
        result.save(path)


def test_a_plain_file_or_a_damaged_store_is_replaced(field, path):
    result = estimate_covariance(field)
    path.write_text("")
    result.save(path)
    if path.is_dir():
        (path / "rank" / "0").unlink()
        result.save(path)
    assert load(path).rank == result.rank


@pytest.mark.parametrize(("files", "folders"), [(0o600, 0o700), (0o664, 0o2775)])
def test_permissions_are_kept(field, path, files, folders):
    estimate_covariance(field.drop_vars("lon")).save(path)
    for entry in (path, *path.rglob("*")):
        entry.chmod(folders if entry.is_dir() else files)
    estimate_covariance(field).save(path)
    for entry in (path, *path.rglob("*")):
        assert stat.S_IMODE(entry.stat().st_mode) == (folders if entry.is_dir() else files), entry


@pytest.mark.parametrize("name", ["run::1", "run\\1", "run#mode=zarr", "r*", "run\udcff"])
def test_a_path_is_taken_as_it_is_written(field, path, name):
    (other := path.parent / "run").mkdir()
    (other / "notes.txt").write_text("mine")
    try:
        (folder := path.parent / name).mkdir()
    except OSError:
        pytest.skip("the file system refuses this name")
    result = estimate_covariance(field)
    for target in (folder / path.name, folder / f"{name}{path.suffix}") * 2:
        result.save(target)
        xr.testing.assert_identical(load(target).covariance, result.covariance)
    assert contents(other) == {other / "notes.txt": b"mine"}
    assert {*path.parent.iterdir()} == {other, folder}
