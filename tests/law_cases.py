"""Generated data that varies what real data varies. Each case continues into a held-out period."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from generated import monthly_anomalies, sectors
from hypothesis import strategies as st


def matern(points, length, nugget):
    apart = np.linalg.norm(points[:, None] - points, axis=2) / length
    return (1 + apart) * np.exp(-apart) + nugget * np.eye(len(points))


def pairs(d, rng):
    """All correlations 0.3, but for a few strong pairs."""
    matrix = 0.3 + 0.7 * np.eye(d)
    for k in range(0, min(d - 1, 6), 2):
        matrix[k, k + 1] = matrix[k + 1, k] = rng.uniform(0.6, 0.99)
    return matrix


STRUCTURES = {
    "sectors": lambda points, rng: sectors(2, len(points), rng)[1],
    "pairs": lambda points, rng: pairs(len(points), rng),
    "chain": lambda points, rng: 0.9 ** np.abs(np.subtract.outer(*[np.arange(len(points))] * 2)),
    "field": lambda points, rng: matern(points, rng.uniform(0.05, 0.3), 0.01),
    "unrelated": lambda points, rng: np.eye(len(points)),
}
SHAPES = [(10, 3), (12, 300), (30, 30), (40, 400), (60, 20)]
SHAPES += [(100, 200), (120, 100), (250, 60), (1000, 10), (2000, 40)]
KINDS = ["Gaussian", "persistent", "anomalies", "ties", "skewed", "Student"]
AWKWARD_KINDS = ["sum", "less their mean", "shared places", "daylight", "counts with noise"]


@dataclass(frozen=True)
class Case:
    shape: tuple
    structure: str
    kind: str
    has_places: bool
    seed: int

    def draw(self, held_out=0, gaps=0.0):
        """The n samples to fit, then `held_out` more."""
        (n, d), rng = self.shape, np.random.default_rng(self.seed)
        points = rng.random((d, 2))
        truth = STRUCTURES[self.structure](points, rng)
        std = np.sqrt(np.diag(truth))
        rows = rng.normal(size=(n + held_out, d)) @ np.linalg.cholesky(truth).T / std
        if self.kind == "persistent":
            for k in range(1, len(rows)):
                rows[k] = 0.7 * rows[k - 1] + np.sqrt(0.51) * rows[k]
        elif self.kind == "anomalies" and n >= 60:
            means = (rows[:n] - monthly_anomalies(rows[:n]))[:12]
            rows -= means[np.arange(len(rows)) % 12]
        elif self.kind == "ties":
            rows = np.round(2 * rows) / 2
        elif self.kind == "skewed":
            rows = np.exp(0.5 * rows)
        elif self.kind == "Student":
            rows /= np.sqrt(rng.chisquare(6, (len(rows), 1)) / 6)
        elif self.kind == "counts with noise":
            rows = np.ceil(rows).clip(0) + 1e-9 * rng.normal(size=rows.shape)
        rows = rows * std
        if self.kind == "sum":
            rows[:, 2] = rows[:, 0] + rows[:, 1]
        elif self.kind == "less their mean":
            rows -= rows.mean(axis=1, keepdims=True)
        elif self.kind == "shared places":
            points = points[np.arange(d) // 2]
        elif self.kind == "daylight":
            rows *= np.where(np.arange(len(rows)) % 24 < 10, 100, 1)[:, None]
        rows = np.where(rng.random(rows.shape) < gaps, np.nan, rows)
        coords = {"time": np.arange(len(rows))}
        if self.kind == "daylight":
            coords = {"time": xr.date_range("2020", periods=len(rows), freq="h")}
        if self.has_places:
            coords |= {"x": ("station", points[:, 0]), "y": ("station", points[:, 1])}
        return xr.DataArray(rows, coords, ("time", "station"))


def cases(shapes=SHAPES, kinds=KINDS):
    choices = (st.sampled_from(list(options)) for options in (shapes, STRUCTURES, kinds))
    return st.builds(Case, *choices, st.booleans(), st.integers(0, 2**16))
