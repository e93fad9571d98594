"""Saving a result as NetCDF or Zarr, atomically, and reading it back."""

import json
import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._support import require
from ..labelled.schema import VERSION_ATTRIBUTE, Record, check_version
from .label_codec import decode, encode

_COORDINATES_ATTRIBUTE = "covrobust_coordinates"


def save_record(record: Record, path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser().resolve()
    as_zarr = Path(path).suffix.lower() == ".zarr"
    _require_backend(as_zarr)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target.name}: there is no folder {target.parent}.")
    if target.is_dir() and any(target.iterdir()) and not (as_zarr and _is_saved_estimate(target)):
        raise FileExistsError(
            f"{target} is a folder that holds something other than a saved estimate, so it is not "
            "replaced. Choose another path."
        )
    plain = _to_plain(record.to_dataset())
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    new, old = scratch / "new", scratch / "old"
    try:
        if as_zarr:
            # Format 3 has no settled form for strings or consolidated metadata.
            plain.to_zarr(new, mode="w", zarr_format=2, consolidated=True)
            if target.exists():
                target.rename(old)  # a folder cannot be replaced in one step
        else:
            plain.to_netcdf(new, engine="netcdf4")
        new.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def load_record(path: str | os.PathLike[str]) -> Record:
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no saved estimate at {source}.")
    _require_backend(source.is_dir())
    try:
        opened = _open(source)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{source} is not a readable NetCDF file or Zarr store: {error}"
        ) from error
    with opened as plain:
        version = plain.attrs.get(VERSION_ATTRIBUTE)
        if version is None:
            raise ValueError(f"{source} was not saved by covrobust. Open it with xarray instead.")
        check_version(version, str(source))
        try:
            return Record.from_dataset(_from_plain(plain.load()))
        except (KeyError, ValueError, TypeError) as error:
            raise ValueError(
                f"{source} is damaged or was edited ({error!r}). Save it again."
            ) from error


def _require_backend(as_zarr: bool) -> None:
    if as_zarr:
        require("zarr", "zarr", "A Zarr store")
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            require("netCDF4", "netcdf", "A NetCDF file")


def _open(source: Path) -> xr.Dataset:
    # Only the stored descriptions decide how values are read, never attributes that look like CF.
    return xr.open_dataset(
        source,
        engine="zarr" if source.is_dir() else "netcdf4",
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
    )


def _is_saved_estimate(folder: Path) -> bool:
    attributes = folder / ".zattrs"
    return attributes.is_file() and VERSION_ATTRIBUTE in attributes.read_text(errors="replace")


def _to_plain(dataset: xr.Dataset) -> xr.Dataset:
    for text in map(str, [*dataset.dims, *dataset.coords]):
        if not re.fullmatch(r"\w([^/]*[^/\s])?", text):
            raise ValueError(
                f"The name {text!r} cannot be saved: a dim or coordinate must start with a letter, "
                "digit or underscore, and hold no slash. Rename it, or pickle the result."
            )
    variables, descriptions = {}, {}
    for name, coordinate in dataset.coords.items():
        index = dataset.indexes.get(name)
        if isinstance(index, pd.MultiIndex):
            if name in dataset.dims:
                descriptions[name] = {"kind": "multiindex", "levels": list(index.names)}
                continue
            index = index.get_level_values(name)
        try:
            variables[name], descriptions[name] = encode(coordinate.variable, index)
            decode(variables[name], descriptions[name])
        except (TypeError, ValueError, KeyError) as error:
            raise TypeError(
                f"The coordinate {name!r} cannot be saved: {error}. Convert its labels to text or "
                "numbers before the fit, or pickle the result."
            ) from error
    attrs = dataset.attrs | {_COORDINATES_ATTRIBUTE: json.dumps(descriptions)}
    plain = xr.Dataset({name: dataset.variables[name] for name in dataset}, variables, attrs)
    # CF cannot list a name with a space as a coordinate. Its description restores it as one.
    return plain.reset_coords([n for n in variables if " " in str(n) and n not in plain.dims])


def _from_plain(plain: xr.Dataset) -> xr.Dataset:
    descriptions: dict[str, Any] = json.loads(plain.attrs[_COORDINATES_ATTRIBUTE])
    stacked = {name: d["levels"] for name, d in descriptions.items() if d["kind"] == "multiindex"}
    decoded = {
        name: decode(plain.variables[name], description)
        for name, description in descriptions.items()
        if name not in stacked
    }
    dataset = plain.drop_vars(decoded)
    for dim, levels in stacked.items():
        index = pd.MultiIndex.from_arrays([decoded[level][0] for level in levels], names=levels)
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    for name, (labels, attrs) in decoded.items():
        if name not in dataset.coords:
            dataset = dataset.assign_coords({name: (plain.variables[name].dims, labels)})
        dataset.variables[name].attrs = attrs
    return dataset
