"""A first, rough estimate of ‖Σ‖ and rk(Σ), from which the default λs follow."""

import math
from dataclasses import dataclass

import numpy as np

from ... import theory
from ..._support import Array, median
from ...linalg.partial import largest_eigenvalue
from ...linalg.spectral import squared_norms

# Where outliers are expected, a row is dropped beyond this many times the median squared distance
# from the centre. That is five typical lengths.
_DROP_BEYOND = 25.0
# The other rows are held to three typical lengths, which few Gaussian rows pass.
_CAP_AT = 9.0
# The centre and the capped lengths depend on each other, and are found in turn this many times.
_RECENTRINGS = 3
# The bias from outliers that stay in the data grows with λ₂, so `theory`'s c₂ is too large for it.
# This is the best in benchmarks/simulations.py, where c₁ comes out the same.
_C2_AMONG_OUTLIERS = 0.75


@dataclass(frozen=True)
class Pilot:
    norm: float
    effective_rank: float

    def lambdas(self, model: str, n: float, expect_outliers: bool) -> tuple[float, float]:
        sizes = self.norm, max(self.effective_rank, 1.0), max(n, 2)
        if model == "heavy-tailed":
            return theory.heavy_tailed_lambdas(*sizes)
        if expect_outliers:
            return theory.contamination_lambdas(*sizes, c2=_C2_AMONG_OUTLIERS)
        return theory.contamination_lambdas(*sizes)


def estimate_pilot(rows: Array, shares: Array, expect_outliers: bool, from_mean: bool) -> Pilot:
    """From the covariance of roughly centred rows, with the squared length of each capped.

    Rows without outliers among them can start `from_mean`, and then owe nothing to their origin.
    """
    # Zero-inflated data has many rows on the centre, which say nothing about scale.
    radii = lengths = squared_norms(rows)
    off_centre = radii > 0
    fallback = Pilot(median(radii[off_centre]), 1.0)
    if from_mean:
        lengths = squared_norms(rows - shares @ rows / shares.sum())
    for _ in range(_RECENTRINGS):
        if expect_outliers:
            typical = median(lengths[off_centre])
            cap, near = _CAP_AT * typical, lengths <= _DROP_BEYOND * typical
        else:
            cap, near = _adaptive_cap(lengths[off_centre], math.log(len(rows))), lengths >= 0
        weights = (
            shares * near * np.divide(cap, lengths, out=np.ones_like(lengths), where=lengths > cap)
        )
        centre = weights @ rows / weights.sum()
        lengths = np.maximum(radii - 2 * (rows @ centre) + centre @ centre, 0.0)
    capped = rows - centre
    capped *= np.sqrt(weights)[:, None]
    counted = shares[near].sum()
    unbiased = max(counted - shares[near] @ shares[near] / counted, shares.min())
    covariance = capped.T @ capped / unbiased
    norm = largest_eigenvalue(covariance)
    if norm <= 1e-12 * fallback.norm:  # most rows are one and the same
        return fallback
    return Pilot(norm, float(np.trace(covariance)) / norm)


def _adaptive_cap(lengths: Array, level: float) -> float:
    """The cap c with Σ min(length/c, 1)² = level, which leaves fewer than `level` rows capped."""
    ordered = np.sort(lengths)
    below = np.cumsum(ordered**2)
    for capped in range(min(math.ceil(level), ordered.size)):
        cap = math.sqrt(below[-1 - capped] / (level - capped))
        if cap >= ordered[-1 - capped]:
            return cap
    return float(ordered[0])
