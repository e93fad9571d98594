"""How far out a squared distance must be to mark an outlier, given the tails of the rest."""

import functools
import math

import numpy as np

from ..._support import Array

# The chance that a clean row is set aside. For Gaussian rows it is lowered further, so that a large
# sample rarely loses any; under heavy tails that would take a cut-off too wide to catch anything.
_FALSE_ALARM = 4e-4
_FALSE_ALARMS_PER_FIT = 0.05
# The chance that a clean row is left out of the full metric: this at most, falling as 1/n².
_MOST_DOUBT = 0.01
_MOST_DOUBT_UP_TO = 50
# Student's degrees of freedom, from Gaussian down to where the paper's fourth moments end.
_TAILS = np.concatenate([[1e4], np.geomspace(100, 4, 14)])
_HEAVY_TAIL = 13
# Beyond a few directions, a bell curve leaves nothing like this share of rows near its centre.
_QUIET_SHARE, _FEW_DIRECTIONS = 0.35, 1.5
# A tail counts as heavy only by what exceeds chance, in standard errors. The metric's limit asks
# for more in small samples, where a cluster could pass for a tail.
_TAIL_DISCOUNT = 1.0
_SMALL_SAMPLE_DISCOUNT = 2.0


@functools.lru_cache(maxsize=256)  # successive windows ask for the same ones
def _quantiles(freedom: float, count: float, n: int, doubt: float) -> tuple[Array, ...]:
    """For each tail: the median, the 90th percentile, and the outer and the inner limit."""
    from scipy.special import fdtri

    tails = 1 / (1 / _TAILS + 1 / max(count - freedom, 2.0))
    levels = np.array([[0.5], [0.9], [1 - _FALSE_ALARM], [1 - doubt]])
    middle, upper, far, near = fdtri(freedom, tails, levels)
    gaussian = fdtri(freedom, tails[0], 1 - _FALSE_ALARMS_PER_FIT / n)
    return middle, upper, np.maximum(far, gaussian), near


def find_cutoffs(
    distances: Array, freedom: float, count: float, n: int
) -> tuple[float, float, bool]:
    """The limit for shaping the metric, the wider one for being kept, and if the tail is heavy.

    The metric has `freedom` degrees of freedom and was fitted to `count` rows out of `n`.
    Both limits are quantiles of the F distribution that matches the bulk's median and 90th
    percentile. They differ in small samples, where one doubtful row can stretch the metric towards
    the next, and so on into a cluster.
    """
    freedom, doubt = max(freedom, 1.0), _MOST_DOUBT * min(_MOST_DOUBT_UP_TO / n, 1.0) ** 2
    middle, upper, far, near = _quantiles(freedom, count, n, doubt)
    spreads = np.log(upper / middle)
    # Tied rows can sit right on the mean, where they would shrink the cut-off to nothing.
    least = freedom * middle[0] / 4
    ordered = np.maximum(np.sort(distances), least)
    # Then the variance lies in rare events, as that of rain does.
    eventful = ordered[int(_QUIET_SHARE * ordered.size)] == least and freedom > _FEW_DIRECTIONS

    def settle(quantiles: Array, standard_errors: float) -> tuple[float, float]:
        bulk, previous = ordered.size // 2 + 1, 0
        while bulk > previous:
            median, high = ordered[(bulk - 1) // 2], ordered[int(0.9 * (bulk - 1))]
            # Discounted, so that chance alone does not widen the cut-off.
            spread = math.log(high / median) - standard_errors * 2 / math.sqrt(bulk * freedom)
            cutoff = median * np.interp(spread, spreads, quantiles / middle)
            previous, bulk = bulk, int(np.searchsorted(ordered, cutoff, side="right"))
        return float(max(cutoff, ordered[ordered.size // 2])), spread

    wary = _TAIL_DISCOUNT + _SMALL_SAMPLE_DISCOUNT * doubt / _MOST_DOUBT
    (inner, spread), outer = settle(np.minimum(near, far), wary), settle(far, _TAIL_DISCOUNT)[0]
    return inner, outer, bool(eventful or spread > spreads[_TAILS <= _HEAVY_TAIL][0])
