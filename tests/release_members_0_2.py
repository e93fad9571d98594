"""What release 0.2.0 added to the things that a program can read from a result, as JSON data."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from release_members import DIAGNOSTICS, as_data, read_members

FOLDER = Path(__file__).parent / "data" / "release_0_2"
ALL_DIAGNOSTICS = (
    *DIAGNOSTICS, "residual_model", "n_effective", "n_outlier_cells", "n_folded_modes",
)  # fmt: skip
EOF_MEMBERS = (
    "patterns", "pcs", "variance", "variance_fraction", "north_error", "regression_maps",
    "correlation_maps",
)  # fmt: skip


def read_estimate(result, data, new):
    """`data` is what was fitted. `new` holds other samples, with only clear faults."""
    w = result.variance.notnull() / 4
    features = result.to_dataset().weights.dims[len(getattr(result.rank, "dims", ())) :]
    point = {dim: w[dim].values[-1:].item() for dim in features}
    found = {
        "variance": result.variance,
        "std": result.std,
        "outlier_cells": result.outlier_cells,
        "variance_of": result.variance_of(w),
        "risk_contributions": result.risk_contributions(w),
        "correlation_with": result.correlation_with(point),
        "clean": result.clean(data),
        "clean of new samples": result.clean(new),
        "mahalanobis of the data": result.mahalanobis(data),
    }
    return read_members(result) | read_diagnostics(result.diagnostics) | as_entries(found)


def read_diagnostics(diagnostics):
    return as_entries(
        {f"diagnostics.{name}": getattr(diagnostics, name) for name in ALL_DIAGNOSTICS}
    )


def read_eofs(eofs, data, new):
    found = {name: getattr(eofs, name) for name in EOF_MEMBERS}
    found |= {
        "project": eofs.project(data),
        "project of new samples": eofs.project(new),
        "reconstruct": eofs.reconstruct(1),
        "align": eofs.align(-eofs.patterns).pcs,
        "to_dataset": eofs.to_dataset(),
        "estimate.covariance": eofs.estimate.covariance,
        "estimate.clean": eofs.estimate.clean(data),
    }
    if batch := eofs.variance.dims[:-1]:
        found["isel"] = eofs.isel({batch[0]: -1}).patterns
    return as_entries(found)


def read_estimator(fitted, data):
    found = {name: getattr(fitted, name) for name in ("covariance_", "location_")}
    found["estimate_.clean"] = fitted.estimate_.clean(data)
    if hasattr(fitted, "support_"):
        found |= {"support_": fitted.support_, "precision_": fitted.precision_}
        found |= {"mahalanobis": fitted.mahalanobis(data), "score": fitted.score(data)}
    return as_entries(found)


def as_entries(found):
    entries = {}
    for name, value in found.items():
        if isinstance(value, xr.Dataset):
            entries |= {f"{name}.{key}": as_data(array) for key, array in value.items()}
        else:
            entries[name] = as_data(np.asarray(value) if isinstance(value, pd.DataFrame) else value)
    return entries


def unpack(name, folder, source=FOLDER):
    """Copy a case's files into `folder`. Its pickled objects, and what was read from them then."""
    shutil.unpack_archive(source / f"{name}.zip", folder)
    objects = pickle.loads((folder / "objects.pickle").read_bytes())
    return objects, json.loads((folder / "recorded.json").read_text(encoding="utf-8"))
