"""A plain Dataset as a NetCDF-4 file.

The C libraries are not thread-safe, and xarray locks only around an array's values, not around
names and attributes. So each function here holds xarray's lock from opening to closing, which also
keeps it apart from the arrays that the user's threads and dask are reading.
"""

import contextlib
import mmap
import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from .._support import require
from .plain import AS_STORED


def require_library() -> Any:
    with NETCDF4_PYTHON_LOCK, contextlib.ExitStack() as first_import:
        if "netCDF4" not in sys.modules:
            first_import.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        return require("netCDF4", "netcdf", "A NetCDF file")


def write(plain: xr.Dataset, path: Path) -> None:
    # The C library takes a backslash for a separator, and netCDF4 wants names in valid UTF-8.
    if not re.search("[\\\\\ud800-\udfff]", path.as_posix()):
        return _write(plain, path)
    with tempfile.TemporaryDirectory() as folder:
        _write(plain, Path(folder, "new"))
        shutil.copyfile(Path(folder, "new"), path)


def _write(plain: xr.Dataset, path: Path) -> None:
    library = require_library()
    try:
        with NETCDF4_PYTHON_LOCK, library.Dataset(path, "w", format="NETCDF4") as file:
            plain.dump_to_store(NetCDF4DataStore(file, mode="w", lock=False))
    except PermissionError as error:  # as NetCDF calls any failure to start a file
        raise RuntimeError("NetCDF could not start the file") from error
    except RuntimeError:
        with contextlib.suppress(OSError):  # HDF5 keeps it open, so removing it would free no room
            os.truncate(path, 0)
        raise


def read(path: Path) -> xr.Dataset:
    with _opened(path) as file:
        plain = xr.open_dataset(NetCDF4DataStore(file, lock=False), **AS_STORED).load()
    plain.set_close(None)
    return plain


def read_attributes(path: Path) -> dict[str, Any]:
    with _opened(path) as file:
        return {name: file.getncattr(name) for name in file.ncattrs()}


def additions(path: Path, own: Collection[str]) -> list[str]:
    """The variables and groups that are not the estimate's own."""
    with _opened(path) as file:
        return sorted({*file.variables} - {*own} | {*file.groups})


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    library = require_library()
    # Opened by name, a file that the user also has open shares its handle, and closing one crashes
    # the next use of the other.
    with path.open("rb") as raw:
        try:
            content: Any = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:  # some mounted file systems cannot map
            content = raw.read()
    with NETCDF4_PYTHON_LOCK, library.Dataset("estimate", memory=content) as file:
        yield file
