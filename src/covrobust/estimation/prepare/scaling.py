"""Robust centres and scales of columns."""

import functools
import math
import statistics
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from ..tail_model import Population, histogram
from .samples import Samples

MAD_TO_SIGMA = 1.4826
# A feature's tail begins at this quantile of its sizes: about 1σ. A lower one would make tails of
# seasons, and errors in a quarter of the values would reach a higher one.
_TAIL_LEVEL = 0.7
# In a short record, chance alone can put that many errors in a feature. This many more are allowed.
_SPARE_VALUES = 1.5
# In those thresholds: however well others predict a value, only an error this large counts.
_LEAST_ERROR = 2.0
# In a feature whose own tail runs far out, as rain's does, it must also pass its largest trusted
# value, times the first figure, less the second. So errors of a few σ cannot raise their own bar.
_PAST_THE_LARGEST = 1.5
_SHORT_TAIL = 12.0


def _sigmas(level: float) -> float:
    """This quantile of a Gaussian's absolute values."""
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


TAIL_SIGMAS = _sigmas(_TAIL_LEVEL)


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


def tail_thresholds(sizes: Array) -> Array:
    """From each column's positive sizes, so that ties cannot shrink it. 0 if it has none."""
    series = np.array(sizes.T, order="C")
    series[series == 0] = np.nan
    level = max(_TAIL_LEVEL - _SPARE_VALUES / len(sizes), 0.5)
    return np.nan_to_num(_quantiles_in_place(series, level)) * (TAIL_SIGMAS / _sigmas(level))


def tail_counts(sizes: Array, thresholds: Array, trust: Array) -> Array:
    """Each column's histogram of (size / threshold)² − 1, in which a row counts by its `trust`."""
    i, j = np.divmod(np.flatnonzero(sizes > thresholds), thresholds.size)
    return histogram((sizes[i, j] / thresholds[j]) ** 2 - 1, j, thresholds.size, trust[i])


@dataclass(frozen=True, eq=False)
class Scales:
    """Each column's median, its MAD, and two sizes of the deviations that its own tail trusts.

    `spread` is their root mean square, and `least_error` the least that an error must be to count.
    """

    centre: Array
    mad: Array
    spread: Array
    least_error: Array


def _describe(with_scale: bool, block: Array, trust: Array) -> Array:
    centre = medians(block)
    if not with_scale:
        return centre[:, None]
    sizes = np.abs(block - centre)
    threshold = tail_thresholds(sizes)
    bulk = np.minimum(sizes, threshold) ** 2
    gaps = np.isnan(bulk)
    bulk[gaps] = 0.0
    count = trust.sum() - trust @ gaps if gaps.any() else np.full(centre.size, trust.sum())
    counts = tail_counts(sizes, threshold, trust)
    return np.column_stack([centre, mad(sizes), threshold, trust @ bulk, count, counts])


def measure_scales(
    data: Blocks, bounds: Array, with_scale: bool, samples: Samples, trust: Array, seed: int, screened: bool = True
) -> Scales:
    """`bounds` holds each column's lowest and highest value. Unless `with_scale`, sizes are 1."""
    describe, rows = functools.partial(_describe, with_scale), samples.subsample(seed)
    found = (
        data.concatenate(describe, (trust,))
        if data.axis
        else describe(data.take(rows), trust[rows])
    )
    # A subsample can miss all of a sparse column's values.
    centre = np.where(np.isnan(found[:, 0]), bounds[0], found[:, 0])
    if not with_scale:
        return Scales(centre, *np.ones((3, centre.size)))
    (_, deviation, threshold, bulk, count), counts = found[:, :5].T, found[:, 5:]
    tails, width = Population.of(counts).tails(counts), bounds[1] - bounds[0]
    if not screened:  # errors then stay in the data, and Huber's loss withstands about log n of them
        tails = tails.trusting_all_but(counts, math.log(rows.size))
    spread = np.sqrt((bulk + threshold**2 * tails.trusted_sum(counts)) / np.maximum(count, 1))
    largest = np.sqrt(1 + tails.largest_trusted(counts))
    least = np.maximum(_PAST_THE_LARGEST * largest - _SHORT_TAIL, _LEAST_ERROR)
    return Scales(
        centre,
        np.nan_to_num(deviation),
        np.where(threshold > 0, spread, width / np.sqrt(data.shape[0])),
        np.where(threshold > 0, threshold * least, np.inf),
    )
