"""The structure grid: covariances with small directions beside large ones, judged by KL."""

import itertools

import numpy as np

from covrobust import simulate

SHAPES = [(1000, 25), (250, 60), (100, 200)]


def sectors(d, rng):
    betas, sector = rng.uniform(0.5, 1.5, d), np.arange(d) % 6
    return (
        np.outer(betas, betas) + 0.5 * (sector[:, None] == sector) + np.diag(rng.uniform(0.5, 4, d))
    )


def stocks_and_bonds(d, rng):
    matrix, bonds = sectors(d, rng), d // 5
    matrix[:bonds] = matrix[:, :bonds] = 0.0
    matrix[:bonds, :bonds] = 0.02 * (0.9 + 0.1 * np.eye(bonds))
    return matrix


def twins(d, rng):
    copied = np.r_[0, : d - 1]
    matrix = sectors(d, rng)[np.ix_(copied, copied)]
    matrix[1, 1] *= 1.002
    return matrix


def curve(d, rng):
    """Nelson and Siegel's level, slope and curvature."""
    decay = np.linspace(0.25, 30, d) / 2
    slope = (1 - np.exp(-decay)) / decay
    loadings = np.column_stack([np.ones(d), slope, slope - np.exp(-decay)])
    return (loadings * [1, 0.6, 1.5]) @ loadings.T + 0.003 * np.eye(d)


def field(d, rng):
    """Matérn 3/2 with a nugget, at random points of the unit square."""
    points = rng.random((d, 2))
    apart = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 0.25
    deviations = np.exp(1.5 * points[:, 0])
    return ((1 + apart) * np.exp(-apart) + 0.01 * np.eye(d)) * np.outer(deviations, deviations)


def spectrum(name):
    def build(d, rng):
        return simulate.scenario(2, d, spectrum=name, seed=rng.integers(2**31)).covariance.values

    return build


STRUCTURES = {
    "sectors": sectors,
    "stocks and bonds": stocks_and_bonds,
    "twins": twins,
    "curve": curve,
    "field": field,
    "AR(1)": lambda d, rng: 0.9 ** np.abs(np.arange(d)[:, None] - np.arange(d)),
    "identity": lambda d, rng: np.eye(d),
    **{name: spectrum(name) for name in ("factors", "spiked", "decaying")},
}
CELLS = list(itertools.product(SHAPES, STRUCTURES))


def draw(cell, seed):
    """Gaussian samples, their covariance, and the generator, for corrupting them."""
    (n, d), name = cell
    rng = np.random.default_rng(seed)
    truth = STRUCTURES[name](d, rng)
    return rng.standard_normal((n, d)) @ np.linalg.cholesky(truth).T, truth, rng


def places(cell, seed):
    """The coordinates of the features of `draw`, for the two structures that have them."""
    (_, d), name = cell
    if name == "field":
        x, y = np.random.default_rng(seed).random((d, 2)).T
        return {"x": ("feature", x), "y": ("feature", y)}
    return {"x": ("feature", np.arange(d))} if name == "AR(1)" else {}


def kl(estimate, truth):
    """(tr Σ̂⁻¹Σ − log det Σ̂⁻¹Σ)/d − 1, which ignores units."""
    ratio = np.linalg.solve(estimate, truth)
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / len(truth) - 1
