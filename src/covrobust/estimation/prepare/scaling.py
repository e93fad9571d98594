"""Robust centres and scales of columns, and the seeded subsample that stands in for tall data."""

import math

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS

_MAD_TO_SIGMA = 1.4826
# With this share of a column on one value, its MAD says little about its spread.
_MANY_TIES = 0.25


def subsample(n: int, seed: int, size: int = MOST_SAMPLES_FOR_ALL_PAIRS) -> Array:
    """Ascending row numbers: all of them, or a seeded choice of `size`."""
    if n <= size:
        return np.arange(n)
    return np.sort(np.random.default_rng(seed).choice(n, size, replace=False))


def quantiles(block: Array, level: float) -> Array:
    """Each column's midpoint quantile, ignoring NaN. Several times faster than NumPy's own."""
    ordered = np.array(block.T, order="C")
    gaps = np.isnan(ordered)
    if not gaps.any():
        place = level * (len(block) - 1)
        above = math.ceil(place)
        ordered.partition(above)  # with a single pivot, NumPy uses SIMD
        lower = ordered[:, above] if above == place else ordered[:, :above].max(axis=1)
        return (lower + ordered[:, above]) / 2
    ordered.sort()
    columns, places = np.arange(len(ordered)), level * np.maximum((~gaps).sum(axis=1) - 1, 0)
    lower, upper = (ordered[columns, edge(places).astype(int)] for edge in (np.floor, np.ceil))
    return (lower + upper) / 2


def medians(block: Array) -> Array:
    return quantiles(block, 0.5)


def mad(deviations: Array) -> Array:
    """Each column's median absolute deviation, scaled to match a Gaussian's σ."""
    return _MAD_TO_SIGMA * medians(np.abs(deviations))


def scales(deviations: Array) -> Array:
    """Each column's MAD. Where ties would shrink that to nothing, a winsorised root mean square."""
    observed = np.maximum((~np.isnan(deviations)).sum(axis=0), 1)
    on_median, on_floor = deviations == 0, deviations == np.fmin.reduce(deviations)
    ties = np.maximum(on_median.sum(axis=0), on_floor.sum(axis=0)) - 1
    scale = mad(deviations)
    tied = np.flatnonzero((ties >= _MANY_TIES * observed) & (deviations != 0).any(axis=0))
    if tied.size:
        sizes = np.abs(deviations[:, tied])
        caps = quantiles(np.where(sizes > 0, sizes, np.nan), 0.9)
        scale[tied] = np.sqrt(np.nansum(np.minimum(sizes, caps) ** 2, axis=0) / observed[tied])
    return scale


def centre_and_scale(
    data: Blocks, lowest: Array, highest: Array, with_scale: bool, seed: int
) -> tuple[Array, Array]:
    """Each column's median, and its robust scale or 1."""

    def describe(block: Array) -> Array:
        centre = medians(block)
        return np.column_stack(
            [centre, scales(block - centre) if with_scale else np.ones_like(centre)]
        )

    n = data.shape[0]
    described = data.concatenate(describe) if data.axis else describe(data.take(subsample(n, seed)))
    centre, scale = described.T
    # A subsample can miss all of a sparse column's values.
    centre = np.where(np.isnan(centre), lowest, centre)
    return centre, np.where(scale > 0, scale, (highest - lowest) / np.sqrt(n))
