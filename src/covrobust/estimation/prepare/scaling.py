"""Robust centres and scales of columns."""

import functools

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks, MemoryBlocks
from ..settings import Settings
from .samples import Samples

# A Gaussian's σ over its median absolute deviation.
_MAD_TO_SIGMA = 1.4826


def at_places(ordered: Array, places: Array, count: Array) -> Array:
    """Each ascending row at a fractional place, which is held within its `count` values."""
    places, rows = np.clip(places, 0, np.maximum(count - 1, 0)), np.arange(len(ordered))
    lower, upper = (ordered[rows, edge(places).astype(int)] for edge in (np.floor, np.ceil))
    return lower + (upper - lower) * (places % 1)


def quantiles(series: Array, level: float, trust: Array | None) -> Array:
    """Each row's quantile, ignoring NaN. The rows may be reordered.

    It is the mean of the sorted values over one unit of weight, so it is continuous in the `trust`.
    """
    if trust is None or (trust == 1).all():
        series.sort()
        count = np.maximum(series.shape[1] - np.isnan(series).sum(axis=1), 1)
        return at_places(series, level * count - 0.5, count)
    order = np.argsort(series)
    ordered = np.take_along_axis(series, order, axis=1)
    reached = np.cumsum(trust[order] * ~np.isnan(ordered), axis=1)
    start = np.maximum(level * reached[:, -1] - 0.5, 0.0)[:, None]
    parts = np.diff(np.clip(reached - start, 0.0, 1.0), prepend=0.0)
    # About one of the values, so that equal ones give exactly their value.
    first = ordered[np.arange(len(series)), (parts > 0).argmax(axis=1), None]
    offsets = np.einsum("ij,ij->i", parts, np.nan_to_num(ordered - first))
    return first[:, 0] + offsets / np.maximum(parts.sum(axis=1), 1e-300)


def medians(block: Array, trust: Array | None = None) -> Array:
    """Of each column, ignoring NaN. Several times faster than NumPy's own."""
    series = np.array(block.T, order="C")
    if (trust is not None and (trust != 1).any()) or np.isnan(series.sum()):
        return quantiles(series, 0.5, trust)
    half = series.shape[1] // 2
    series.partition(half)  # with a single pivot, NumPy uses SIMD
    lower = series[:, half] if series.shape[1] % 2 else series[:, :half].max(axis=1)
    return (lower + series[:, half]) / 2


def mad(deviations: Array, trust: Array | None = None) -> Array:
    """Each column's median absolute deviation, scaled to match a Gaussian's σ."""
    return _MAD_TO_SIGMA * medians(np.abs(deviations, order="F"), trust)


def _describe(settings: Settings, block: Array, trust: Array) -> Array:
    """Each column's median, and the unit that standardises it."""
    centre = medians(block, trust)
    if not settings.standardize:
        return np.column_stack([centre, np.ones(centre.size)])
    sizes = np.abs(block - centre)
    deviation, count = np.nan_to_num(mad(sizes, trust)), trust @ ~np.isnan(sizes)
    if not settings.cells:
        # Errors then stay in the data, and Huber's loss withstands about log n of them.
        level = 1 - np.log(len(sizes)) / len(sizes)
        cap = quantiles(np.array(sizes.T, order="C"), level, trust)
        sizes = np.minimum(sizes, np.where(cap > 0, cap, np.inf))
    spread = np.sqrt(trust @ np.nan_to_num(sizes) ** 2 / np.maximum(count, 1))
    # Ties and traces, as in rain and sea ice, shrink a MAD. The spread then takes over.
    return np.column_stack([centre, np.maximum(deviation, spread - deviation / 2)])


def measure_scales(
    data: Blocks, bounds: Array, samples: Samples, trust: Array, settings: Settings
) -> tuple[Array, Array]:
    """Each column's median and unit. `bounds` holds its lowest and its highest value."""
    columns = data
    if data.axis == 0:
        rows = samples.subsample(settings.seed)
        columns, trust = MemoryBlocks(data.take(rows), axis=1), trust[rows]
    centre, unit = columns.concatenate(functools.partial(_describe, settings), (trust,)).T
    # A subsample can miss all of a sparse column's values.
    centre = np.where(np.isnan(centre), bounds[0], centre)
    return centre, np.where(unit > 0, unit, (bounds[1] - bounds[0]) / np.sqrt(data.shape[0]))
