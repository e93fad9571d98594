import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covrobust.linalg.rank_one import rank_one_update, update_eigenpairs

SPECTRA = {
    "random": lambda rng, k: rng.normal(size=k),
    "repeated": lambda rng, k: rng.choice([-1.0, 0.0, 2.0], size=k),
    "clustered": lambda rng, k: rng.choice([1.0, 2.0], size=k) + 1e-14 * np.arange(k),
    "graded": lambda rng, k: np.logspace(0, -18, k),
    "zero": lambda rng, k: np.zeros(k),
}


def check(values, vectors, rho, b, updated):
    new_values, new_vectors = updated
    expected = (vectors * values) @ vectors.T + rho * np.outer(b, b)
    scale = max(np.abs(values).max(initial=0.0), abs(rho) * (b @ b))
    assert np.abs((new_vectors * new_values) @ new_vectors.T - expected).max() <= 1e-12 * scale
    assert np.abs(new_vectors.T @ new_vectors - np.eye(new_values.size)).max(initial=0) <= 1e-12
    assert np.all(np.diff(new_values) >= 0)


@settings(max_examples=600)
@given(
    seed=st.integers(0, 2**32),
    d=st.integers(1, 60),
    spectrum=st.sampled_from(sorted(SPECTRA)),
    rho=st.sampled_from([1.0, -1.0, 1e-9, -1e-14, 1e-30, 1e9, -1e4, 0.0]),
    entries=st.sampled_from(["dense", "sparse", "single", "graded"]),
    thin=st.booleans(),
    unit=st.sampled_from([1e-100, 1.0, 1e100]),
)
def test_reconstructs_and_stays_orthogonal(seed, d, spectrum, rho, entries, thin, unit):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(d, d)))[0] if seed % 2 else np.eye(d)
    sizes = {
        "dense": 1.0,
        "sparse": rng.random(d) < 0.5,
        "single": np.arange(d) == rng.integers(d),
        "graded": 10.0 ** rng.uniform(-17, 0, d),
    }[entries]
    b = basis @ (rng.normal(size=d) * sizes)
    k = rng.integers(d) if thin else d
    arguments = (SPECTRA[spectrum](rng, k) * unit, basis[:, :k], rho * unit, b)
    copies = [np.copy(argument) for argument in arguments]
    check(*arguments, rank_one_update(*arguments))
    for argument, copy in zip(arguments, copies, strict=True):
        np.testing.assert_array_equal(argument, copy)


@pytest.mark.parametrize("spectrum", ["random", "clustered", "graded"])
@pytest.mark.parametrize("rho", [1.0, -1e-6, 1e5])
def test_fast_cauchy_product_is_as_accurate(rng, spectrum, rho):
    d = 500
    values, vectors = SPECTRA[spectrum](rng, d), np.linalg.qr(rng.normal(size=(d, d)))[0]
    b = rng.normal(size=d) / np.sqrt(d)
    check(values, vectors, rho, b, update_eigenpairs(values, vectors, rho, b, fast_from=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], np.eye(2), 1.0, [1.0, 1.0]), "shapes"),
        (([1.0, np.nan], np.eye(2), 1.0, [1.0, 1.0]), "eigenvalues must hold finite"),
        (([1.0, 2.0], np.eye(2), np.inf, [1.0, 1.0]), "rho"),
        (([1.0, 2.0], np.ones((2, 2)), 1.0, [1.0, 1.0]), "orthonormal"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rank_one_update(*arguments)
