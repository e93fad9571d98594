"""Varimax, and rebuilding a field from chosen modes or given PCs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from covrobust import ConvergenceWarning, CovrobustWarning, robust_eofs
from covrobust.eofs import rotation


@pytest.fixture
def eofs(field):
    return robust_eofs(field.drop_isel(time=7), n_modes=4, weights="coslat")


def criterion(loadings):
    rows = loadings / np.linalg.norm(loadings, axis=0)
    return (rows**2).var(axis=1).sum()


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_no_rotation_nearby_is_better_and_nothing_is_lost(seed, k):
    rng = np.random.default_rng(seed)
    patterns, variance = np.linalg.qr(rng.normal(size=(30, k)))[0].T, rng.uniform(1, 9, k)
    pcs = rng.normal(size=(7, k))
    turned, new_variance, new_pcs, converged = rotation.rotated(patterns, variance, pcs)
    loadings = turned * np.sqrt(new_variance)[:, None]
    assert converged and (np.diff(new_variance) <= 0).all()
    assert_allclose(loadings.T @ loadings, patterns.T * variance @ patterns, atol=1e-12)
    assert_allclose(new_pcs @ turned, pcs @ patterns, atol=1e-12)
    for step in 0.01 * rng.normal(size=(10, k, k)):
        assert criterion(expm(step - step.T) @ loadings) < criterion(loadings)


@pytest.mark.parametrize("tilt", [0.0, 0.3])
def test_two_regions_are_told_apart_from_their_sum_and_difference(tilt):
    regions = np.repeat(np.eye(2), 8, axis=1) / np.sqrt(8)
    cos, sin = np.cos(np.pi / 4 + tilt), np.sin(np.pi / 4 + tilt)
    mixed = np.array([[cos, sin], [-sin, cos]]) @ regions
    found, *_, converged = rotation.rotated(mixed, np.ones(2), np.zeros((1, 2)))
    assert converged
    assert_allclose(np.sort(found @ regions.T), [[0, 1], [0, 1]], atol=1e-8)


def test_rotated_modes_are_eofs_in_every_other_way(eofs, field):
    field, before = field.drop_isel(time=7), eofs.to_dataset()
    rotated = eofs.rotate(3)
    xr.testing.assert_identical(eofs.to_dataset(), before)
    assert_allclose(np.cov(rotated.pcs.T), np.diag(rotated.variance), atol=1e-2)
    assert_allclose(rotated.variance_fraction.sum(), eofs.variance_fraction[:3].sum())
    assert_allclose(rotated.project(field), rotated.pcs, atol=1e-9)
    assert_allclose(rotated.reconstruct(), eofs.reconstruct(3))
    expected = xr.corr(rotated.pcs, field, "time").transpose("mode", ...)
    assert_allclose(rotated.correlation_maps, expected, atol=1e-3)
    assert_allclose(rotated.rotate().patterns, rotated.patterns, atol=1e-7)
    assert rotated.north_error.isnull().all() and "varimax" in repr(rotated.align(eofs))
    assert rotated.plot.spectrum().has_data() and "varimax" not in repr(eofs)
    assert eofs.rotate(0.9).variance.size == 2
    assert_allclose(eofs.rotate(1).patterns, eofs.patterns[:1])


def test_each_member_is_rotated_and_rebuilt_by_itself(field):
    members = xr.concat([field, 2 * field, field], pd.Index(list("abc"), name="member"))
    members[1, :, 1:], members[2] = np.nan, np.nan
    with pytest.warns(CovrobustWarning):
        batch = robust_eofs(members, n_modes=5, batch_dims="member", min_periods=10)
    rotated = batch.rotate()
    for name in "ab":
        alone = batch.sel(member=name).rotate()
        xr.testing.assert_allclose(rotated.sel(member=name).to_dataset(), alone.to_dataset())
        xr.testing.assert_allclose(rotated.reconstruct().sel(member=name), alone.reconstruct())
    assert_allclose(rotated.project(members, repair=False)[:, :7], rotated.pcs[:, :7], atol=1e-9)
    assert_allclose(rotated.reconstruct(pcs=rotated.pcs[0])[0], rotated.reconstruct()[0])
    with pytest.raises(ValueError, match="same members"):
        rotated.reconstruct(pcs=rotated.pcs[::-1])


def test_rotation_warns(eofs, monkeypatch):
    with pytest.warns(CovrobustWarning, match="n_modes=9 is more than the 4"):
        eofs.rotate(9)
    monkeypatch.setattr(rotation, "_MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="fewer modes"):
        eofs.rotate()


def test_chosen_modes_and_given_pcs_rebuild_their_part(eofs):
    parts = eofs.pcs.drop_vars("set_aside") / eofs.variance**0.5 * eofs.regression_maps
    expected = eofs.reconstruct(0) + parts.isel(mode=[3, 1]).sum("mode")
    labelled = eofs.pcs.assign_coords(mode=range(4))
    for found in (
        eofs.reconstruct(modes=[3, 1]),
        eofs.reconstruct(modes=slice(1, None, 2)),
        eofs.reconstruct(modes=[-1, 1], pcs=eofs.pcs.T),
        eofs.reconstruct(modes=[3, 1], pcs=eofs.pcs[:, [3, 1]]),
        eofs.reconstruct(pcs=labelled.sel(mode=[3, 1])),
        eofs.reconstruct(pcs=labelled.to_pandas()[[1, 3]]),
        eofs.reconstruct(pcs=eofs.pcs.chunk(time=10) * [0, 1, 0, 1]),
    ):
        xr.testing.assert_allclose(found, expected)
    assert found.chunks and found.units == "K"
    assert_allclose(eofs.reconstruct(pcs=eofs.pcs.values[5]), eofs.reconstruct()[5])
    assert_allclose(eofs.reconstruct(modes=2, pcs=eofs.pcs[:, 2]), eofs.reconstruct(modes=[2]))


def test_a_dataset_is_rebuilt_on_new_dates(field):
    data = xr.Dataset({"sst": field, "zonal": field.mean("lon")}).drop_isel(time=7)
    eofs, new = robust_eofs(data.isel(time=slice(40)), n_modes=2), data.isel(time=slice(40, None))
    rebuilt = eofs.reconstruct(pcs=eofs.project(new.chunk(), repair=False))
    assert rebuilt.zonal.chunks
    xr.testing.assert_allclose(rebuilt.zonal, new.zonal, atol=0.7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"modes": [4]}, "no mode 4"),
        ({"modes": [1, -3]}, "twice"),
        ({"modes": [0.5]}, "whole numbers"),
        ({"modes": 0, "n_modes": 1}, "not both"),
        ({"pcs": np.ones((3, 2))}, "does not say which"),
        ({"pcs": pd.Series({1: 1.0, 3: 1.0, 2: 0.0}), "modes": [0]}, "lacks mode 0"),
        ({"pcs": xr.DataArray(np.ones((4, 4)), dims=("lat", "mode"))}, "use project"),
    ],
)
def test_unclear_modes_are_refused(eofs, arguments, message):
    with pytest.raises(ValueError, match=message):
        eofs.reconstruct(**arguments)
