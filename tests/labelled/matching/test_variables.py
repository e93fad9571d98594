"""A Dataset's variables are matched by name, and each by its own labels, in every method."""

import functools
import pickle

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from release_members_0_2 import unpack

from covrobust import estimate_covariance, load, robust_eofs

# The last label of each dim is not fitted.
LABELS = {"lat": [10.0, -5.0, 30.0, 45.0], "lon": [100, 110, 120], "site": list("qpr")}
FITS = {
    "array": {"tas": ("lat", "lon")},
    "one variable": {"tas": ("lat", "lon")},
    "one grid": {"tas": ("lat", "lon"), "psl": ("lat", "lon"), "zg": ("lat", "lon")},
    "grids": {"tas": ("lat", "lon"), "u": ("lat",), "gauge": ("site",), "nino": ()},
    "shared grids": {"tas": ("lat", "lon"), "psl": ("lat", "lon"), "u": ("lat",)},
}


def dataset(grids, n, rng):
    """Over all of `LABELS`, with a variable that is never fitted."""
    common, variables = rng.normal(size=n), {}
    for name, dims in (grids | {"pr": ("lat", "lon")}).items():
        noise = rng.normal(size=(*(len(LABELS[dim]) for dim in dims), n))
        variables[name] = ((*dims, "time"), 50 * (name == "pr") + common + noise)
    used = {dim for dims, _ in variables.values() for dim in dims}
    return xr.Dataset(variables, {dim: LABELS[dim] for dim in LABELS if dim in used})


def fitted_part(data, grids):
    part = data[list(grids)]
    return part.sel({dim: LABELS[dim][:-1] for dim in LABELS if dim in part.dims})


def flat(data, grids):
    """The oracle: rows of the fitted values, read one by one in the order of the fit."""
    columns = []
    for name, dims in grids.items():
        for cell in np.ndindex(*(len(LABELS[dim]) - 1 for dim in dims)):
            place = {dim: LABELS[dim][k] for dim, k in zip(dims, cell, strict=True)}
            try:
                columns.append(data[name].sel(place).values)
            except KeyError:
                columns.append(np.zeros(data.sizes["time"]))
    return np.column_stack(columns)


@functools.cache
def fit(kind):
    part = fitted_part(dataset(FITS[kind], 60, np.random.default_rng(0)), FITS[kind])
    return robust_eofs(part.tas if kind == "array" else part, n_modes=2, cells=False)


def shuffled(data, rng):
    data = data.isel({d: rng.permutation(n) for d, n in data.sizes.items() if d != "time"})
    names = rng.permutation(list(data))
    return xr.Dataset({str(n): data[n].transpose(*rng.permutation(data[n].dims)) for n in names})


def by_sample(array):
    return array.transpose("time", ...).values.reshape(array.sizes["time"], -1)


@pytest.mark.parametrize("kind", FITS)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), more_labels=st.booleans(), more_variables=st.booleans())
def test_every_method_agrees_with_numpy(kind, seed, more_labels, more_variables):
    rng, grids, eofs = np.random.default_rng(seed), FITS[kind], fit(kind)
    result, whole = eofs.estimate, dataset(grids, 3, rng)
    size = result.variance.size
    matrix, mean = result.covariance.values.reshape(size, size), result.location.values.ravel()
    inverse, rows = np.linalg.inv(matrix), flat(whole, grids)
    names = [*grids, "pr"][: len(grids) + more_variables]
    x = shuffled(whole[names] if more_labels else fitted_part(whole, names), rng)

    components = result.components.values.reshape(-1, size)
    patterns = eofs.patterns.expand_dims(time=1).isel(time=0)
    patterns = patterns.to_dataset(name="tas") if kind == "array" else patterns
    patterns = flat(patterns.rename(mode="time"), grids)
    for found, expected in [
        (result.transform(x), (rows - mean) @ components.T),
        (result.mahalanobis(x), ((rows - mean) @ inverse * (rows - mean)).sum(1)[:, None]),
        (result.solve(x), rows @ inverse),
        (eofs.project(x), (rows - mean) @ patterns.T),
    ]:
        assert_allclose(by_sample(found), expected, atol=1e-9)

    # One gap, in the first fitted feature.
    gappy, place = x.copy(deep=True), {"time": 1, "lat": 10.0, "lon": 100}
    gappy["tas"].loc[place] = np.nan
    x["tas"].loc[place] = mean[0] - inverse[0, 1:] @ (rows[1] - mean)[1:] / inverse[0, 0]
    xr.testing.assert_allclose(result.clean(gappy), x)

    # Weights may leave out variables and labels, and hold others if those are 0.
    chosen = [name for name in grids if rng.random() < 0.6] or list(grids)[-1:]
    w = fitted_part(whole, chosen)
    w = w.isel({d: slice(rng.integers(2), None) for d in w.dims if d != "time"})
    w = w.reindex({d: LABELS[d] for d in w.dims if d != "time" and more_labels}, fill_value=0)
    w = shuffled(w.assign(pr=0 * w[chosen[0]]) if more_variables else w, rng)
    vectors = flat(w, grids)
    terms = vectors * (vectors @ matrix)
    assert_allclose(result.variance_of(w), terms.sum(1))
    assert_allclose(by_sample(result.risk_contributions(w)), terms / terms.sum(1)[:, None] ** 0.5)
    signs = np.sign(patterns @ vectors[0])
    assert_allclose(eofs.align(w.isel(time=0)).pcs, eofs.pcs * signs)


@pytest.mark.parametrize("kind", FITS)
def test_what_was_not_fitted_is_refused_and_never_dropped_or_used(kind, rng):
    eofs, whole = fit(kind), dataset(FITS[kind], 3, rng)
    result, part = eofs.estimate, fitted_part(whole, FITS[kind])
    for method in (result.variance_of, result.risk_contributions, eofs.align):
        with pytest.raises(ValueError, match=r"'tass' has weights.*not among the fitted"):
            method(part.assign(tass=part.tas).isel(time=0))
        with pytest.raises(ValueError, match="not among the fitted features"):
            method(whole[["tas"]].isel(time=0))
        with pytest.raises(ValueError, match=r"dims.*'lat'"):
            method(part[["tas"]].isel(time=0, lon=0, drop=True))
    for method in (result.clean, result.transform, result.solve, result.variance_of, eofs.project):
        with pytest.raises(ValueError, match=r"fit is of 'tas'.*only \['pr'\]"):
            method(whole[["pr"]])
    if len(part) > 1:
        for method in (result.clean, result.mahalanobis, result.solve, eofs.project):
            with pytest.raises(ValueError, match="variable 'tas' is absent"):
                method(part.drop_vars("tas"))


def test_an_array_of_weights_is_for_the_one_variable_on_its_grid():
    w = xr.DataArray([0.5, 2.0], {"lat": [30.0, 10.0]})
    result = fit("shared grids").estimate
    vector = np.append(np.zeros(12), [2.0, 0, 0.5])
    for same in (w, w.to_dataset(name="u")):
        assert_allclose(result.variance_of(same), vector @ result.covariance.values @ vector)
    with pytest.raises(ValueError, match=r"does not tell which.*Pass a Dataset"):
        result.variance_of(w.expand_dims(lon=[100]))
    with pytest.raises(ValueError, match="length 2 here and 3"):
        result.variance_of(w.drop_vars("lat"))
    percent = xr.Dataset({"u": w.copy(data=pint.Quantity(100 * w.values, "percent"))})
    assert_allclose(result.variance_of(percent), result.variance_of(w))


@pytest.mark.parametrize("name", FITS["grids"])
def test_weights_on_one_variable_stay_on_it(name, rng):
    grids, result = FITS["grids"], fit("grids").estimate
    w = fitted_part(dataset(grids, 1, rng), [name])
    vector = flat(w, grids)[0]
    assert_allclose(result.variance_of(w.isel(time=0)), vector @ result.covariance.values @ vector)


def test_weights_beyond_a_stacked_grid_are_refused(field):
    result = estimate_covariance(field[:, 1:].stack(cell=["lat", "lon"]))
    w = xr.ones_like(field[0])
    assert_allclose(result.variance_of(w.where(w.lat >= 0, 0)), result.covariance.sum())
    with pytest.raises(ValueError, match=r"5 labels.*not among the fitted features.*lat=-30"):
        result.variance_of(w)


def test_the_fits_weights_may_be_a_dataset(rng):
    grids = FITS["grids"]
    data, w = (fitted_part(dataset(grids, n, rng), grids) for n in (30, 1))
    result = estimate_covariance(data, weights=shuffled(w**2, rng).isel(time=0), refit=False)
    assert_allclose(result.to_dataset().weights, flat(w**2, grids)[0])


def test_a_saved_fit_knows_its_variable(tmp_path, rng):
    result, whole = fit("array").estimate, dataset(FITS["array"], 3, rng)
    result.save(tmp_path / "fit.nc")
    for copy in (load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        assert_allclose(copy.mahalanobis(whole), result.mahalanobis(whole.tas))


def test_a_fit_without_a_name_takes_a_dataset_only_if_that_leaves_no_doubt(tmp_path):
    objects = unpack("field", tmp_path)[0]
    data = objects["data"]
    for result in (objects["result"], estimate_covariance(data.rename(None))):
        alone = data.to_dataset(name="t").assign(mask=data[0].notnull().drop_vars("time"))
        xr.testing.assert_identical(result.clean(alone).t, result.clean(data).rename("t"))
        with pytest.raises(ValueError, match=r"which of \['t', 'pr'\] is meant"):
            result.clean(alone.assign(pr=data / 1e6))


def test_eofs_of_one_variable_can_follow_those_of_another(field):
    model, observed = (robust_eofs(field.to_dataset(name=n), n_modes=2) for n in ("tos", "sst"))
    assert_allclose(model.align(observed.align(-observed.patterns)).pcs, -model.pcs)


def test_empty_weights_are_no_portfolio(field):
    result = estimate_covariance(field)
    for w in ({}, pd.Series(dtype=float), xr.ones_like(field[0, :0])):
        assert result.variance_of(w) == 0
        assert (result.risk_contributions(w) == 0).all()


def test_labelled_arrays_in_a_list_are_never_taken_by_position(field):
    result = estimate_covariance(field)
    flipped = [field[0, ::-1], field[1, ::-1]]
    assert_allclose(result.mahalanobis(flipped), result.mahalanobis(field[:2]))
    assert_allclose(result.clean(flipped), field[:2, ::-1])
    for call, entries in [
        (result.mahalanobis, [field[0], field[1, ::-1]]),
        (result.clean, [field[0], field[1, 1:]]),
        (estimate_covariance, [field[:, 1, 1], field[:30, 1, 2]]),
        (estimate_covariance, [field.to_dataset()] * 2),
    ]:
        with pytest.raises(ValueError, match="in a list are not matched by label"):
            call(entries)
    with pytest.raises(ValueError, match="entries of the list differ in length"):
        estimate_covariance([[1.0, 2.0], [3.0]])


def test_one_feature_can_be_picked_by_a_series(field):
    result, place = estimate_covariance(field), pd.Series({"lat": 30.0, "lon": 20.0})
    assert_allclose(result.covariance_with(place), result.covariance[2, 2])
    assert_allclose(result.correlation_with(place), result.correlation[2, 2])
    for other in (field[:, 1, 1].to_series(), "XOM"):
        with pytest.raises(TypeError, match="must map the names of dims"):
            result.covariance_with(other)
    with pytest.raises(ValueError, match="lat must be the label of one feature"):
        result.covariance_with(lat=pd.Series([0.0, 30.0]), lon=0)
