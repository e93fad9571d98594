import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covrobust.linalg.conditional import condition
from covrobust.linalg.factored import FactoredCovariance

SIZE = 90


def textbook(rows, covariance):
    """Each row's conditional mean and covariance, from the Schur complement."""
    filled, spreads = rows.copy(), np.zeros((len(rows), *covariance.shape))
    for row, spread, gap in zip(filled, spreads, np.isnan(rows), strict=True):
        across = covariance[np.ix_(gap, ~gap)]
        slopes = across @ np.linalg.inv(covariance[np.ix_(~gap, ~gap)])
        row[gap] = slopes @ row[~gap]
        spread[np.ix_(gap, gap)] = covariance[np.ix_(gap, gap)] - slopes @ across.T
    return filled, spreads


def gappy_rows(pattern, order, rng):
    rows = rng.normal(size=(40, SIZE))
    if "listings" in pattern:
        for row, run in zip(rows, np.linspace(SIZE - 1, 0, len(rows)).astype(int), strict=True):
            row[order[:run]] = np.nan
    if "network" in pattern:
        rows[:32, order[25:]] = np.nan
    if "scattered" in pattern:
        rows[rng.random(rows.shape) < 0.15] = np.nan
        rows[5], rows[6], rows[30:34] = np.nan, 1.0, rows[30] * rng.normal(size=(4, 1))
    return rows


@pytest.fixture
def covariance(rng):
    loadings = rng.normal(size=(SIZE, 8))
    return loadings @ loadings.T + np.diag(rng.uniform(0.1, 2, SIZE))


@pytest.mark.parametrize(
    "pattern",
    ["none", "scattered", "listings", "listings and scattered", "network", "network, scattered"],
)
def test_means_and_variances_are_the_textbooks(rng, covariance, pattern):
    rows, precision = gappy_rows(pattern, rng.permutation(SIZE), rng), np.linalg.inv(covariance)
    before, (filled, spreads) = rows.copy(), textbook(rows, covariance)
    means, variances = condition(precision, rows, True)
    np.testing.assert_allclose(means, filled, atol=1e-9)
    np.testing.assert_allclose(variances, np.einsum("ijj->ij", spreads), atol=1e-9)
    means = condition(precision, np.asfortranarray(rows), False)[0]
    np.testing.assert_allclose(means, filled, atol=1e-9)
    np.testing.assert_array_equal(means[~np.isnan(rows)], rows[~np.isnan(rows)])
    np.testing.assert_array_equal(rows, before)


@given(
    seed=st.integers(0, 2**32),
    count=st.sampled_from([1, 7, 400]),
    size=st.integers(1, 40),
    share=st.floats(0, 1),
)
def test_rows_that_share_their_gaps_are_the_textbooks_in_any_units(seed, count, size, share):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(size, 2 * size + 3)), 10 ** rng.uniform(-8, 8, size)
    precision = root @ root.T / np.outer(units, units)
    gaps = (rng.random((count, size)) < share)[rng.integers(count, size=count)]
    rows = np.where(gaps, np.nan, rng.normal(size=gaps.shape) * units)
    means, variances = condition(precision, rows, True)
    filled, spreads = textbook(rows / units, np.linalg.inv(root @ root.T))
    np.testing.assert_allclose(means / units, filled, 1e-9, 1e-11)
    np.testing.assert_allclose(variances / units**2, np.einsum("ijj->ij", spreads), 1e-9, 1e-11)


def test_a_precision_that_rounding_made_singular_still_fills():
    filled = condition(np.ones((3, 3)), np.array([[np.nan, np.nan, 2.0]]), False)[0]
    assert filled.sum() == pytest.approx(0.0)


@pytest.mark.parametrize("rank", [0, 1, 12])
def test_filling_from_factors_is_the_textbooks(rng, rank):
    rows = gappy_rows("listings and scattered", np.arange(SIZE), rng)
    loadings = rng.normal(size=(SIZE, rank))
    expected = textbook(rows, np.eye(SIZE) + loadings @ loadings.T)[0]
    found = FactoredCovariance(loadings, np.ones(SIZE)).conditioned(rows)[0]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("rank", [0, 3, 60, SIZE])
def test_a_factored_covariance_acts_as_its_matrix(rng, rank):
    units = 10 ** rng.uniform(-4, 4, SIZE)
    factor, noise = rng.normal(size=(SIZE, rank)), rng.uniform(0.1, 2, SIZE)
    matrix = factor @ factor.T + np.diag(noise)
    factored = FactoredCovariance(factor * units[:, None], noise * units**2)
    rows, inverse = rng.normal(size=(4, SIZE)), np.linalg.inv(matrix)
    gappy = gappy_rows("scattered", None, rng)[6:]
    for found, expected in [
        (factored.matrix() / np.outer(units, units), matrix),
        (factored.precision() * np.outer(units, units), inverse),
        (factored.precision_diagonal * units**2, np.diag(inverse)),
        (factored.solve(rows * units) * units, rows @ inverse),
        (factored.mahalanobis(rows * units), np.diag(rows @ inverse @ rows.T)),
        (factored.completed(gappy * units) / units, textbook(gappy, matrix)[0]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-8)
