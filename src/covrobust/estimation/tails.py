"""Telling a tail that runs on unbroken, as real extremes do, from errors that stand apart."""

import numpy as np

from .._support import Array

# A break is a step of at least this ratio that is this many times the usual one at its rank.
_LEAST_STEP = 1.5
_TIMES_USUAL = 5.0
_STEPS_COMPARED = 20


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
    breaks = (steps[places] > np.log(_LEAST_STEP)) & (scaled[places] > _TIMES_USUAL * usual)
    last = top[places[breaks.argmax()]] if breaks.any() else top[-1]
    return start if last <= start else float(last * _LEAST_STEP)
