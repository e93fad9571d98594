"""Telling one asset's bad value from news that moves the market.

A value is suspect if it is far both from 0 and from what the row's other values imply, on a day
when they are not. It is then treated as observed with noise, and in the limit as a gap.
"""

from dataclasses import dataclass

import numpy as np

from .._support import Array, median
from ..linalg.spectral import squared_norms

# Far beyond any limit, and small enough to square.
FARTHEST = 1e4


@dataclass(frozen=True)
class Limits:
    """Where news ends and errors begin. A saved forecast keeps those that it was made with."""

    # No value counts for more σ than this, as in Johansson, Ogut, Pelger, Schmelzer and Boyd, "A
    # Simple Method for Predicting Covariance Matrices of Financial Returns".
    cap: float = 4.2
    # Trust is ½ at this many σ: beyond most jumps on earnings, and short of most splits.
    wild: float = 12.0
    # Trust falls from 1 to 0 over this many σ on either side.
    fade: float = 3.0
    # However surprising given the others, a value under this many σ of its own is not wild.
    # Otherwise a relation between assets that breaks would never be unlearnt.
    least_wild: float = 1.5
    # A rough day widens every limit by up to this factor, so a row of fill codes is still wild.
    roughest: float = 4.0
    # Up to half of this many σ, a move may be real, and counts up to the cap in the asset's own
    # variance. From here on it counts for nothing, as befits a fill code.
    absurd: float = 80.0

    def trust_in(self, distances: Array) -> Array:
        return np.interp(distances, (self.wild - self.fade, self.wild + self.fade), (1.0, 0.0))

    def distance(self, own: Array, surprises: Array) -> Array:
        return np.minimum(np.sqrt(own * surprises), own * (self.wild / self.least_wild))

    def roughness(self, sizes: Array) -> float:
        return min(max(median(sizes), 1.0), self.roughest) if sizes.size else 1.0


@dataclass(frozen=True, eq=False)
class Verdict:
    """`values` are the row's expected true values.

    They differ from those given only at `doubted`, where their covariance is `spread` `spread`ᵀ.
    `distances` are in σ, and 0 for values that count in full.
    """

    values: Array
    doubted: Array
    spread: Array
    distances: Array


def judge(row: Array, root: Array, doubt: Array, limits: Limits) -> Verdict:
    """`row` is in units of σ, with gaps, and has the precision `root` `root`ᵀ.

    Each value's distance is divided by its `doubt`.
    """
    gaps = np.isnan(row)
    row = np.where(gaps, 0.0, row)
    # The precision with which each value is taken to be observed.
    information, distances = np.where(gaps, 0.0, np.inf), np.zeros(row.size)
    left = root
    if gaps.any():
        span = np.linalg.qr(root[gaps].T)[0]
        left = root - (root @ span) @ span.T
    own = np.abs(row) / doubt
    while (trusted := np.flatnonzero(np.isinf(information))).size:
        surprises = _surprises(left, row, trusted) / doubt[trusted]
        rough = limits.distance(own[trusted], surprises)
        if rough[worst := int(rough.argmax())] <= limits.cap:
            break
        cell, others = trusted[worst], np.delete(trusted, worst)
        precision = left[cell] @ left[cell]
        along = np.outer(left @ left[cell], left[cell] / precision)
        distance = limits.distance(
            own[cell] / limits.roughness(own[others]),
            surprises[worst] / limits.roughness(_surprises(left - along, row, others)),
        )
        if distance <= limits.cap:
            break
        # The value keeps this share of its departure from what the others imply.
        kept = limits.cap / distance * limits.trust_in(distance)
        information[cell], distances[cell] = precision * kept / (1 - kept), distance
        left = left - (1 - np.sqrt(kept)) * along
        row[cell] *= kept > 0
    doubted = np.flatnonzero(np.isfinite(information))
    spread = np.zeros((0, 0))
    if doubted.size:
        stacked = np.vstack([root[doubted].T, np.diag(np.sqrt(information[doubted]))])
        spread = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        row[doubted] -= spread @ (spread.T @ (root[doubted] @ (row @ root)))
    return Verdict(row, doubted, spread, distances)


def _surprises(root: Array, row: Array, cells: Array) -> Array:
    """|(Px)ᵢ| / √Pᵢᵢ: each value's distance from what the others imply, in σ of that prediction."""
    return np.abs(root @ (row @ root))[cells] / np.sqrt(squared_norms(root)[cells])
