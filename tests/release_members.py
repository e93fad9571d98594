"""Everything that release 0.1.0 lets a program read from a result, as JSON data."""

import json
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

FOLDER = Path(__file__).parent / "data" / "release_0_1"
MEMBERS = (
    "covariance", "low_rank", "correlation", "precision", "eigenvalues", "components",
    "residual_variance", "location", "outlier_score", "is_outlier", "lambda1", "lambda2", "rank",
)  # fmt: skip
DIAGNOSTICS = (
    "model", "solver", "converged", "n_iter", "residual", "objective", "history", "subsampled",
    "pilot_norm", "pilot_effective_rank", "n_samples", "n_set_aside", "n_dropped_samples",
    "n_features", "n_masked_features", "n_constant_features", "n_imputed", "cv_path",
    "pair_corrections", "skipped_variables", "warnings",
)  # fmt: skip


def read_members(result):
    """Each member's value, and each method's answer for one fixed input."""
    batch = getattr(result.rank, "dims", ())
    first = result.isel(dict.fromkeys(batch, 0)) if batch else result
    centre = first.location.reset_coords(drop=True).fillna(0.0)
    steps = np.arange(3 * centre.size).reshape(3, *centre.shape)
    whole = xr.DataArray(np.cos(steps), dims=("probe", *centre.dims)) + centre
    gappy = whole.where(steps % 4 != 2)
    point = {dim: centre[dim].values[-1:].item() for dim in centre.dims}

    found = {name: getattr(result, name) for name in MEMBERS}
    found |= {f"diagnostics.{name}": getattr(result.diagnostics, name) for name in DIAGNOSTICS}
    found |= {f"to_dataset.{name}": array for name, array in result.to_dataset().items()}
    found |= {
        "transform": result.transform(whole),
        "transform with gaps": result.transform(gappy),
        "mahalanobis": result.mahalanobis(whole),
        "mahalanobis with gaps": result.mahalanobis(gappy),
        "solve": result.solve(whole),
        "covariance_with": result.covariance_with(point),
    }
    if batch:
        found["isel"] = result.isel({batch[-1]: -1}).covariance
        found["sel"] = result.sel({batch[0]: result.rank[batch[0]].values[:1]}).precision
    return {name: as_data(value) for name, value in found.items()}


def as_data(value):
    if not isinstance(value, xr.DataArray):
        return {"type": type(value).__name__, "values": np.asarray(value).tolist()}
    return {
        "name": value.name,
        "dims": list(value.dims),
        "attrs": dict(value.attrs),
        "coords": {name: _as_text(labels.values) for name, labels in value.coords.items()},
        "values": value.values.tolist(),
    }


def _as_text(labels):
    if labels.dtype.kind == "M":
        labels = labels.astype("M8[s]")
    return "|".join(map(str, labels.flat))


def unpack(name, folder):
    """Copy a result's NetCDF file and Zarr store into `folder`. Their path, without a suffix."""
    shutil.unpack_archive(FOLDER / f"{name}.zip", folder)
    return folder / "result"


def recorded(name):
    """What `read_members` gave under release 0.1.0."""
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def assert_as_recorded(found, expected, tolerance):
    """Later releases may add members, so only the recorded ones are compared."""
    for name, then in expected.items():
        now = found[name]
        assert now | {"values": None} == then | {"values": None}, name
        ours, theirs = np.asarray(now["values"]), np.asarray(then["values"])
        assert (ours.shape, ours.dtype.kind) == (theirs.shape, theirs.dtype.kind), name
        if theirs.dtype.kind == "f":
            size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0)
            np.testing.assert_allclose(ours, theirs, 0, tolerance * size, err_msg=name)
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=name)
