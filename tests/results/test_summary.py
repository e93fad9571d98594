"""What the summary says of weights and of standardising."""

import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from covrobust import estimate_covariance, load, robust_eofs


def shares(result):
    listed = re.search("modes hold (.*) of the standardised variance", repr(result))[1]
    return [float(share) / 100 for share in listed.replace("%", "").split(", ")]


@pytest.mark.parametrize("weights", [np.ones(6), np.array([1, 2, 0.5, 0, 1, 1])])
def test_standardised_shares_ignore_the_units(rng, tmp_path, weights):
    data = rng.normal(size=(300, 1)) + rng.normal(size=(300, 6))
    data[:, 4], data[:, 5] = 1.0, np.nan
    plain, scaled = (
        estimate_covariance(x, standardize=True, weights=weights)
        for x in (data, data * [1e4, 1, 1e-4, 1, 1, 1])
    )
    scaled.save(tmp_path / "fit.nc")
    assert shares(plain) == shares(scaled) == shares(load(tmp_path / "fit.nc"))
    scale = weights[:3] / plain.std.values[:3]
    if weights[3]:
        scale = np.append(scale, 1 / plain.std.values[3])
    low_rank = plain.low_rank.values[: scale.size, : scale.size] * np.outer(scale, scale)
    expected = np.linalg.eigvalsh(low_rank)[::-1] / (weights[:4] ** 2).sum()
    assert_allclose(shares(plain), expected[: plain.rank], atol=0.005)


def test_the_summary_says_truly_which_members_are_weighted(rng):
    data = xr.DataArray(rng.normal(size=(2000, 2)), {"lat": [0.0, 75.0]}, ("time", "lat"))
    eofs = robust_eofs(data, n_modes=2, weights="coslat")
    fit, root = eofs.estimate, np.cos(np.deg2rad(data.lat)) ** 0.5
    assert re.search("std.* of the weighted field.*sample.* of the unweighted", repr(fit))
    assert_allclose(fit.std, data.std("time") * root, rtol=0.03)
    assert_allclose(fit.sample(5000, 0).std("draw"), data.std("time"), rtol=0.03)
    assert re.search("variances are of the weighted field.*reconstruct.*unweighted", repr(eofs))
    assert_allclose(eofs.variance.sum(), (data * root).var("time").sum(), rtol=0.03)
    assert_allclose(eofs.reconstruct(), data, atol=1e-6)
    assert "weight" not in repr(estimate_covariance(data))
