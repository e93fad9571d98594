"""Write this folder's files. They record release 0.2.0, so run it on commit 36db81a only:

PYTHONPATH=<checkout of 36db81a>/src:tests python tests/data/release_0_2/write.py

Use the venv of `make test-lowest`: xarray and pandas read their older pickles, but not newer ones.
"""

import json
import pickle
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from release_members_0_2 import FOLDER, read_eofs, read_estimate, read_estimator

import covrobust
from covrobust import CVXPY, PGD, SPGD, estimate_covariance, robust_eofs, rolling_covariance

rng = np.random.default_rng(0)


def samples(n, d):
    """Two factors and noise, with a bad sample, a gap and wild values; then three new samples.

    The new ones lie near the centre. The second has a gap, and the third a gross error.
    """
    values = rng.normal(size=(n + 3, 2)) @ rng.normal(size=(2, d))
    values += 0.5 * rng.normal(size=values.shape)
    values[23] += 40 * rng.normal(size=d)
    rows = np.arange(6, n, 5)
    values[rows, d - 1 - np.arange(rows.size) % (d - 2)] += 60 * rng.choice([-1, 1], rows.size)
    values[n:] *= 0.2
    values[9, -1] = values[-2, -2] = np.nan
    values[-1, -1] += 1e4
    return values


def field():
    """A land cell, a constant cell and an empty month, in a model's calendar."""
    values = 280 + samples(40, 9)
    values[:, 1] = 271.0
    values[:, 0] = values[20] = np.nan
    coords = {
        "time": xr.date_range("2001", periods=43, freq="MS", calendar="noleap"),
        "lat": ("lat", [0.0, 30.0, 60.0], {"units": "degrees_north"}),
        "lon": [10.0, 20.0, 30.0],
    }
    data = xr.DataArray(values.reshape(43, 3, 3), coords, list(coords), "tas", {"units": "K"})
    months = data.time.dt.days_in_month
    return data[:-3], data[-3:], {"weights": "coslat", "sample_weight": months}


def members():
    """The last has too little data, and is NaN."""
    values = np.array([samples(40, 6), 3 * samples(40, 6), np.full((43, 6), np.nan)])
    coords = {"member": list("abc"), "time": np.arange(1980, 2023), "station": list("uvwxyz")}
    data = xr.DataArray(values, coords, list(coords))
    return data[:, :-3], data[:, -3:], {"batch_dims": "member", "min_periods": 10, "halflife": 30}


def variables():
    """Two variables in different units, on one grid."""
    values, coords = samples(40, 8).reshape(43, 2, 4), {"lat": [-20.0, 0.0, 20.0, 40.0]}
    data = xr.Dataset(
        {
            "tas": (("time", "lat"), 280 + values[:, 0], {"units": "K"}),
            "psl": (("time", "lat"), 1e5 + 300 * values[:, 1], {"units": "Pa"}),
        },
        coords | {"time": pd.date_range("2001", periods=43, freq="MS")},
    )
    return data.isel(time=slice(-3)), data.isel(time=slice(-3, None)), {"standardize": True}


def grids():
    """Two variables on different grids."""
    data, new, options = variables()
    data, new = (
        part.assign(psl=part.psl.rename(lat="site").assign_coords(site=list("wxyz")))
        for part in (data, new)
    )
    return data, new, options


def returns():
    dates = pd.bdate_range("2020", periods=83, name="Date")
    data = pd.DataFrame(0.01 * samples(80, 6), dates, pd.Index(list("ABCDEF"), name="asset"))
    return data[:-3], data[-3:], {"halflife": "40D"}


def calendar_windows(data, **options):
    return rolling_covariance(data, window="60D", step="ME", anchor="end", **options)


def write(name, objects, recorded, saved=None, folder=FOLDER):
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "objects.pickle").write_bytes(pickle.dumps(objects))
        Path(scratch, "recorded.json").write_text(json.dumps(recorded), encoding="utf-8")
        if saved is not None:
            saved.save(f"{scratch}/result.nc")
            saved.save(f"{scratch}/result.zarr")
        shutil.make_archive(folder / name, "zip", scratch)


def main():
    warnings.simplefilter("ignore")
    assert covrobust.__version__ == "0.2.0"
    for make, fit in (
        (field, estimate_covariance),
        (members, estimate_covariance),
        (variables, estimate_covariance),
        (returns, calendar_windows),
    ):
        data, new, options = make()
        result = fit(data, **options)
        assert result.to_dataset().attrs["covrobust_format_version"] == 2
        assert result.outlier_cells.sizes["cell"] and result.is_outlier.any()
        objects = {"result": result, "diagnostics": result.diagnostics, "data": data, "new": new}
        write(make.__name__, objects, read_estimate(result, data, new), result)

    for make in (field, members, grids):
        data, new, options = make()
        eofs = robust_eofs(data, n_modes=2, **options)
        assert eofs.estimate.outlier_cells.sizes["cell"]
        objects = {"eofs": eofs, "data": data, "new": new}
        write(f"eofs_{make.__name__}", objects, read_eofs(eofs, data, new))

    data, new, options = returns()
    estimators = {
        "sklearn": covrobust.sklearn.RobustCovariance(solver=PGD(tol=1e-9), **options).fit(data),
        "skfolio": covrobust.skfolio.RobustCovariance(**options).partial_fit(data),
    }
    recorded = {name: read_estimator(fitted, data) for name, fitted in estimators.items()}
    solvers = [PGD(tol=1e-5), SPGD(schedule="paper", max_iter=20), CVXPY(max_iter=50)]
    write("estimators", estimators | {"solvers": solvers, "data": data, "new": new}, recorded)

    case = {"samples": np.nan_to_num(samples(30, 4)[:-3]).round(3)}
    case["sample_weight"] = rng.uniform(0.2, 1, 30).round(3)
    options = {"lambda1": 0.3, "lambda2": 1.0, "refit": False, "solver": PGD(tol=1e-12)}
    result = estimate_covariance(case["samples"], sample_weight=case["sample_weight"], **options)
    for member in ("low_rank", "covariance", "eigenvalues", "components", "location"):
        case[member] = getattr(result, member).values
    lines = (f"{json.dumps(key)}: {json.dumps(value.tolist())}" for key, value in case.items())
    (FOLDER / "paper.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
