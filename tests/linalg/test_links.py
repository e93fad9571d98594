"""Σ = FFᵀ + A⁻¹DA⁻ᵀ against its dense matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covrobust.linalg import factored, links
from covrobust.linalg.factored import FactoredCovariance
from covrobust.linalg.links import Links


def random_model(d, k, share, rng):
    """A model in very unequal units, its dense matrix in unit ones, and those units."""
    order, lower = rng.permutation(d), np.tril(rng.normal(size=(d, d)), -1)
    lower *= (rng.random((d, d)) < share) / np.sqrt(1 + share * d)
    found = Links.of_table(order, np.tile(order, (d, 1)), lower, d)
    whole = np.eye(d)
    whole[np.ix_(order, order)] -= lower
    factor, noise, back = rng.normal(size=(d, k)), rng.uniform(0.1, 2, d), np.linalg.inv(whole)
    units = 10.0 ** rng.integers(-6, 7, d)
    model = FactoredCovariance(factor, noise, found).scaled(units)
    return model, factor @ factor.T + back * noise @ back.T, units


MODELS = given(
    st.integers(1, 40), st.integers(0, 4), st.sampled_from([0, 0.05, 1]), st.integers(0, 99)
)


@MODELS
def test_every_method_is_that_of_the_dense_matrix(d, k, share, seed):
    rng = np.random.default_rng(seed)
    model, dense, units = random_model(d, k, share, rng)
    rows, inverse, std = rng.normal(size=(3, d)), np.linalg.inv(dense), np.sqrt(np.diag(dense))
    scales, some = np.outer(units, units), rng.permutation(d)[:5]
    for found, expected in [
        (model.matrix() / scales, dense),
        (model.among(some) / scales[np.ix_(some, some)], dense[np.ix_(some, some)]),
        (model.variance / units**2, std**2),
        (model.correlation(), dense / np.outer(std, std)),
        (model.precision() * scales, inverse),
        (model.precision_diagonal * units**2, np.diag(inverse)),
        (model.rough_precision_diagonal * units**2, np.diag(inverse)),
        (model.column(d // 2) / scales[d // 2], dense[d // 2]),
        (model.product(rows / units) / units, rows @ dense),
        (model.solve(rows * units) * units, rows @ inverse),
        (model.mahalanobis(rows * units), np.diag(rows @ inverse @ rows.T)),
        (model.log_determinant - 2 * np.log(units).sum(), np.linalg.slogdet(dense)[1]),
    ]:
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
    for matrix in (model.matrix(), model.precision(), model.correlation()):
        np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.parametrize("dense_up_to", [0, 500])
@MODELS
def test_gaps_and_marginals_are_those_of_the_dense_matrix(dense_up_to, d, k, share, seed):
    rng = np.random.default_rng(seed)
    model, dense, units = random_model(d, k, share, rng)
    rows, seen = rng.normal(size=(4, d)), rng.random((3, d))[[0, 1, 0, 2]] < 0.6
    seen[:, 0] = True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factored, "_MOST_LINKED_FOR_DENSE", dense_up_to)
        filled = model.completed(np.where(seen, rows * units, np.nan)) / units
    for row, own, found in zip(rows, seen, filled, strict=True):
        known = dense[np.ix_(own, own)]
        assert_allclose(found, dense[:, own] @ np.linalg.solve(known, row[own]), atol=1e-8)
        volume = model.log_determinant_of(own) - 2 * np.log(units[own]).sum()
        assert_allclose(volume, np.linalg.slogdet(known)[1], atol=1e-8)


@pytest.mark.parametrize(("d", "share"), [(2, 1), (33, 1), (300, 0.01), (300, 0.1)])
def test_the_kernel_and_the_strips_are_the_dense_matrix_too(rng, monkeypatch, d, share):
    monkeypatch.setattr(links, "_MOST_FOR_DENSE", 0)
    model, dense, units = random_model(d, 2, share, rng)
    assert_allclose(model.variance / units**2, np.diag(dense), rtol=1e-9)
    assert_allclose(model.matrix() / np.outer(units, units), dense, atol=1e-9)


def test_the_inverse_survives_a_failure_of_the_fast_svd(rng, monkeypatch):
    def failing(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    model, dense, units = random_model(20, 3, 0.1, rng)
    monkeypatch.setattr(np.linalg, "svd", failing)
    assert_allclose(model.precision() * np.outer(units, units), np.linalg.inv(dense), atol=1e-9)


@pytest.mark.parametrize("noise", [1.0, 1e-2, 1e-6, 1e-10])
def test_the_rough_precision_keeps_its_digits_however_tight_the_factors(rng, noise):
    factor = np.linalg.qr(rng.normal(size=(8, 8)))[0][:, :7] * np.geomspace(1, 1e-2, 7)
    model = FactoredCovariance(factor, np.full(8, noise))
    basis, singular, _ = np.linalg.svd(factor)
    expected = basis**2 @ (1 / (np.append(singular, 0) ** 2 + noise))
    np.testing.assert_allclose(model.rough_precision_diagonal, expected, rtol=1e-8)
