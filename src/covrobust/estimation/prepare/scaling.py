"""Robust centres and scales of columns."""

import math

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from .samples import Samples

MAD_TO_SIGMA = 1.4826
# With this share of a column on one value, its MAD says little about its spread.
_MANY_TIES = 0.25
_WINSORISED_FROM = 0.9
# Values beyond a step of this ratio are errors, however many, if this share lies below the step.
_STEP_TO_ERRORS, _BELOW_THE_STEP = 100.0, 0.1


def _quantiles_in_place(series: Array, level: float) -> Array:
    """Each row's midpoint quantile, ignoring NaN. The rows are reordered."""
    if not np.isnan(series.sum()):
        place = level * (series.shape[1] - 1)
        above = math.ceil(place)
        series.partition(above)  # with a single pivot, NumPy uses SIMD
        lower = series[:, above] if above == place else series[:, :above].max(axis=1)
        return (lower + series[:, above]) / 2
    series.sort()
    rows, counts = np.arange(len(series)), series.shape[1] - np.isnan(series).sum(axis=1)
    places = level * np.maximum(counts - 1, 0)
    lower, upper = (series[rows, edge(places).astype(int)] for edge in (np.floor, np.ceil))
    return (lower + upper) / 2


def quantiles(block: Array, level: float) -> Array:
    """Each column's midpoint quantile, ignoring NaN. Several times faster than NumPy's own."""
    return _quantiles_in_place(np.array(block.T, order="C"), level)


def medians(block: Array) -> Array:
    return quantiles(block, 0.5)


def mad(deviations: Array) -> Array:
    """Each column's median absolute deviation, scaled to match a Gaussian's σ."""
    return MAD_TO_SIGMA * _quantiles_in_place(np.abs(deviations.T, order="C"), 0.5)


def many_ties(deviations: Array) -> Array:
    """The columns with many values on their median, which is 0, or on their least value."""
    on_median, on_floor = deviations == 0, deviations == np.fmin.reduce(deviations)
    ties = np.maximum(count_in_columns(on_median), count_in_columns(on_floor)) - 1
    seen = len(deviations) - count_in_columns(np.isnan(deviations))
    return ties >= _MANY_TIES * np.maximum(seen, 1)


def count_in_columns(where: Array) -> Array:
    """As ``where.sum(axis=0)``, and several times faster."""
    if not where.any():
        return np.zeros(where.shape[1], dtype=int)
    narrow = np.uint16 if len(where) < 2**16 else np.uint64
    return where.view(np.uint8).sum(axis=0, dtype=narrow).astype(int)


def scales(deviations: Array) -> Array:
    """Each column's MAD. Where ties would shrink that to nothing, a winsorised root mean square."""
    scale, tied = mad(deviations), np.flatnonzero(many_ties(deviations))
    if tied.size:
        tied = tied[(np.abs(deviations[:, tied]) > 0).any(axis=0)]
        sizes = np.abs(deviations[:, tied])
        caps = quantiles(_below_errors(np.where(sizes > 0, sizes, np.nan)), _WINSORISED_FROM)
        scale[tied] = np.sqrt(np.nanmean(np.minimum(sizes, caps) ** 2, axis=0))
    return scale


def _below_errors(sizes: Array) -> Array:
    """The sizes, with NaN for those far above the rest, which could hold any quantile."""
    ordered = np.sort(sizes, axis=0)
    enough = np.arange(1, len(sizes))[:, None] >= _BELOW_THE_STEP * (sizes > 0).sum(axis=0)
    leaps = enough & (ordered[1:] > _STEP_TO_ERRORS * ordered[:-1])
    ordered[1:][np.logical_or.accumulate(leaps, axis=0)] = np.nan
    return ordered


def centre_and_scale(
    data: Blocks, lowest: Array, highest: Array, with_scale: bool, samples: Samples, seed: int
) -> tuple[Array, Array]:
    """Each column's median, and its robust scale or 1."""

    def describe(block: Array) -> Array:
        series = np.array(block.T, order="C")  # neither figure depends on the order of the rows
        centre = _quantiles_in_place(series, 0.5)
        if not with_scale:
            return np.column_stack([centre, np.ones_like(centre)])
        series -= centre[:, None]
        return np.column_stack([centre, scales(series.T)])

    n = data.shape[0]
    described = (
        data.concatenate(describe) if data.axis else describe(data.take(samples.subsample(seed)))
    )
    centre, scale = described.T
    # A subsample can miss all of a sparse column's values.
    centre = np.where(np.isnan(centre), lowest, centre)
    return centre, np.where(scale > 0, scale, (highest - lowest) / np.sqrt(n))
