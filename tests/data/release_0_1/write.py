"""Write this folder's files. They record release 0.1.0, so run it on commit fe7ab08 only:

PYTHONPATH=<checkout of fe7ab08>/src:tests python tests/data/release_0_1/write.py

Use the venv of `make test-lowest`: xarray and pandas read their older pickles, but not newer ones.
single_zarr_3_0.zip is single.zip from a run with zarr 3.0.8.
"""

import json
import pickle
import shutil
import tempfile
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from release_members import FOLDER, read_members

from covrobust import PGD, estimate_covariance, rolling_covariance

rng = np.random.default_rng(0)


def samples(n, d):
    """Two factors, noise and one bad sample."""
    values = rng.normal(size=(n, 2)) @ rng.normal(size=(2, d)) + 0.3 * rng.normal(size=(n, d))
    values[3] += 40 * rng.normal(size=d)
    return values


def single():
    """A weighted field with a land cell, a constant cell, a gap and an empty month."""
    values = 280 + samples(30, 6)
    values[:, 1] = 271.0
    values[:, 0] = values[9, 3] = values[20] = np.nan
    coords = {
        "time": xr.date_range("2001", periods=30, freq="MS", calendar="noleap"),
        "lat": ("lat", [0.0, 60.0], {"units": "degrees_north"}),
        "lon": [10.0, 20.0, 30.0],
    }
    field = xr.DataArray(values.reshape(30, 2, 3), coords, list(coords), attrs={"units": "K"})
    return estimate_covariance(field, weights="coslat", lambda1="cv")


def batched():
    """Members of unequal rank, one of them 0, so that the modes are padded."""
    members = [samples(20, 4) * scale for scale in (0.01, 0.5, 1.0, 30.0)]
    coords = {"member": ["a", "b"], "level": [500, 850], "station": list("wxyz")}
    dims = ("member", "level", "time", "station")
    data = xr.DataArray(np.reshape(members, (2, 2, 20, 4)), coords, dims)
    return estimate_covariance(data, batch_dims=dims[:2], lambda1=1.0)


def rolling():
    dates = pd.bdate_range("2020", periods=40, name="Date")
    returns = pd.DataFrame(0.01 * samples(40, 3), dates, pd.Index(list("ABC"), name="asset"))
    return rolling_covariance(returns, "Date", 20, 10, model="heavy-tailed", standardize=True)


def exact():
    """The one solver that stores pair corrections."""
    coords = {"cell": [1, 2]}
    data = xr.DataArray(samples(5, 2), coords, ("time", "cell"))
    return estimate_covariance(data, solver="cvxpy", refit=False)


def write_json(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_files(name, result):
    with tempfile.TemporaryDirectory() as scratch:
        result.save(f"{scratch}/result.nc")
        result.save(f"{scratch}/result.zarr")
        shutil.make_archive(FOLDER / name, "zip", scratch)


def main():
    warnings.simplefilter("ignore")
    for make in (single, batched, rolling, exact):
        result, name = make(), make.__name__
        assert result.to_dataset().attrs["covrobust_format_version"] == 1
        write_json(name, read_members(result))
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(result))
        write_files(name, result)

    cases = {}
    for name, shape, lambdas in (("tall", (30, 4), (0.3, 1.0)), ("wide", (8, 12), (2.0, 6.0))):
        rows = samples(*shape).round(3)
        result = estimate_covariance(
            rows, lambda1=lambdas[0], lambda2=lambdas[1], refit=False, solver=PGD(tol=1e-12)
        )
        cases[name] = {"samples": rows.tolist(), "lambdas": lambdas}
        for member in ("low_rank", "covariance", "eigenvalues", "components", "location"):
            cases[name][member] = getattr(result, member).values.tolist()
    write_json("paper", cases)

    # The release saved this name in Zarr, but could not load it.
    frame = pd.DataFrame(samples(9, 2), pd.Index(range(10, 19), name="a\\b"))
    write_files("backslash", estimate_covariance(frame))


if __name__ == "__main__":
    main()
