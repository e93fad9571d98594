"""Telling a tail that runs on unbroken, as real extremes do, from errors that stand apart."""

import numpy as np

from .._support import Array, median

# A break is a step of at least this ratio that is this many times the usual one at its rank.
_LEAST_STEP = 1.5
_TIMES_USUAL = 5.0
_STEPS_COMPARED = 20
_MANY, _WIDE_RANGE = 0.1, 30.0
_TRACE, _SHARE_OF_TRACES = 1e-3, 0.25


def end_of_tail(scores: Array, start: float) -> float:
    """A limit of at least `start` that takes in the positive scores up to their first break.

    In a Pareto tail, the logarithmic step below the k-th largest score, times k, has the same
    exponential distribution at every k.
    """
    beyond = np.count_nonzero(scores > start)
    count = min(beyond + _STEPS_COMPARED + 1, np.count_nonzero(scores > 0))
    if beyond in (0, count):
        return start
    top = np.sort(np.partition(scores, -count)[-count:])
    steps = np.diff(np.log(top))
    scaled = steps * np.arange(steps.size, 0, -1)
    totals, places = np.append(0.0, np.cumsum(scaled)), np.arange(steps.size - beyond, steps.size)
    first = np.maximum(places - _STEPS_COMPARED, 0)
    usual = (totals[places] - totals[first]) / np.maximum(places - first, 1)
    wide = steps[places] > np.log(_LEAST_STEP)
    # The more steps are wide, the wider one of them is by chance.
    breaks = places[wide & (scaled[places] > (_TIMES_USUAL + np.log(max(wide.sum(), 1))) * usual)]
    # Snowfall can stand apart from the traces below it. Unlike a bulk of real samples, those range
    # over many decades, and unlike errors, so does the snowfall.
    traces = np.mean(scores[scores <= start] < _TRACE * start) > _SHARE_OF_TRACES
    real = (k for k in breaks if not (traces and _is_continuum(steps[k + 1 :], scores.size)))
    place = next(real, -1)
    return start if top[place] <= start else float(top[place] * _LEAST_STEP)


def _is_continuum(steps: Array, n: int) -> bool:
    """Whether many scores follow in even steps over a wide range."""
    return steps.size > _MANY * n and median(steps) * steps.size > np.log(_WIDE_RANGE)
