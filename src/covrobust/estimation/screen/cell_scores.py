"""Each cell's error, in standard deviations of the errors in its feature and its sample.

Vectors run along the data's longer axis: samples in tall data, and features' histories in wide
data. So the model that predicts them has the size of the shorter one. Judging a cell by what the
others predict is the idea of Rousseeuw and Van den Bossche, *Detecting Deviating Data Cells*.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._support import Array, ramp
from ...linalg.partial import top_eigenpairs
from ..noise_scales import rescaled
from ..prepare.scaling import MAD_TO_SIGMA, TAIL_SIGMAS, tail_thresholds
from .predictions import FactorModel

# From this score on, a value is a *suspect* and helps less to predict the others. One Gaussian
# value in a thousand is.
SUSPECT = 3.3
# From this score on it does not help at all. A whole σ lies between the two, so that nothing jumps.
_LEFT_OUT = 4.3
# Before any error is known, a value's say falls from 1 to 0 as its own size goes from the second of
# these many spreads to the first. The next round restores those that were wronged.
_AT_FIRST = (3.6, 2.8)
# One round finds the suspects, one clears those that were blamed for a neighbour, one confirms.
_ROUNDS = 3
# In spreads: the least noise against which suspects are found. So a small departure from a tight
# relation makes none.
_LEAST_FOR_SUSPECTS = 0.4
# In spreads: the least noise in a score, so that rounding in an exact relation is not scored.
_LEAST_FOR_SCORES = 1e-3
# No value shapes the model by more than this many of its feature's spreads.
_MOST_PULL = 8.0
# Noise that rests on this many values may well be twice what they show, as in Student's t.
_FEW_VALUES = 5.0
# A sample whose typical value is beyond this many spreads is scaled down as a whole.
_ORDINARY_LEVEL = 1.5
# √count times the relative standard error of a MAD.
_MAD_ERROR = 1.17
# A sample counts as volatile once the scale of its errors is this many standard errors over 1.
_CHANCE = 2.0
# That bar rises by this times the share of suspects. Many wild cells will often share a sample,
# and must not pass for its volatility.
_CROWDED = 20.0


@dataclass(frozen=True, eq=False)
class Scoring:
    """The model of the vectors along `axis`, and the scales that were found with it.

    More samples are scored with the features' `noise` and the `unshared` part of their suspects'
    errors. More features are scored with the samples' `level` of values and `volatility` of errors.
    A sample is volatile as far as its errors pass `chance` standard errors.
    """

    model: FactorModel
    axis: int
    noise: Array
    unshared: Array | float = 0.0
    chance: float = 1.0
    level: Array = field(default_factory=lambda: np.ones(1))
    volatility: Array = field(default_factory=lambda: np.ones(1))


@dataclass(frozen=True, eq=False)
class Scores:
    """Absolute `errors`, and the `sizes` that they would have on an ordinary day with no gaps.

    Both are in the features' spreads, and NaN in gaps. A score is a size over the `noise`.
    """

    errors: Array
    sizes: Array
    noise: Array
    scoring: Scoring


def score_cells(
    values: Array, axis: int, trust: Array, known: Scoring | None = None, independent: float = 1.0
) -> Scores:
    """`values` (n, d) are in the features' spreads.

    Unless a scoring is `known`, one is fitted, to vectors of which this share is `independent`.
    """
    fixed_features = known if axis == 0 else None
    fixed_samples = known if axis == 1 else None
    gaps, weights = np.isnan(values), ramp(np.abs(values), *_AT_FIRST)
    level = fixed_samples.level if fixed_samples else _sample_levels(values)
    values = np.where(gaps, 0.0, values / level[:, None])
    model, noise, mended = None, None, values * weights
    for _ in range(_ROUNDS):
        model = known.model if known else _fitted_model(mended, axis, trust, independent, model)
        found = model.errors_given(*(np.moveaxis(x, axis, 0) for x in (values, weights)))
        signed, widening = (np.moveaxis(x, 0, axis) for x in found)
        errors = np.where(gaps, np.nan, np.abs(signed) * level[:, None])
        if fixed_features:
            noise, sizes = fixed_features.noise, errors / widening
        else:
            noise, sizes = error_scales(errors / widening, noise, trust)
        suspects = np.average(np.mean((1 - weights) * ~gaps, axis=1), weights=trust)
        chance = known.chance if known else _CHANCE + _CROWDED * float(suspects)
        volatility = (
            fixed_samples.volatility if fixed_samples else volatilities(sizes / noise, chance)
        )
        sizes /= volatility[:, None]
        weights = ramp(sizes / np.maximum(noise, _LEAST_FOR_SUSPECTS), _LEFT_OUT, SUSPECT)
        mended = values - (1 - weights) * signed

    # What the others foretell as they stand is an event that they share. Among many errors that
    # happens by chance, so a suspect is cleared no further than its feature's are on average.
    assert model is not None and noise is not None
    standing = model.errors(np.moveaxis(np.where(gaps, mended, values), axis, 0))
    left = np.minimum(np.abs(np.moveaxis(standing, 0, axis)) / (np.abs(signed) + 1e-300), 1.0)
    suspicion = (1 - weights) * ~gaps
    unshared = trust @ (suspicion * left) / (trust @ suspicion + 1)
    unshared = fixed_features.unshared if fixed_features else unshared
    left = 1 - suspicion * (1 - np.maximum(left, unshared) ** 2)
    sizes = np.maximum(sizes * left, np.minimum(sizes, SUSPECT * noise))
    scoring = Scoring(model, axis, noise, unshared, chance, level, volatility)
    return Scores(errors * left, sizes, noise, scoring)


def _fitted_model(
    mended: Array, axis: int, trust: Array, independent: float, last: FactorModel | None
) -> FactorModel:
    """One more step of factor analysis from the `last` model, on values without their errors."""
    vectors = np.moveaxis(np.clip(mended, -_MOST_PULL, _MOST_PULL), axis, 0)
    weights = trust if axis == 0 else np.ones(len(vectors))
    vectors, count = vectors * np.sqrt(weights)[:, None], weights.sum()
    scatter = vectors.T @ vectors / count
    variances = np.maximum(np.diag(scatter), _LEAST_FOR_SCORES**2)
    return FactorModel.of(
        lambda scale, count: top_eigenpairs(rescaled(scatter, 1 / scale), count),
        variances,
        last.noise if last else variances,
        count * independent,
    )


def error_scales(sizes: Array, earlier: Array | None, trust: Array) -> tuple[Array, Array]:
    """The root mean square of the errors that are no suspects, and each size as if left out of it.

    In a short record, suspects would otherwise stand apart only for having been left out.
    """
    if earlier is None:
        earlier = np.maximum(tail_thresholds(sizes, trust) / TAIL_SIGMAS, _LEAST_FOR_SCORES)
    weights = ramp(sizes / earlier, _LEFT_OUT, SUSPECT) * trust[:, None]
    squares = weights * np.fmax(sizes, 0.0) ** 2
    count, total = np.maximum(weights.sum(axis=0), 2), squares.sum(axis=0)
    noise = np.maximum(np.sqrt(total / count), _LEAST_FOR_SCORES)
    without = np.maximum((total - squares) / (count - weights), _LEAST_FOR_SCORES**2)
    return noise, sizes * (noise / (1 + _FEW_VALUES / count)) / np.sqrt(without)


def _row_scales(sizes: Array) -> tuple[Array, Array | int]:
    """Each row's robust σ and count. By the lower median, one wild cell of two is not typical."""
    gaps = np.isnan(sizes)
    if not gaps.any():
        middle = (sizes.shape[1] - 1) // 2
        return MAD_TO_SIGMA * np.partition(sizes, middle, axis=1)[:, middle], sizes.shape[1]
    counts = np.maximum(sizes.shape[1] - gaps.sum(axis=1), 1)
    middles = np.sort(sizes, axis=1)[np.arange(len(sizes)), (counts - 1) // 2]
    return MAD_TO_SIGMA * np.nan_to_num(middles), counts


def _sample_levels(values: Array) -> Array:
    return np.maximum(_row_scales(np.abs(values))[0] / _ORDINARY_LEVEL, 1.0)


def volatilities(scores: Array, standard_errors: float = _CHANCE) -> Array:
    """Each sample's scale of errors, where it exceeds 1 by more than chance."""
    scales, counts = _row_scales(scores)
    chance = 1 + standard_errors * _MAD_ERROR / np.sqrt(counts)
    return np.maximum(np.minimum((scales / chance) ** 2, scales * np.sqrt(chance)), 1.0)
