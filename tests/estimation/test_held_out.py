"""The parts of the shrunk residual, against dense matrices."""

import numpy as np
import pytest
from generated import monthly_anomalies, sectors, smooth_field

from covrobust.estimation.noise_scales import factors_of, noise_of_matrix
from covrobust.estimation.prepare.samples import Samples
from covrobust.estimation.residual import gram_folds, wide
from covrobust.estimation.residual.tall import TallScatter
from covrobust.estimation.spectrum import Fold, held_out_spectrum
from covrobust.linalg.blocks import MemoryBlocks


def monotone(values):
    """Isotonic regression by its max-min formula."""
    n = len(values)
    return np.array(
        [
            max(min(np.mean(values[a:b]) for b in range(k + 1, n + 1)) for a in range(k + 1))
            for k in range(n)
        ]
    )


def dense_folds(rows, folds, centred=False):
    for fold in np.unique(folds):
        own, others = rows[folds == fold], rows[folds != fold]
        others = others - centred * others.mean(axis=0)
        values, vectors = np.linalg.eigh(others.T @ others)
        along = ((own @ vectors[:, values > 1e-10 * values[-1]]) ** 2).sum(axis=0)
        yield Fold(along, (own**2).sum())


def dense_spectrum(folds, d, n):
    """All d held-out eigenvalues, ascending, with those near the least merged."""
    total = np.zeros(d)
    for fold in folds:
        unreached = d - fold.along.size
        shared = (fold.total - fold.along.sum()) / max(unreached, 1)
        total += np.r_[np.full(unreached, shared), fold.along]
    values = monotone(total)
    apart = np.clip(2 * ((values / values[0] - 1) / np.sqrt(2 / n) - 0.8), 0, 1)
    floor = np.average(values, weights=1 - apart)
    return floor + apart * np.maximum(values - floor, 0)


def in_noise_units(rows, n):
    scale = np.sqrt(noise_of_matrix(rows.T @ rows, n))
    return rows / scale, np.outer(scale, scale)


def with_spectrum(rows, floor, gains):
    vectors = np.linalg.eigh(rows.T @ rows)[1][:, rows.shape[1] - gains.size :]
    return (vectors * gains) @ vectors.T + floor * np.eye(len(vectors))


@pytest.mark.parametrize("shape", [(200, 12), (31, 25), (23, 50)])
def test_the_spectrum_is_the_monotone_variance_of_held_out_rows(rng, shape):
    n, d = shape
    folds = list(dense_folds(sectors(n, d, rng)[0], np.arange(n) * 5 // n))
    floor, gains = held_out_spectrum(folds, min(n, d), d, n)
    found = floor + np.r_[np.zeros(d - gains.size), gains]
    np.testing.assert_allclose(found, dense_spectrum(folds, d, n), rtol=1e-10)


def test_a_spectrum_that_is_still_falling_runs_on_to_the_rank():
    folds = [Fold(np.array([4.0, 8.0, 16.0]), 28 + 97.0)] * 2
    floor, gains = held_out_spectrum(folds, 5, 100, 50)
    np.testing.assert_allclose(gains, [2, 4, 6, 14, 30])
    assert 1.6 <= floor < 2


@pytest.mark.parametrize("draw", [sectors, smooth_field])
def test_the_tall_path_is_the_dense_recipe(rng, draw):
    rows, folds = draw(150, 20, rng)[0], np.arange(150) // 50
    rows = (rows - rows.mean(axis=0)) / np.sqrt(150)
    scatter = TallScatter(np.array([part.T @ part for part in np.split(rows, 3)]), 150)
    factors, noise, _ = scatter.shrink(20)
    scaled, units = in_noise_units(rows, 150)
    expected = with_spectrum(scaled, 0.0, dense_spectrum(dense_folds(scaled, folds), 20, 150))
    np.testing.assert_allclose(factors.T @ factors + np.diag(noise), expected * units, atol=1e-8)


@pytest.mark.parametrize("draw", [sectors, smooth_field])
def test_the_wide_path_is_the_dense_recipe(rng, draw):
    (n, d), data = (40, 70), draw(40, 70, rng)[0] + 3
    samples, blocks = Samples(np.arange(n)), MemoryBlocks(data, axis=1)
    blocks.lengths = [30, 1, 39]
    weighing = wide.Weighing.of(samples.shares)
    scatter = wide.WideScatter(blocks, samples, samples.folds(5), weighing, data.var(axis=0), None)
    factors, noise, folded = scatter.shrink(n)

    scaled, units = in_noise_units((data - data.mean(axis=0)) / np.sqrt(n), n)
    folds = list(dense_folds(scaled, np.arange(n) // 8, centred=True))
    expected = with_spectrum(scaled, *held_out_spectrum(folds, n - 1, d, n))
    np.testing.assert_allclose(factors.T @ factors + np.diag(noise), expected * units, atol=1e-6)
    assert folded == 0


@pytest.mark.parametrize("period", [1, 12])
def test_the_other_folds_give_nothing_away_under_constraints(rng, period):
    n, d, times = 48, 20_000, np.arange(48)
    constraints = (times[:, None] % period == np.arange(period)) / np.sqrt(n / period)
    noise = rng.normal(size=(n, d))
    rows = noise - constraints @ (constraints.T @ noise)
    gram = rows @ rows.T
    for fold in gram_folds._held_out(
        gram, constraints, times // 12, np.linalg.eigvalsh(gram)[period:]
    ):
        assert fold.along.size == 36 - period
        assert fold.along.max() < 5 * fold.total / d  # white noise has no direction of its own


def test_constraints_are_counted_and_a_low_rank_is_not_taken_for_them(rng):
    def count(rows):
        rows = rows - rows.mean(axis=0)
        found, belief = gram_folds._count_constraints(
            np.linalg.eigvalsh(rows @ rows.T), rows.shape[1]
        )
        return 1 + (found - 1) * belief

    noise = rng.normal(size=(48, 200))
    assert count(monthly_anomalies(noise)) == 12
    assert count(noise) == count(noise[:, :40]) == count(noise[:, :5] @ noise[:5]) == 1


def test_a_scatter_of_zeros_has_no_factors():
    assert factors_of(np.zeros((9, 9)), 30, 9)[0].size == 0
