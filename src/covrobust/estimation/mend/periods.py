"""Faults that last: stretches in which one feature's errors are large, or its values are stuck.

Arrays are features × samples, in the order of time.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, ramp
from ..prepare.scaling import medians
from .look import Look
from .neighbours import CLIP, Around
from .serial import carried
from .sizes import GROSS
from .stretches import LONGEST, Stretch, clipped, far_windows, true_spread, weights_of, with_onset
from .values import Gauge

# A stretch loses its trust as it passes these many standard errors from the rest of its feature.
_SIGNIFICANT = (6.3, 7.7)
# In the feature's σ elsewhere, or that of the places around if it is larger: a stretch whose
# errors stay under the first size harms nothing.
_HARMLESS = (1.5, 2.5)
# The start takes both to be this many times larger.
_BOLDER = 1.6
# Errors that follow no pattern may be a volatile spell, and must be this many times larger.
_MERELY_LOUD = 3.0
# A fault's errors follow a constant, the time and the prediction.
_TERMS = 3
# A stretch is one sensor's own as these shares of its errors lie beyond all the values around.
_ALONE = (0.65, 0.85)
# Without places, a feature counts as one of those around from a correlation of one over this.
_RELATED = 3.0
# So many wild values in a row are a lasting fault, even if the scan cannot tell among so few.
_SHORTEST = 3
# Successive values are tied as their difference falls through these shares of the mean one.
_TIED = (3e-3, 1e-3)
# A run of ties is stuck as it passes these multiples of the usual one, which is at least the last.
_STUCK, _LEAST_RUN = (12.0, 20.0), 0.25


@dataclass(frozen=True, eq=False)
class Periods:
    """The `trust` (k, n) that lasting faults leave to the values of some `features`."""

    features: Array
    trust: Array

    def applied(self, trust: Array, places: Array | slice = slice(None)) -> Array:
        """For the samples at these `places`."""
        trust = trust.copy()
        trust[self.features] = np.minimum(trust[self.features], self.trust[:, places])
        return trust

    def numbers(self, features: Array, places: Array) -> Array:
        """Which of its feature's periods each of these cells lies in, from 1, or else 0."""
        inside, found = self.trust < 0.5, np.zeros(features.size)
        counts = np.cumsum(np.diff(inside, prepend=False) & inside, axis=1) * inside
        some = np.isin(features, self.features)
        found[some] = counts[np.searchsorted(self.features, features[some]), places[some]]
        return found


def find_periods(
    look: Look, trust: Array, expected: Array, counted: Array, gauge: Gauge, unit: Array | None
) -> Periods:
    """From the look's errors, their `trust` one by one and their `expected` sizes. Features with
    places come with their `unit`.
    """
    look = replace(look, errors=_centred(look.errors, look.known))
    trust = np.minimum(_stuck(look, gauge), _in_a_row(look, trust, counted))
    return _Scan(look, counted, gauge, unit).periods(look.errors / expected, trust)


def first_periods(
    look: Look, expected: Array, counted: Array, around: Around | None, unit: Array
) -> Periods:
    """Before there is a model, which would learn them. Each feature is regressed on the middle of
    those around it, or of all, by their changes, since a lasting fault hardly affects those.
    """
    given, d = look.given.clip(-GROSS, GROSS), len(look.given)
    if around is None:
        middle = medians(given)[None] * (d > 2)
    else:
        near = (given * unit[:, None])[around.nearest.T] / unit[:, None]
        middle = (near.sum(axis=0) - near.max(axis=0) - near.min(axis=0)) * (d > 3) / 2
    own, theirs = np.diff(given), np.diff(middle)
    weights = counted[:, 1:] * counted[:, :-1] / (1 + np.abs(own) + np.abs(theirs)) ** 2
    slopes = np.vecdot(own * weights, theirs) / (np.vecdot(theirs * weights, theirs) + 1e-9)
    errors = _centred(given - slopes[:, None] * middle, look.known)
    scores = errors / expected
    squares = np.vecdot(np.minimum(np.square(scores), CLIP**2), counted)
    scores /= np.sqrt(squares / (counted.sum(axis=1) + 1e-9) + 1e-4)[:, None]
    gauge = Gauge(np.ones(d), 1 / unit, around or Around.evenly(np.arange(d)[:, None]))
    scan = _Scan(replace(look, errors=errors), counted, gauge, unit if around else None, _BOLDER)
    return scan.periods(scores, np.ones(given.shape))


def _centred(errors: Array, known: Array) -> Array:
    centres = np.nan_to_num(medians(np.where(known > 0, errors, np.nan).T))
    return (errors - centres[:, None]) * known


@dataclass(frozen=True, eq=False)
class _Scan:
    look: Look
    counted: Array
    gauge: Gauge
    unit: Array | None
    boldness: float = 1.0

    def periods(self, scores: Array, trust: Array) -> Periods:
        """The `trust`, without that of the stretches whose signed `scores` stand out."""
        taken, errors = np.zeros(scores.shape, dtype=bool), self.look.errors
        for j, start, stop in far_windows(scores, self._own_errors, self.counted):
            if taken[j, start:stop].any():
                continue
            found = Stretch.near(slice(start, stop), scores[j], self.counted[j])
            taken[j, start:stop] = taken[j, found.samples] = True
            if doubt := ramp(self.boldness * found.score, *_SIGNIFICANT):
                taken[j, own := with_onset(found.samples, errors[j], self.counted[j])] = True
                for test in self._alone, self._harm, self._blame:
                    doubt = doubt and doubt * test(j, own)
                trust[j, own] = np.minimum(trust[j, own], 1 - doubt)
        features = np.flatnonzero(trust.min(axis=1) < 1)
        return Periods(features, trust[features])

    def _harm(self, j: int, own: slice) -> float:
        """From 0 to 1. An offset, a drift and a unit make errors that follow a line in time and in
        the prediction. A real event instead scatters them more than elsewhere.
        """
        look, (inside, outside) = self.look, weights_of(own, self.counted[j])
        if (count := inside.sum()) <= _TERMS:
            return 0.0
        samples, roots = np.arange(inside.size)[own], np.sqrt(inside[own] / count)
        errors = clipped(look.errors[j], inside)[own] * roots
        terms = np.array([roots, samples * roots, (look.given[j] - look.errors[j])[own] * roots]).T
        fitted = terms @ np.linalg.lstsq(terms, errors)[0]
        scatter = np.linalg.norm(errors - fitted) * np.sqrt(count / (count - _TERMS))
        outside *= look.trust[j] + 1e-3
        outside /= outside.sum()
        usual, spread = (
            np.sqrt(np.square(x - x @ outside) @ outside)
            for x in (look.errors[j].clip(-CLIP, CLIP), look.given[j].clip(-CLIP, CLIP))
        )
        share = look.known[j, own].sum() / look.known[j].sum()
        least = true_spread(share) * self.gauge.spread[j]
        if self.unit is not None:
            around = self.gauge.around.nearest[j]
            least = np.median(self.unit[around] * self.gauge.spread[around]) / self.unit[j]
        size = np.sqrt(np.sum(fitted**4 / roots**2) / (fitted @ fitted + 1e-300))
        size = max(size - 2 * max(scatter - usual, 0), scatter / _MERELY_LOUD)
        harm = ramp(self.boldness * size / max(spread, least), *_HARMLESS)
        return float(harm * min(count - _TERMS, 1) * ramp(share, *LONGEST))

    def _own_errors(self, some: Array) -> Array:
        """In σ, and no larger than the part of each value that lies beyond all those around."""
        errors, given = self.look.errors[some], self.look.given[some]
        if self.unit is not None:
            around = self.gauge.around.nearest[some].T
            others = self.look.values[around] * (self.unit[around] / self.unit[some])[..., None]
            beyond = np.abs(given - given.clip(others.min(axis=0), others.max(axis=0))) / _ALONE[0]
            errors = errors.clip(-beyond, beyond)
        return errors / self.gauge.spread[some, None]

    def _alone(self, j: int, own: slice) -> float:
        """From 0 to 1, as the values leave the range of those around: an event is shared."""
        look, (inside, outside) = self.look, weights_of(own, self.counted[j])
        others, shares = self.gauge.around.nearest[j], self.gauge.around.shares[j]
        series = np.vstack([look.given[j], look.values[others] * (others != j)[:, None]])
        series -= (series @ outside / outside.sum())[:, None]
        if self.unit is None:  # they are brought to this feature's sign and spread
            rest = series.clip(-CLIP, CLIP) * np.sqrt(outside)
            norms = np.linalg.norm(rest, axis=1) + 1e-9
            scales = np.clip(_RELATED * (rest[1:] @ rest[0]) / norms[1:] / norms[0], -1, 1)
            scales *= norms[0] / norms[1:] * np.minimum(shares * shares.size, 1)
        else:
            scales = self.unit[others] / self.unit[j]
        series[1:] *= scales[:, None]
        # One of them may have a fault of its own, so the furthest out is taken at its mean.
        others = np.sort(series[1:, own], axis=0)
        low, high = others[min(1, len(others) - 1)], others[max(len(others) - 2, 0)]
        low, high = np.minimum(low, 0), np.maximum(high, 0)
        beyond = series[0, own] - series[0, own].clip(low, high)
        share = (beyond**2 @ inside[own]) / (look.errors[j] ** 2 @ inside + 1e-300)
        return float(ramp(np.sqrt(share), *_ALONE))

    def _blame(self, j: int, own: slice) -> float:
        """From 0 to 1, as the errors are the largest around, or were found with the values free."""
        look, around, weights = self.look, self.gauge.around, self.counted[j, own] + 1e-12
        group = np.append(j, around.nearest[j, (around.shares[j] > 0) & (around.nearest[j] != j)])
        sizes = np.abs(look.errors[group, own]) / self.gauge.scale[group, None]
        worst = np.max(sizes[1:] * look.trust[group[1:], own] @ weights, initial=1e-9)
        freed = 1 - np.average(look.trust[j, own], weights=weights)
        return max(float(ramp(sizes[0] @ weights / worst, 0.5, 1)), freed)


def _in_a_row(look: Look, trust: Array, counted: Array) -> Array:
    """The trust that is left where successive values are each wild, and err the same way."""
    from scipy.ndimage import grey_opening

    doubt, found = (1 - trust) * counted, np.ones(trust.shape)
    some = np.flatnonzero(np.count_nonzero(doubt, axis=1) >= _SHORTEST)
    for way in look.errors[some] > 0, look.errors[some] < 0:
        found[some] -= grey_opening(doubt[some] * way, (1, _SHORTEST), mode="constant")
    return found


def _stuck(look: Look, gauge: Gauge) -> Array:
    """The trust of values in a run of ties that is far longer than the feature's others, while
    those around it move.
    """
    (d, n), known = look.given.shape, look.known
    values = look.given
    if known.min() == 0:
        latest = np.maximum.accumulate(np.arange(n) * (known > 0), axis=1)
        values = np.take_along_axis(values, latest, 1)
    changes, counts = np.abs(np.diff(values, prepend=np.inf)), known.sum(axis=1, keepdims=True)
    usual = np.minimum(changes, 1).sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    tied, trust = ramp(changes / usual, *_TIED), np.ones((d, n))
    if not (some := np.flatnonzero(np.vecdot(tied, known) > _STUCK[0] * _LEAST_RUN)).size:
        return trust
    ties = (tied * known * (1 - gauge.around.mean(tied * known)))[some]
    tied, counts, lengths = tied[some], counts[some], []
    for terms in ties, tied * known[some]:
        after = carried(np.roll(terms, -1, 1)[:, ::-1], np.roll(tied, -1, 1)[:, ::-1])
        lengths.append(carried(terms, tied) + after[:, ::-1])
    lone, runs = lengths
    others = (np.vecdot(runs, known[some])[:, None] - runs * (runs + 1)).clip(0)
    usual = others / np.maximum(counts - runs, 1) + _LEAST_RUN
    doubt = ramp(lone / usual, *_STUCK) * ramp(lone / (runs + 1e-9), 0.25, 0.5)
    trust[some] = 1 - doubt * ramp(runs / counts, *LONGEST)
    return trust
