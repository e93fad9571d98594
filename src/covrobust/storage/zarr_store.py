"""A plain Dataset as a Zarr store. Zarr leaves out a chunk of zeros, and reads a lost one so."""

import json
import re
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import xarray as xr

from .._support import require
from ..results.schema import VERSION_ATTRIBUTE
from .plain import AS_STORED, own_variables

# Zarr's own files, and the one that macOS leaves in any folder that it has shown.
_METADATA = {".zgroup", ".zattrs", ".zarray", ".zmetadata", ".DS_Store"}
_CHUNK_NAME = re.compile(r"\d+(\.\d+)*")
# Where a Blosc header gives the length of the whole compressed chunk.
_BLOSC_LENGTH = slice(12, 16)


def require_library() -> Any:
    return require("zarr", "zarr", "A Zarr store")


def _store(path: Path, read_only: bool = True) -> Any:
    """Given a bare path with "::" in it, Zarr would open a chain of URLs, and so another folder."""
    return require_library().storage.LocalStore(path, read_only=read_only)


def write(plain: xr.Dataset, path: Path) -> None:
    # Format 3 has no settled form for strings or consolidated metadata.
    plain.to_zarr(_store(path, read_only=False), mode="w-", zarr_format=2, consolidated=True)


def read_attributes(path: Path) -> dict[str, Any]:
    return dict(require_library().open_group(_store(path), mode="r", use_consolidated=False).attrs)


def read(path: Path) -> xr.Dataset:
    if not (path / ".zgroup").exists():  # saved again in format 3, which has other files
        return _read(path, consolidated=False)
    names = own_variables(read_attributes(path))
    folders = {name: _folder(path, name) for name in names}
    arrays = {
        name: json.loads((folder / ".zarray").read_bytes())
        for name, folder in folders.items()
        if folder.exists()
    }
    for name, metadata in arrays.items():
        _check_lengths(name, folders[name], metadata)
    if any("\\" in name or _is_zarr_3_0_text(metadata) for name, metadata in arrays.items()):
        plain = _read_mended(path, folders, arrays)
    else:
        plain = _read(path, consolidated=(path / ".zmetadata").exists())
    if plain.attrs[VERSION_ATTRIBUTE] == 1:
        for name in arrays.keys() & plain.indexes.keys():
            _check_index(name, folders[name], arrays[name])
    return plain


def additions(path: Path, own: Collection[str]) -> list[str]:
    """The arrays, groups and files that are not the estimate's own."""
    arrays = {_folder(path, name) for name in own}
    folders = {up for array in arrays for up in (array, *array.parents) if up.is_relative_to(path)}

    def is_own(entry: Path) -> bool:
        if entry.is_dir():
            return entry in folders
        is_chunk = entry.parent in arrays and _CHUNK_NAME.fullmatch(entry.name)
        return entry.name in _METADATA or bool(is_chunk)

    entries = (entry for folder in folders for entry in folder.glob("*"))
    return sorted(entry.relative_to(path).as_posix() for entry in entries if not is_own(entry))


def _folder(store: Path, name: str) -> Path:
    return store / name.replace("\\", "/")  # as Zarr does


def _read(path: Path, consolidated: bool) -> xr.Dataset:
    store = _store(path)
    with xr.open_dataset(store, engine="zarr", consolidated=consolidated, **AS_STORED) as plain:
        return plain.load()


def _check_lengths(name: str, folder: Path, metadata: dict[str, Any]) -> None:
    """Blosc trusts its header, and would read past the end of a truncated chunk."""
    if (metadata["compressor"] or {}).get("id") != "blosc":
        return
    for chunk in folder.iterdir():
        if chunk.is_file() and _CHUNK_NAME.fullmatch(chunk.name):
            with chunk.open("rb") as file:
                length = int.from_bytes(file.read(_BLOSC_LENGTH.stop)[_BLOSC_LENGTH], "little")
            if not 0 < length == chunk.stat().st_size:
                raise ValueError(f"the chunk {name}/{chunk.name} is truncated or overwritten")


def _check_index(name: str, folder: Path, metadata: dict[str, Any]) -> None:
    """An absent chunk would mean that several labels in a row are zero or blank."""
    (length,), (step,) = metadata["shape"], metadata["chunks"]
    for k, start in enumerate(range(0, length, step)):
        if min(step, length - start) > 1 and not (folder / str(k)).exists():
            raise ValueError(f"the chunk {name}/{k} is missing")


def _is_zarr_3_0_text(metadata: dict[str, Any]) -> bool:
    """Zarr 3.0 labelled text of varying length as fixed, which later versions refuse to read."""
    return {"id": "vlen-utf8"} in (metadata["filters"] or ()) and metadata["dtype"] != "|O"


def _read_mended(path: Path, folders: dict[str, Path], arrays: dict[str, Any]) -> xr.Dataset:
    """Read a version 1 store that Zarr cannot, from a copy with readable names and types."""
    with tempfile.TemporaryDirectory() as scratch:
        copy, names = Path(scratch), {}
        for file in (".zgroup", ".zattrs"):
            shutil.copyfile(path / file, copy / file)
        for k, (name, metadata) in enumerate(arrays.items()):
            folder = copy / f"array {k}"
            folder.mkdir()
            for entry in folders[name].iterdir():
                if entry.is_file():
                    shutil.copyfile(entry, folder / entry.name)
            if _is_zarr_3_0_text(metadata):
                (folder / ".zarray").write_text(json.dumps(metadata | {"dtype": "|O"}))
            names[folder.name] = name
        mended = _read(copy, consolidated=False)
    return xr.Dataset({names[str(k)]: v for k, v in mended.variables.items()}, attrs=mended.attrs)
