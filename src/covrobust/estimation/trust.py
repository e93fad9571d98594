"""The one function of trust: the real scores expected near a score, over those observed there.

That is the local false-discovery rate of Efron, *Large-Scale Inference*. Scores are positive, and
about 1 where they are ordinary. They are counted on a grid, so that counts of parts add up.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._support import Array, ramp

_STEP = 0.025
LOG_SCORES = np.arange(-5.0, 5.0, _STEP)
_EDGES = np.exp(LOG_SCORES + _STEP / 2)
# Scores within about 15% of each other are near.
_KERNEL = np.exp(-0.5 * (np.arange(-48, 49) * _STEP / 0.15) ** 2)
# The share of real scores at which trust is gone, and that from which it is full.
_REAL_SHARE = (0.03, 0.15)
# Trust is a mean over this many steps of the grid to either side.
_GRADUAL = 8
# The tail's fit rests on the scores that this share, or less, pass.
_UPPER_HALF = 0.45
# Real tails grow heavier further out than the quantiles reach, so their shape gets this much more.
_MARGIN = 0.1
# The first fit is no heavier than this, so that errors cannot pass for a tail. Every shape is drawn
# towards it, as by so many scores beyond the last quantile.
_LIGHT, _FEW = 0.02, 20
# Real scores only get rarer among this top share, and from this size on. Where they get this many
# times commoner again, they do not shape the tail.
_THINNING, _UNUSUAL, _SECOND_PEAK = (0.25, 0.2), (1.2, 1.8), (1.6, 1.2)


@dataclass(frozen=True)
class Tail:
    """What real scores may look like: a generalised Pareto tail with a shape within `shapes`.

    It is fitted up to the score that the share `top` pass, which counts as at least `least_top`.
    Its quantiles differ by at least the share `least_step`, whatever the ties. `jumps` weighs a
    further, cubic tail of rare events, which only heavy tails have. Both fade out further on, the
    later the wider the scores are spread and the larger `reach` is. Trust asks for `wariness`
    times the usual evidence. A quantile is the mean over the share `averaged` of the scores that
    pass it.
    """

    top: float
    shapes: tuple[float, float]
    least_step: float
    least_top: float = 0.0
    jumps: float = 0.0
    reach: float = math.inf
    wariness: float = 1.0
    averaged: float = 0.2


def count_scores(scores: Array, weights: Array) -> Array:
    """The weight at each of `LOG_SCORES`. A score is shared between the two that enclose it."""
    places = np.maximum(scores, 1e-9).ravel()
    np.log(places, out=places)
    places -= LOG_SCORES[0]
    places *= 1 / _STEP
    below, weights = places.clip(0, LOG_SCORES.size - 1, places).astype(np.intp), np.ravel(weights)
    places -= below
    upper = np.bincount(below, np.multiply(places, weights, out=places), LOG_SCORES.size)
    return np.bincount(below, weights, LOG_SCORES.size) - np.diff(upper, prepend=0.0)


@dataclass(frozen=True, eq=False)
class TrustCurve:
    """The `trust` at each of `LOG_SCORES`, which falls from 1 to 0."""

    trust: Array

    @classmethod
    def of(cls, counts: Array, tail: Tail, ordinary: Array | None = None) -> Self:
        """From `count_scores`. The tail is fitted to the `ordinary` part of the counts, or to all,
        and then again without the scores that it cannot explain.
        """
        real, ordinary = np.ones(counts.size), counts if ordinary is None else ordinary
        ordinary = ordinary * _before_second_peak(ordinary)
        for heaviest in (_LIGHT, tail.shapes[1], tail.shapes[1]):
            real = _real_shares(counts, ordinary * np.minimum(2 * real, 1), tail, heaviest)
        trust = ramp(np.log(real / tail.wariness + 1e-300), *np.log(_REAL_SHARE))
        # Under a light tail trust would else be lost over a tiny change in the score.
        ends = np.cumsum(np.concatenate([np.zeros(_GRADUAL + 1), 1 - trust, np.ones(_GRADUAL)]))
        trust = 1 - (ends[2 * _GRADUAL + 1 :] - ends[: trust.size]) / (2 * _GRADUAL + 1)
        trust = np.minimum.accumulate(trust * (trust > 1e-9))
        trust[0], trust[-1] = 1.0, 0.0
        return cls(trust)

    @classmethod
    def about(cls, cutoff: float) -> Self:
        """A curve of the usual steepness, for which only the `cutoff` was kept."""
        return cls(ramp(LOG_SCORES - math.log(cutoff), 0.1, -0.1))

    @property
    def cutoff(self) -> float:
        """The score that has a trust of a half."""
        return math.exp(np.interp(-0.5, -self.trust, LOG_SCORES))

    @property
    def onset(self) -> float:
        """Scores up to this have full trust."""
        return math.exp(LOG_SCORES[np.count_nonzero(self.trust == 1) - 1])

    def __call__(self, scores: Array) -> Array:
        trust, doubted = np.ones(scores.shape), scores > self.onset
        trust[doubted] = np.interp(np.log(scores[doubted]), LOG_SCORES, self.trust)
        return trust


def _before_second_peak(counts: Array) -> Array:
    reached = np.cumsum(counts)
    nearby, top = _nearby(reached) + 1, ramp(1 - reached / (reached[-1] + 1e-9), *_THINNING)
    top *= ramp(np.exp(LOG_SCORES), *_UNUSUAL)
    rarest = np.minimum.accumulate((nearby + 2 * np.sqrt(nearby)) / (top + 1e-9))
    return np.minimum.accumulate(ramp(nearby / rarest, *_SECOND_PEAK))


def _real_shares(counts: Array, credited: Array, tail: Tail, heaviest: float) -> Array:
    """At each score, the share of those nearby that a tail through the `credited` ones explains."""
    edges, reached = _EDGES, (np.maximum(credited, 0.0) + 1e-9).cumsum()
    ratio = math.sqrt(_UPPER_HALF / tail.top)
    passing = reached[-1] * tail.top * ratio ** np.arange(2.0, -1, -1)
    # Each quantile is a mean over some scores, so that it cannot jump across a gap between them.
    width = np.maximum(tail.averaged * passing, 1.0)[:, None]
    parts = np.diff(np.clip((reached - reached[-1] + passing[:, None]) / width, -0.5, 0.5), axis=1)
    low, middle, high = np.exp(parts @ LOG_SCORES[1:] / (parts.sum(axis=1) + 1e-300))
    high, low = max(high, middle * (1 + tail.least_step)), min(low, middle / (1 + tail.least_step))
    low, middle, high = np.array([low, middle, high]) * max(tail.least_top / high, 1)
    # The gaps between such quantiles of a generalised Pareto tail grow by ratio ** shape.
    shape = math.log((high - middle) / (middle - low)) / math.log(ratio) + _MARGIN
    # The fewer scores reach the last quantile, the less they show, and the more is allowed for.
    shown = passing[-1] / (passing[-1] + _FEW)
    shape = shown * min(max(shape, tail.shapes[0]), heaviest) + (1 - shown) * _LIGHT
    shape += 1 / (passing[-1] + 1)
    step = (high - middle) ** shown * ((high - low) / (1 + ratio**-shape)) ** (1 - shown)
    steps = (np.maximum(edges, low) - high) / step * (1 - ratio**-shape)
    beyond = np.exp(np.minimum(-np.log(np.maximum(1 + steps, 1e-300)) / shape, 2 * math.log(ratio)))
    beyond += tail.jumps * max(shape, 0) * np.minimum(high / edges, 1) ** 3
    reach = tail.reach * high * (high / low) ** 3
    beyond *= np.exp(-np.square(np.maximum(edges - high, 0.0) / reach))
    expected = _nearby(-passing[-1] * beyond)
    seen = np.cumsum(counts)
    # A score has at least itself nearby, so the curve also holds for one that was not counted.
    observed = np.maximum(_nearby(np.maximum(seen, np.interp(low, edges, seen))), 1.0)
    in_tail = ramp(np.log(edges / high), 0.0, 2 * _STEP)
    return np.minimum.accumulate(np.minimum(expected / observed, 1) ** in_tail)


def _nearby(cumulative: Array) -> Array:
    counts = np.zeros(cumulative.size)
    np.maximum(cumulative[1:] - cumulative[:-1], 0.0, out=counts[1:])
    return np.convolve(counts, _KERNEL, "same")
