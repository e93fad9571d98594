"""Faults that last: stretches in which one feature's errors are large, or its values are stuck.

Arrays are features × samples, in the order of time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, ramp
from ..prepare.scaling import medians
from ..trust import Tail, TrustCurve, count_scores
from .look import Look
from .neighbours import Around
from .serial import carried
from .sizes import clipped_means
from .values import HARMLESS, Gauge

_TAIL = Tail(top=0.2, shapes=(0.02, 0.02), least_step=0.2, least_top=1.28, reach=0.4)
_BOLD, _BOLD_HARM = _TAIL, 0.7
# A period has at least this many values.
_SHORTEST = 4
# As a stretch passes these shares of its feature's values, it is the rule and no fault.
_LONGEST = (0.5, 0.45)
# Scores are raised by the first for their logarithm, and none counts as over the second times the
# usual. Gaussian ones then have the third as their σ.
_QUIETEST, _LOUDEST, _LOG_SPREAD = 0.5, 12.0, 0.45
# The spread of a feature's windows is drawn towards that of the shorter ones, as by so many.
_LIKE_SHORTER = 16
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


def find_periods(look: Look, scores: Array, counted: Array, gauge: Gauge) -> Periods:
    return _scanned(look, scores, counted, gauge, _TAIL, _stuck(look, gauge))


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
        middle = (near.sum(axis=0) - near.max(axis=0) - near.min(axis=0)) / max(len(near) - 2, 1)
    own, theirs = np.diff(given), np.diff(middle)
    weights = counted[:, 1:] * counted[:, :-1] / (1 + np.abs(own) + np.abs(theirs)) ** 2
    slopes = np.vecdot(own * weights, theirs) / (np.vecdot(theirs * weights, theirs) + 1e-9)
    errors = np.where(look.known > 0, given - slopes[:, None] * middle, np.nan)
    errors = np.nan_to_num(errors - medians(errors.T)[:, None])
    scores = np.abs(errors) / expected
    scores /= clipped_means(scores, counted, 1) + 1e-3
    gauge = Gauge(np.full(d, _BOLD_HARM), 1 / unit, around or Around.evenly(np.arange(d)[:, None]))
    return _scanned(replace(look, errors=errors), scores, counted, gauge, _BOLD, np.ones(given.shape))


def _scanned(look: Look, scores: Array, counted: Array, gauge: Gauge, tail: Tail, trust: Array) -> Periods:
    if scores.shape[1] >= _SHORTEST / _LONGEST[0]:
        logs, taken = _log_sizes(scores, counted), np.zeros(scores.shape, dtype=bool)
        for j, start, stop, doubt in _far_windows(logs, counted, tail):
            if not taken[j, start:stop].any():
                own = _with_ends(logs[j], look.errors[j], counted[j], start, stop)
                taken[j, start:stop] = taken[j, own] = True
                doubt *= _fault(look, gauge, counted, j, own)
                trust[j, own] = np.minimum(trust[j, own], 1 - doubt)
    features = np.flatnonzero(trust.min(axis=1) < 1)
    return Periods(features, trust[features])


def _blocks(values: Array, length: int) -> Array:
    return np.add.reduceat(values, np.arange(0, values.shape[1], length), axis=1)


def _log_sizes(scores: Array, counted: Array) -> Array:
    """About each feature's usual. A scale that the fault itself has raised then drops out."""
    logs, counts = np.log(scores + _QUIETEST), _blocks(counted, _SHORTEST)
    means = _blocks(logs * counted, _SHORTEST) / np.where(counts > 0, counts, np.nan)
    return np.minimum(logs - np.nan_to_num(medians(means.T))[:, None], np.log(_LOUDEST))


def _far_windows(logs: Array, counted: Array, tail: Tail) -> Iterator[tuple[int, int, int, float]]:
    """The feature, ends and doubt of each window with large errors, from the furthest out.

    Windows double in length, and overlap by half. Their means are in units of how much successive
    ones differ, which allows for persistence and which one fault hardly changes.
    """
    half, found = _SHORTEST // 2, []
    sums, counts = _blocks(logs * counted, half), _blocks(counted, half)
    spread = np.full((len(logs), 1), _LOG_SPREAD)
    while 2 * half <= _LONGEST[0] * logs.shape[1]:
        sizes = counts[:, 1:] + counts[:, :-1]
        means, filled = (sums[:, 1:] + sums[:, :-1]) / np.sqrt(sizes + 1e-9), sizes / (2 * half)
        pairs = np.minimum(filled[:, 2:], filled[:, :-2])
        changes = np.minimum(np.abs(means[:, 2:] - means[:, :-2]), 3 * spread) * np.sqrt(np.pi) / 2
        own = np.vecdot(changes, pairs)[:, None] + _LIKE_SHORTER * spread
        spread = np.maximum(spread, own / (pairs.sum(axis=1, keepdims=True) + _LIKE_SHORTER))
        found.append((half, means / spread, filled))
        half, sums, counts = 2 * half, _blocks(sums, 2), _blocks(counts, 2)
    counts = sum(count_scores(np.abs(scores), filled) for _, scores, filled in found)
    curve, far = TrustCurve.of(counts, tail), []
    for half, scores, _ in found:
        j, k = np.nonzero(scores > curve.onset)
        far += zip(-scores[j, k], j, k * half, (k + 2) * half, 1 - curve(scores[j, k]), strict=True)
    return (window[1:] for window in sorted(far))


def _with_ends(logs: Array, errors: Array, counted: Array, start: int, stop: int) -> slice:
    """The stretch near this window that a level fits best, or else a drift from 0."""
    for _ in range(3):
        level = logs[start:stop] @ counted[start:stop] / (counted[start:stop].sum() + 1e-9)
        gains = np.append(0, np.cumsum((logs - level / 2) * counted))
        stop = start + 1 + int(np.argmax(gains[start + 1 :]))
        start = stop - 1 - int(np.argmin(gains[stop - 1 :: -1]))
    cap = 3 * np.median(np.abs(errors[start:stop])[counted[start:stop] > 0].tolist() or 0)
    outside = np.delete(counted, np.s_[start:stop])
    errors = errors - np.delete(errors, np.s_[start:stop]) @ outside / (outside.sum() + 1e-9)
    # Going back from the end, repeated sums give each onset's products with a straight line.
    back = np.array([errors.clip(-cap, cap) * counted, counted])[:, stop - 1 :: -1]
    level, count = back[:, : stop - start].sum(axis=1)
    twice = np.cumsum(np.cumsum(back, axis=1), axis=1)
    gains = twice[0] ** 2 / (2 * np.cumsum(twice[1]) - twice[1] + 1e-9)
    if gains.max() > max(level**2 / (count + 1e-9), count * (cap / 6) ** 2):
        start = stop - 1 - int(np.argmax(gains))
    return slice(start, stop)


def _fault(look: Look, gauge: Gauge, counted: Array, j: int, own: slice) -> float:
    """From 0 to 1: whether the stretch is long enough, does harm, and is no neighbour's fault."""
    samples = own.start + np.flatnonzero(counted[j, own])
    count, share = counted[j, own].sum(), look.known[j, own].sum() / look.known[j].sum()
    if count <= _SHORTEST - 1:
        return 0.0
    errors, around = look.errors[j, samples], gauge.around.nearest[j]
    sizes = np.minimum(np.abs(errors), 2 * np.quantile(np.abs(errors), 0.7))
    terms = np.array([np.ones(sizes.size), look.given[j, samples] - errors]).T
    clipped = np.sign(errors) * sizes
    scatter = np.sum((clipped - terms @ np.linalg.lstsq(terms, clipped)[0]) ** 2) / (sizes.size - 2)
    harm = np.sqrt(max(np.mean(sizes**2) - scatter, 0) + scatter / _MERELY_LOUD**2)
    # The longer a fault, the more it has raised the feature's σ.
    harm /= gauge.spread[j] * max(1 - 1.5 * share, 0.25)
    others = np.abs(look.errors[around, own] * look.trust[around, own]) @ counted[j, own]
    worst = np.max(others / gauge.scale[around] * (gauge.around.shares[j] > 0), initial=1e-9)
    freed = 1 - look.trust[j, samples].mean()
    blame = max(ramp(sizes.sum() / gauge.scale[j] / worst, 0.5, 1), freed)
    return float(
        min(count - _SHORTEST + 1, 1) * ramp(share, *_LONGEST) * ramp(harm, *HARMLESS) * blame
    )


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
    trust[some] = 1 - doubt * ramp(runs / counts, *_LONGEST)
    return trust
