"""Robust centres and scales of columns."""

import functools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks, MemoryBlocks
from ..settings import Settings
from ..tail_model import Population, bins, histogram
from .samples import Samples

# A Gaussian's σ over its median absolute deviation.
MAD_TO_SIGMA = 1.4826
# A feature's tail begins at this quantile of its sizes: about 1σ. A lower one would make tails of
# seasons, and errors in a quarter of the values would reach a higher one.
_TAIL_LEVEL = 0.7
# In a short record, chance alone can put that many errors in a feature. This many more are allowed.
_SPARE_VALUES = 1.5
# In those thresholds: however well others predict a value, only an error this large counts.
_LEAST_ERROR = 2.0
# Trust falls from 1 to 0 between these multiples of the least error.
ABOUT_THE_LEAST = (0.75, 1.25)
# Where a feature's own tail runs far out, as rain's does, the least error is this times its largest
# trusted value, less _SHORT_TAIL. The next real event may well pass the largest so far.
_PAST_THE_LARGEST = 1.5
# In thresholds. So the least error rises only from about 9σ, and lesser errors cannot raise it.
_SHORT_TAIL = 12.0
# This many features stand for all when the share of each sort of tail is fitted.
FEATURES_TO_POOL = 2000


def sigmas(level: float) -> float:
    """This quantile of a Gaussian's absolute values."""
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


TAIL_SIGMAS = sigmas(_TAIL_LEVEL)


def _medians_in_place(series: Array) -> Array:
    """Each row's median, ignoring NaN. The rows are reordered."""
    if np.isnan(series.sum()):
        return _quantiles(series, 0.5)
    half = series.shape[1] // 2
    series.partition(half)  # with a single pivot, NumPy uses SIMD
    lower = series[:, half] if series.shape[1] % 2 else series[:, :half].max(axis=1)
    return (lower + series[:, half]) / 2


def at_places(ordered: Array, places: Array, count: Array) -> Array:
    """Each ascending row at a fractional place, which is held within its `count` values."""
    places, rows = np.clip(places, 0, np.maximum(count - 1, 0)), np.arange(len(ordered))
    lower, upper = (ordered[rows, edge(places).astype(int)] for edge in (np.floor, np.ceil))
    return lower + (upper - lower) * (places % 1)


def _quantiles(series: Array, levels: Array | float, trust: Array | None = None) -> Array:
    """Each row's quantile, ignoring NaN. The rows may be reordered.

    It is the mean of the sorted values over one unit of weight, so it is continuous in the `trust`.
    """
    if trust is None or (trust == 1).all():
        series.sort()
        count = np.maximum(series.shape[1] - np.isnan(series).sum(axis=1), 1)
        return at_places(series, levels * count - 0.5, count)
    order = np.argsort(series)
    ordered = np.take_along_axis(series, order, axis=1)
    reached = np.cumsum(trust[order] * ~np.isnan(ordered), axis=1)
    start = np.maximum(levels * reached[:, -1] - 0.5, 0.0)[:, None]
    parts = np.diff(np.clip(reached - start, 0.0, 1.0), prepend=0.0)
    # About one of the values, so that equal ones give exactly their value.
    first = ordered[np.arange(len(series)), (parts > 0).argmax(axis=1), None]
    offsets = np.einsum("ij,ij->i", parts, np.nan_to_num(ordered - first))
    return first[:, 0] + offsets / np.maximum(parts.sum(axis=1), 1e-300)


def medians(block: Array, trust: Array | None = None) -> Array:
    """Of each column, ignoring NaN. Several times faster than NumPy's own."""
    series = np.array(block.T, order="C")
    if trust is None or (trust == 1).all():
        return _medians_in_place(series)
    return _quantiles(series, 0.5, trust)


def mad(deviations: Array, trust: Array | None = None) -> Array:
    """Each column's median absolute deviation, scaled to match a Gaussian's σ."""
    return MAD_TO_SIGMA * medians(np.abs(deviations, order="F"), trust)


def tail_thresholds(sizes: Array, trust: Array) -> Array:
    """Where each column's tail begins. Ties at 0 do not count, or it could be at 0."""
    level = max(_TAIL_LEVEL - _SPARE_VALUES / trust.sum(), 0.5)
    zeros, levels = sizes == 0, np.full(sizes.shape[1], level)
    if (tied := np.flatnonzero(zeros.sum(axis=0, dtype=np.int32) > 1)).size:
        ties = np.maximum(trust @ zeros[:, tied] - 1, 0)  # one value may be the median itself
        levels[tied] += (1 - level) * ties / (trust @ ~np.isnan(sizes[:, tied]))
    found = _quantiles(np.array(sizes.T, order="C"), levels, trust)
    return np.nan_to_num(found) * (TAIL_SIGMAS / sigmas(level))


def tail_counts(sizes: Array, thresholds: Array, trust: Array) -> Array:
    """Each column's histogram of (size / threshold)² − 1, in which a row counts by its `trust`."""
    beyond = np.flatnonzero(sizes > thresholds)
    i = beyond // thresholds.size
    j = beyond - i * thresholds.size
    excess = (sizes.ravel()[beyond] / thresholds[j]) ** 2 - 1
    return histogram(excess, j, thresholds.size, None if trust.min() == 1 else trust[i])


@dataclass(frozen=True, eq=False)
class Scales:
    """Each column's median, its MAD if it is to be standardised, and two sizes of the deviations
    that its own tail trusts.

    `spread` is their root mean square, and `least_error` the least that an error must be to count.
    `tail_length` is 1 for a short tail, and else the factor by which the tail raises that error.
    """

    centre: Array
    mad: Array
    spread: Array
    least_error: Array
    tail_length: Array


def _describe(settings: Settings | None, block: Array, trust: Array) -> tuple[Array, Array]:
    """Some figures for each column, and its tail's histogram, packed since columns may be many."""
    centre = medians(block, trust)
    if settings is None:
        return centre[:, None], np.zeros((centre.size, 0))
    sizes = block - centre
    np.abs(sizes, out=sizes)
    threshold = tail_thresholds(sizes, trust)
    deviation = mad(sizes, trust) if settings.standardize else np.zeros(centre.size)
    counts, moving = tail_counts(sizes, threshold, trust), trust @ (sizes > 0)
    in_data = np.zeros(centre.size)
    if not (settings.cells or settings.refit):
        # Errors then stay in the data, but for the log n that Huber's loss withstands.
        cap = _quantiles(np.array(sizes.T, order="C"), 1 - np.log(len(sizes)) / len(sizes))
        in_data = np.nansum(np.minimum(sizes, cap) ** 2, axis=0)
    bulk, count = np.minimum(sizes, threshold, out=sizes), np.full(centre.size, trust.sum())
    if (gaps := np.isnan(bulk)).any():
        bulk[gaps], count = 0.0, count - trust @ gaps
    used = np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1
    figures = [centre, deviation, threshold, trust @ np.square(bulk, out=bulk), count, moving]
    return np.column_stack([*figures, in_data]), counts[:, :used].astype(np.float32)


def _unpacked(counts: Array) -> Array:
    return np.pad(counts.astype(float), ((0, 0), (0, bins.COUNT - counts.shape[1])))


def _trusted_tails(packed: Sequence[Array]) -> Array:
    """For each column, the sum and the largest of its trusted excesses."""
    # The features that stand for all are spread evenly from the lightest tail to the heaviest.
    heaviness = np.concatenate([part @ np.arange(part.shape[1]) ** 2.0 for part in packed])
    chosen = np.zeros(heaviness.size, dtype=bool)
    chosen[evenly_by(heaviness, FEATURES_TO_POOL)] = True
    own = np.split(chosen, np.cumsum([len(part) for part in packed])[:-1])
    sample = np.vstack([_unpacked(part[k]) for part, k in zip(packed, own, strict=True)])
    population, found = Population.of(sample), []
    for counts in (part.astype(float) for part in packed):
        tails = population.tails(counts)
        found.append([tails.trusted_sum(counts), tails.largest_trusted(counts)])
    return np.hstack(found)


def evenly_by(marks: Array, count: int) -> Array:
    """Ascending positions of up to `count` marks, spread evenly from the lowest to the highest."""
    ranks = np.linspace(0, marks.size - 1, min(count, marks.size)).round().astype(int)
    return np.sort(np.argsort(marks, kind="stable")[ranks])


def measure_scales(
    data: Blocks,
    bounds: Array,
    samples: Samples,
    trust: Array,
    seed: int,
    settings: Settings | None = None,
) -> Scales:
    """`bounds` holds each column's lowest and highest value. Without `settings`, sizes are 1."""
    columns = data
    if data.axis == 0:
        rows = samples.subsample(seed)
        columns, trust = MemoryBlocks(data.take(rows), axis=1), trust[rows]
    parts = columns.map_strips(functools.partial(_describe, settings), (trust,))
    figures, packed = zip(*parts, strict=True)
    found = np.concatenate(figures).T
    # A subsample can miss all of a sparse column's values.
    centre = np.where(np.isnan(found[0]), bounds[0], found[0])
    if settings is None:
        return Scales(centre, *np.ones((4, centre.size)))
    _, deviation, threshold, bulk, count, moving, in_data = found
    total, largest = _trusted_tails(packed)
    spread = np.sqrt((bulk + threshold**2 * total) / np.maximum(count, 1))
    spread = np.maximum(spread, np.sqrt(in_data / np.maximum(count, 1)))
    length = np.maximum((_PAST_THE_LARGEST * np.sqrt(1 + largest) - _SHORT_TAIL) / _LEAST_ERROR, 1)
    # Few events, as among counts, show a tail poorly.
    least = _LEAST_ERROR * length * np.maximum(count / (moving + 1), 1)
    return Scales(
        centre,
        np.nan_to_num(deviation),
        np.where(threshold > 0, spread, (bounds[1] - bounds[0]) / np.sqrt(data.shape[0])),
        np.where(threshold > 0, threshold * least, np.inf),
        length,
    )
