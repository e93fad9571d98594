"""How far out a cell must be to count as wild, given the tails of all cells and of its feature."""

import functools
from dataclasses import dataclass

import numpy as np

from ...._support import Array
from .scores import SHOULDER, SUSPECT, TRUSTED_WITHIN

# Student's degrees of freedom, from Gaussian down to a variance that barely exists.
_TAILS = np.concatenate([[1e4], np.geomspace(60, 3, 14)])
_SCALES = np.linspace(0.7, 1.2, 21)
_BINS = 8
# A lighter tail is preferred unless its log-likelihood is lower by this much.
_PREFER_LIGHT = 1.5
_LIGHT_TAIL = 15.0
# The share of false discoveries. Under a heavy tail, a strict one would let splits through.
_FALSE_UNDER_LIGHT, _FALSE_UNDER_HEAVY = 0.01, 0.2
_MOST_FALSE_ALARMS = 5e-4
# Heavy tails are heavier far out than the bulk suggests. They are taken to follow a power law,
# as heavy as the counts between these scores allow, and at most the inverse cube of returns.
_POWERS = np.linspace(5.0, 3.0, 9)
_NEAR, _MIDDLE, _FAR, _FURTHEST = SUSPECT, 4.5, 6.0, 9.0
# A count is well above another at this ratio, and this much more.
_WELL_ABOVE, _BEYOND_CHANCE = 3, 5
# A scale from n values gives Gaussian errors about this many degrees of freedom for each.
_FREEDOM_PER_VALUE, _FEW_VALUES = 0.6, 100
_BEYOND_ONE_SIGMA = 0.3173
# In standard errors, a shoulder that gives a feature a tail of its own. The second is for data with
# errors in most features, where a wrong guess would leave many of them in.
_OWN_TAIL, _OWN_TAIL_AMONG_ERRORS = 2.5, 5.0
_OWN_FREEDOM = 2.5
# Past the cut-off, a count that falls below this share within a step of this ratio is still tail.
_STILL_FALLING, _STEP = 0.6, 1.25
# A cut-off beyond this score costs the tail too little to be worth moving.
_VALLEY_WITHIN = 12.0


@dataclass(frozen=True)
class Tail:
    """The common cut-off, and the chance that a clean cell is allowed of passing it."""

    cutoff: float
    chance: float
    is_heavy: bool
    shoulder: float
    errors_abound: bool


def _student_cutoff(freedom: Array | float, chance: float) -> Array:
    from scipy.special import stdtrit

    return -stdtrit(freedom, chance / 2)


@functools.cache
def _bin_chances() -> Array:
    """By tail and scale, each bin's logarithmic share of the scores that are not far out."""
    from scipy.special import stdtr

    edges = np.linspace(0, TRUSTED_WITHIN, _BINS + 1) / _SCALES[:, None]
    masses = np.diff(stdtr(_TAILS[:, None, None], edges))
    return np.log(masses / masses.sum(axis=2, keepdims=True))


def binned(scores: Array) -> Array:
    """For each feature, the counts in each bin, then of the far scores, then of the gaps."""
    places = scores * (_BINS / TRUSTED_WITHIN)
    bins = np.fmin(np.minimum(places, _BINS, out=places), _BINS + 1, out=places).astype(np.intp)
    bins += np.arange(scores.shape[1]) * (_BINS + 2)
    return np.bincount(bins.ravel(), minlength=scores.shape[1] * (_BINS + 2)).reshape(-1, _BINS + 2)


def _shoulder(counts: Array) -> Array:
    return counts[..., int(SHOULDER * _BINS / TRUSTED_WITHIN) : _BINS].sum(axis=-1)


def fit_tail(scores: Array, by_feature: Array, n_cells: int) -> Tail:
    """From the shape of the bulk, which errors do not reach. `n_cells` are to be judged in all.

    The cut-off follows Benjamini and Hochberg: strict in clean data, and less so among errors.
    """
    from scipy.special import stdtr

    counts = by_feature.sum(axis=0)
    likelihood, seen = _bin_chances() @ counts[:_BINS], max(counts[:-1].sum(), 1)
    best = int(np.argmax(likelihood.max(axis=1) >= likelihood.max() - _PREFER_LIGHT))
    scale = _SCALES[likelihood[best].argmax()]
    freedom = min(_TAILS[best], max(_FREEDOM_PER_VALUE * seen / scores.shape[1], 2.0))

    ordered, edges = np.sort(scores[scores > SUSPECT]), np.array([_NEAR, _MIDDLE, _FAR, _FURTHEST])
    near, middle, far = np.diff(np.searchsorted(ordered, edges))
    foreseen = 2 * seen * np.diff(stdtr(freedom, edges / scale))[1]
    runs_on = near > middle > _WELL_ABOVE * max(foreseen, far) + _BEYOND_CHANCE
    heavy = bool(_TAILS[best] < _LIGHT_TAIL or runs_on)
    false = _FALSE_UNDER_HEAVY if heavy else _FALSE_UNDER_LIGHT
    masses = -np.diff(edges ** -_POWERS[:, None])
    decay = (middle + 2 * np.sqrt(middle + 1)) / max(near, 1)  # two standard errors heavier
    power = np.interp(decay, masses[:, 1] / masses[:, 0], _POWERS)
    mass = heavy * near / seen / (_NEAR**-power - _MIDDLE**-power)

    shares = np.append(np.arange(ordered.size, 0, -1) / seen, 1 / n_cells)
    by_power = (mass / (false * shares)) ** (1 / power)
    cutoff, beyond = SUSPECT, 0
    while True:
        chance = min(false * shares[beyond], _MOST_FALSE_ALARMS)
        cutoff = max(cutoff, by_power[beyond], scale * _student_cutoff(freedom, chance))
        if (passing := int(np.searchsorted(ordered, cutoff, side="right"))) <= beyond:
            break
        beyond = passing
    cutoff = _valley(ordered, cutoff)
    shoulder = _shoulder(counts) / max(counts[:_BINS].sum(), 1)
    abound = 2 * np.count_nonzero(by_feature[:, _BINS] > 1) > len(by_feature)
    return Tail(float(cutoff), float(chance), heavy, float(shoulder), bool(abound))


def _valley(ordered: Array, cutoff: float) -> float:
    """Many far errors lower the cut-off into the tail, though they begin only where it ends."""
    while cutoff < _VALLEY_WITHIN:
        first, second = np.diff(np.searchsorted(ordered, cutoff * _STEP ** np.arange(3)))
        if second >= _STILL_FALLING * first or first - second <= 2 * np.sqrt(first + second):
            break
        cutoff *= _STEP
    return cutoff


def feature_cutoffs(counts: Array, tail: Tail) -> Array:
    """The common cut-off, raised for features with few values or with a heavy tail of their own."""
    near, far, shoulder = counts[:, :_BINS].sum(axis=1), counts[:, _BINS], _shoulder(counts)
    expected = np.maximum(tail.shoulder * near, 1.0)
    excess = (shoulder - expected) / np.sqrt(expected)
    if tail.errors_abound:
        heavy = excess > _OWN_TAIL_AMONG_ERRORS
    else:  # far values count as evidence too, where the shoulder leads up to them
        heavy = (excess > _OWN_TAIL) | ((excess > 1) & (excess + far / np.sqrt(expected) > 3))
    values = near + far
    freedom = np.where(values < _FEW_VALUES, np.maximum(_FREEDOM_PER_VALUE * values, 1.0), np.inf)
    distinct, which = np.unique(
        np.where(heavy, np.minimum(freedom, _OWN_FREEDOM), freedom), return_inverse=True
    )
    own = _student_cutoff(distinct, tail.chance) / _student_cutoff(distinct, _BEYOND_ONE_SIGMA)
    return np.maximum(own[which], tail.cutoff)
