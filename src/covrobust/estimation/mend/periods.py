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
from .stretches import LONGEST, Stretch, clipped, far_windows
from .values import HARMLESS, Gauge

# A stretch loses its trust as it passes these many standard errors from the rest of its feature.
_SIGNIFICANT = (5.0, 7.0)
# The start takes errors and standard errors to be this many times larger.
_BOLDER = 1.5
# Errors that follow neither a level nor the prediction may be a volatile spell, and must be this
# many times larger to do harm.
_MERELY_LOUD = 4.0
# Successive values are tied as their difference falls through these shares of the mean one.
_TIED = (3e-3, 1e-3)
# A run of ties is stuck as it passes these multiples of the usual one, which is at least the last.
_STUCK, _LEAST_RUN = (12.0, 20.0), 0.25


@dataclass(frozen=True, eq=False)
class Periods:
    """The `trust` (k, n) that lasting faults leave to the values of some `features`."""

    features: Array
    trust: Array

    @classmethod
    def none(cls, n: int) -> "Periods":
        return cls(np.zeros(0, dtype=int), np.ones((0, n)))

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


def find_periods(look: Look, expected: Array, counted: Array, gauge: Gauge) -> Periods:
    """From the look's errors and their `expected` sizes."""
    look = replace(look, errors=_centred(look.errors, look.known))
    return _scanned(look, look.errors / expected, counted, gauge, _stuck(look, gauge))


def first_periods(
    look: Look, expected: Array, counted: Array, around: Around | None, unit: Array
) -> Periods:
    """Before there is a model, which would learn them. Each feature is regressed on the middle of
    those around it, or of all, by their changes, since a lasting fault hardly affects those.
    """
    given, d = look.given, len(look.given)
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
    squares = np.vecdot(np.minimum(np.square(scores), CLIP**2), counted) / (counted.sum(axis=1) + 1e-9)
    scores /= np.sqrt(squares[:, None] + 1e-4)
    gauge = Gauge(np.ones(d), 1 / unit, around or Around.evenly(np.arange(d)[:, None]))
    return _scanned(replace(look, errors=errors), scores, counted, gauge, np.ones(given.shape), _BOLDER)


def _centred(errors: Array, known: Array) -> Array:
    centres = np.nan_to_num(medians(np.where(known > 0, errors, np.nan).T))
    return (errors - centres[:, None]) * known


def _scanned(
    look: Look, scores: Array, counted: Array, gauge: Gauge, trust: Array, boldness: float = 1.0
) -> Periods:
    """The `trust`, without that of the stretches whose signed `scores` stand out."""
    taken, harms = np.zeros(scores.shape, dtype=bool), boldness * look.errors / gauge.spread[:, None]
    for j, start, stop in far_windows(scores, harms, counted):
        if not taken[j, start:stop].any():
            found = Stretch.near(slice(start, stop), scores[j], harms[j], counted[j])
            taken[j, start:stop] = taken[j, found.samples] = True
            if doubt := ramp(boldness * found.score, *_SIGNIFICANT):
                doubt *= _fault(look, gauge, counted[j], j, found.samples, boldness)
                trust[j, found.samples] = np.minimum(trust[j, found.samples], 1 - doubt)
    features = np.flatnonzero(trust.min(axis=1) < 1)
    return Periods(features, trust[features])


def _fault(look: Look, gauge: Gauge, counted: Array, j: int, own: slice, boldness: float) -> float:
    """From 0 to 1: whether the stretch is long enough, does harm, and is no neighbour's fault."""
    samples = own.start + np.flatnonzero(counted[own])
    count, share = counted[own].sum(), look.known[j, own].sum() / look.known[j].sum()
    if count <= 2:
        return 0.0
    errors, around = clipped(look.errors[j, samples]), gauge.around.nearest[j]
    terms = np.array([np.ones(errors.size), look.given[j, samples] - look.errors[j, samples]]).T
    scatter = np.sum((errors - terms @ np.linalg.lstsq(terms, errors)[0]) ** 2) / (errors.size - 2)
    harm = np.sqrt(max(np.mean(errors**2) - scatter, 0) + scatter / _MERELY_LOUD**2)
    # The longer a fault, the more it has raised the feature's σ.
    harm *= boldness / gauge.spread[j] / max(1 - 1.5 * share, 0.25)
    others = np.abs(look.errors[around, own] * look.trust[around, own]) @ counted[own]
    worst = np.max(others / gauge.scale[around] * (gauge.around.shares[j] > 0) * (around != j), initial=1e-9)
    blame = ramp(np.abs(errors).sum() / gauge.scale[j] / worst, 0.5, 1)
    blame = max(blame, 1 - look.trust[j, samples].mean())
    return float(min(count - 2, 1) * ramp(share, *LONGEST) * ramp(harm, *HARMLESS) * blame)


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
    tied, counts, runs = tied[some], counts[some], []
    for terms in ties, tied * known[some]:
        after = carried(np.roll(terms, -1, 1)[:, ::-1], np.roll(tied, -1, 1)[:, ::-1])
        runs.append(carried(terms, tied) + after[:, ::-1])
    lone, runs = runs
    others = (np.vecdot(runs, known[some])[:, None] - runs * (runs + 1)).clip(0)
    usual = others / np.maximum(counts - runs, 1) + _LEAST_RUN
    doubt = ramp(lone / usual, *_STUCK) * ramp(lone / (runs + 1e-9), 0.25, 0.5)
    trust[some] = 1 - doubt * ramp(runs / counts, *LONGEST)
    return trust
