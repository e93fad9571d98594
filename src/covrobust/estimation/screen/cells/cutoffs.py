"""How far out a cell must be to count as wild, given the tails of all cells and of its feature."""

import functools
from dataclasses import dataclass

import numpy as np

from ...._support import Array
from ...prepare.scaling import many_ties
from .scores import SUSPECT, TRUSTED_WITHIN

# Student's degrees of freedom, from Gaussian down to a variance that barely exists.
_TAILS = np.concatenate([[1e4], np.geomspace(60, 3, 14)])
_SCALES = np.linspace(0.7, 1.2, 21)
_BINS = 8
_SHOULDER = 2.5
# The share of false discoveries. Under a heavy tail, a strict one would let splits through.
_LIGHT_TAIL, _FALSE_UNDER_LIGHT = 15.0, 0.01
_HEAVY_TAIL, _FALSE_UNDER_HEAVY = 5.0, 0.25
_MOST_FALSE_ALARMS = 5e-4
# A scale from n values gives Gaussian errors about this many degrees of freedom for each.
_FREEDOM_PER_VALUE = 0.6
# In standard errors, a shoulder that gives a feature a tail of its own. The second is for data with
# errors in most features, where a wrong guess would leave many of them in.
_OWN_TAIL, _OWN_TAIL_AMONG_ERRORS = 2.5, 5.0
_OWN_FREEDOM = 2.5
# Rain has a wall this near its median, in robust σ, and a far longer tail on the other side.
_WALL_WITHIN, _WALL_SHARE, _LONGER_SIDE = 1.1, 0.05, 2.0
_MOST_WILD = 0.25
# In robust σ. A smaller error is not wild, however well the other features predict the value.
_LEAST_ERROR = 2.0
# Such a feature's values count as errors only past a step of this ratio, above enough others.
_STEP_TO_ERRORS = 20.0
_FEWEST_EVENTS = 10


@dataclass(frozen=True)
class Tail:
    """The Student's t of the scores, and the chance that a clean cell passes `cutoff`."""

    freedom: float
    scale: float
    chance: float
    shoulder: float
    errors_abound: bool

    @property
    def is_heavy(self) -> bool:
        return self.freedom < _LIGHT_TAIL

    @property
    def cutoff(self) -> float:
        return float(self.cutoff_at(self.freedom))

    def cutoff_at(self, freedom: Array | float) -> Array:
        from scipy.special import stdtrit

        return np.maximum(-self.scale * stdtrit(freedom, self.chance / 2), SUSPECT)


@functools.cache
def _bin_chances() -> Array:
    """By tail and scale, each bin's logarithmic share of the scores that are not far out."""
    from scipy.special import stdtr

    edges = np.linspace(0, TRUSTED_WITHIN, _BINS + 1) / _SCALES[:, None]
    masses = np.diff(stdtr(_TAILS[:, None, None], edges))
    return np.log(masses / masses.sum(axis=2, keepdims=True))


def _binned(scores: Array) -> Array:
    """For each feature, the counts in each bin, then of the far scores, then of the gaps."""
    bins = np.fmin(np.minimum(scores * (_BINS / TRUSTED_WITHIN), _BINS), _BINS + 1).astype(np.intp)
    bins += np.arange(scores.shape[1]) * (_BINS + 2)
    return np.bincount(bins.ravel(), minlength=scores.shape[1] * (_BINS + 2)).reshape(-1, _BINS + 2)


def _shoulder(counts: Array) -> Array:
    return counts[..., int(_SHOULDER * _BINS / TRUSTED_WITHIN) : _BINS].sum(axis=-1)


def fit_tail(scores: Array, n_cells: int) -> Tail:
    """From the shape of the bulk, which errors do not reach. `n_cells` are to be judged in all.

    The chance follows Benjamini and Hochberg: strict in clean data, and less so among errors.
    """
    by_feature = _binned(scores)
    counts = by_feature.sum(axis=0)
    likelihood = _bin_chances() @ counts[:_BINS]
    tail, scale = np.unravel_index(likelihood.argmax(), likelihood.shape)
    seen = max(counts[:-1].sum(), 1)
    freedom = min(
        float(_TAILS[tail]), max(_FREEDOM_PER_VALUE * seen / max(scores.shape[1], 1), 2.0)
    )
    false = np.exp(
        np.interp(
            np.log(freedom),
            np.log([_HEAVY_TAIL, _LIGHT_TAIL]),
            np.log([_FALSE_UNDER_HEAVY, _FALSE_UNDER_LIGHT]),
        )
    )
    shoulder = _shoulder(counts) / max(counts[:_BINS].sum(), 1)
    abound = 2 * np.count_nonzero(by_feature[:, _BINS] > 1) > len(by_feature)
    far, chance = scores[scores > SUSPECT], _MOST_FALSE_ALARMS
    while True:
        found = Tail(freedom, float(_SCALES[scale]), chance, float(shoulder), bool(abound))
        chance = false * max(np.count_nonzero(far > found.cutoff) / seen, 1 / n_cells)
        if chance >= found.chance:
            return found


def feature_cutoffs(scores: Array, tail: Tail) -> Array:
    """The common cut-off, raised for features with few values or with a heavy tail of their own."""
    counts = _binned(scores)
    near, far, shoulder = counts[:, :_BINS].sum(axis=1), counts[:, _BINS], _shoulder(counts)
    expected = np.maximum(tail.shoulder * near, 1.0)
    excess = (shoulder - expected) / np.sqrt(expected)
    if tail.errors_abound:
        heavy = excess > _OWN_TAIL_AMONG_ERRORS
    else:  # far values count as evidence too, where the shoulder leads up to them
        heavy = (excess > _OWN_TAIL) | ((excess > 1) & (excess + far / np.sqrt(expected) > 3))
    freedom = np.minimum(tail.freedom, np.maximum(_FREEDOM_PER_VALUE * (near + far), 1.0))
    distinct, which = np.unique(
        np.where(heavy, np.minimum(freedom, _OWN_FREEDOM), freedom), return_inverse=True
    )
    return tail.cutoff_at(distinct)[which]


def one_sided(values: Array) -> Array:
    """The features that no bell curve describes: rain, counts with many ties, trace amounts."""
    seen = np.count_nonzero(~np.isnan(values), axis=0)

    def common(where: Array, share: float) -> Array:
        return np.count_nonzero(where, axis=0) > share * seen + 1

    odd = many_ties(values) | common(np.abs(values) > TRUSTED_WITHIN, _MOST_WILD)
    for wall, tail in ((values < -_WALL_WITHIN, 1), (values > _WALL_WITHIN, -1)):
        if (walled := np.count_nonzero(wall, axis=0) < _WALL_SHARE * seen).any():
            odd |= walled & common(tail * values > _LONGER_SIDE, _WALL_SHARE)
    return odd


def least_errors(values: Array, odd: Array) -> Array:
    """The least error that counts: a fixed one, or for `odd` features a leap past all events."""
    least = np.full(odd.size, _LEAST_ERROR)
    if odd.any():
        sizes = np.sort(np.nan_to_num(np.abs(values[:, odd])), axis=0)
        events = np.cumsum(sizes > 0, axis=0)
        enough = (events >= np.maximum(events[-1] / 2, _FEWEST_EVENTS)) & (sizes >= 1)
        leaps = enough[:-1] & (sizes[1:] > _STEP_TO_ERRORS * sizes[:-1])
        last = np.where(leaps.any(axis=0), leaps.argmax(axis=0), -1)
        least[odd] = _STEP_TO_ERRORS * np.maximum(sizes[last, np.arange(last.size)], 1.0)
    return least
