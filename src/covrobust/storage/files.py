"""Saving a result atomically and without loss, and loading it whole or not at all."""

import contextlib
import errno
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import xarray as xr

from ..results.schema import VERSION_ATTRIBUTE, Record, check_version
from ..running.folders import temporary_folder
from . import netcdf, zarr_store
from .checksums import check_checksums, with_checksums
from .consistency import check_consistency
from .plain import from_plain, own_variables, to_plain, undo_resaving

_T = TypeVar("_T")
# A folder is replaced in two steps, which no other thread may come between.
_ONE_AT_A_TIME = threading.Lock()
# What the libraries and the decoding raise on bytes or attributes that make no sense.
_UNREADABLE = (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError)


def save_dataset(
    dataset: xr.Dataset, path: str | os.PathLike[str], build: Callable[[xr.Dataset], object]
) -> None:
    """`dataset` holds a record, and perhaps more. `build` must be able to read the new copy."""
    target = Path(path).expanduser().resolve()
    backend: ModuleType = zarr_store if Path(path).suffix.lower() == ".zarr" else netcdf
    backend.require_library()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target.name}: there is no folder {target.parent}.")
    plain = with_checksums(to_plain(dataset))
    with _ONE_AT_A_TIME, contextlib.ExitStack() as stack:
        with _explaining_failure(target, plain.nbytes):
            scratch = stack.enter_context(temporary_folder(target.parent, ".covrobust-", _put_back))
        _check_replaceable(target, backend)
        new, old = scratch / "new", scratch / "old"
        with _explaining_failure(target, plain.nbytes):
            old.mkdir()
            backend.write(plain, new)
        _check_written(new, target, backend, build)
        if target.exists():
            _copy_access(target, new)
            if new.is_dir():
                target.rename(old / target.name)
        new.replace(target)


def _put_back(scratch: Path) -> None:
    """Restore the old copy, if a save had moved it aside and the new one never took its place."""
    if (scratch / "new").exists():
        for old in scratch.glob("old/*"):
            if not (target := scratch.parents[1] / old.name).exists():
                old.rename(target)


@contextlib.contextmanager
def _explaining_failure(target: Path, size: int) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # NetCDF says "HDF error", whatever the cause
        number = getattr(error, "errno", None) or errno.EIO
        if number in (errno.EACCES, errno.EPERM, errno.EROFS):
            advice = "Its folder cannot be written. Make it writable"
        else:
            advice = (
                "The disk may be full, or a quota or a limit on file size reached. The values take "
                f"{size / 1e6:,.2f} MB, beside any old copy. Make room"
            )
        cause = getattr(error, "strerror", None) or error
        raise OSError(
            number, f"{target} was not saved ({cause}). {advice}, or choose another path."
        ) from error


def load_dataset(path: str | os.PathLike[str], build: Callable[[xr.Dataset], _T]) -> _T:
    source = Path(path).expanduser()
    with _ONE_AT_A_TIME:
        if not source.exists():
            raise FileNotFoundError(f"There is no saved estimate at {source}.")
        backend: ModuleType = zarr_store if source.is_dir() else netcdf
        backend.require_library()
        try:
            attrs = backend.read_attributes(source)
        except PermissionError:
            raise
        except _UNREADABLE as error:
            raise ValueError(
                f"{source} is not a readable NetCDF file or Zarr store. It is damaged, or of "
                f"another kind: {error}"
            ) from error
        if VERSION_ATTRIBUTE not in attrs:
            raise ValueError(
                f"{source} was not saved by covrobust, or has lost its attributes since. Open it "
                "with xarray instead."
            )
        check_version(attrs[VERSION_ATTRIBUTE], str(source))
        try:
            return build(_checked(backend.read(source)))
        except PermissionError:
            raise
        except _UNREADABLE as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{source} is damaged or was edited: {cause}. Restore it from a copy, or save the "
                "estimate again."
            ) from error


def _checked(plain: xr.Dataset) -> xr.Dataset:
    plain = undo_resaving(plain)
    check_checksums(plain)
    dataset = from_plain(plain)
    if plain.attrs[VERSION_ATTRIBUTE] == 1:
        check_consistency(Record.from_dataset(dataset))
    return dataset


def _check_written(
    new: Path, target: Path, backend: ModuleType, build: Callable[[xr.Dataset], object]
) -> None:
    try:
        build(_checked(backend.read(new)))
    except _UNREADABLE as error:
        raise ValueError(
            f"{target} was not saved, because the new copy does not read back the same: {error}. "
            "Rename or relabel that coordinate, or pickle the result."
        ) from error


def _check_replaceable(target: Path, backend: ModuleType) -> None:
    """Refuse a folder that is no saved estimate, and an estimate that has had data added."""
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    present: ModuleType = zarr_store if target.is_dir() else netcdf
    try:
        own = own_variables(present.read_attributes(target))
        added = present.additions(target, own)
    except (*_UNREADABLE, ImportError):
        added = None
    if target.is_dir() and (added is None or backend is not zarr_store):
        raise FileExistsError(
            f"{target} is a folder that holds something other than a saved estimate, so it is not "
            "replaced. Choose another path."
        )
    if added:
        raise FileExistsError(
            f"{target} holds something other than a saved estimate, which saving would delete: "
            f"{', '.join(added[:5])}. Choose another path, or move that out first."
        )
    if target.is_dir() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only. Make it writable, or choose another path.")


def _copy_access(old: Path, new: Path) -> None:
    """Give `new` the owner and permissions of `old`; in a store, those of its files and folders."""
    if old.is_dir() != new.is_dir():
        return
    any_file = next((entry for entry in old.glob("*") if entry.is_file()), None)
    for entry in (*new.rglob("*"), new):
        twin = old / entry.relative_to(new)
        model = twin if twin.exists() else old if entry.is_dir() else any_file
        if model is None:
            continue
        status = model.stat()
        if hasattr(os, "chown"):
            # Anyone may pick one of their own groups, but only root may pick the owner.
            for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
                with contextlib.suppress(OSError):
                    os.chown(entry, owner, group)
        with contextlib.suppress(OSError):  # some mounted file systems have no permissions
            shutil.copymode(model, entry)
