"""Features that are far quieter than the places around them.

A cell that holds traces of ice but for a few winters has events of its neighbours' size, which its
own tail would take for errors. Where scales differ from place to place anyway, as rivers' do, the
neighbours change nothing.
"""

from dataclasses import replace

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.blocks import Blocks
from .scaling import ABOUT_THE_LEAST, MAD_TO_SIGMA, Scales, medians

# By chance, a feature is seldom quieter than its neighbours by this many standard deviations.
_QUIETER_BY_CHANCE = 3.0


def beside_neighbours(scales: Scales, data: Blocks, trust: Array, around: Array) -> Scales:
    """With least errors raised towards those `around`, and spreads that count what lies within."""
    logs = np.log(scales.least_error)
    logs = np.append(np.where(np.isfinite(logs), logs, np.nan), np.nan)  # the last is ABSENT's
    below = medians(logs[around.T]) - logs[:-1]
    if not (known := ~np.isnan(below)).any():
        return scales
    chance = _QUIETER_BY_CHANCE * MAD_TO_SIGMA * median(np.abs(below[known]))
    if not (quiet := below > chance).any():
        return scales
    least, spread = scales.least_error.copy(), scales.spread.copy()
    least[quiet] *= np.exp(below[quiet] - chance)
    per_column = (scales.centre[quiet], least[quiet])
    squares, count = data.select(quiet, 1).gather(1, _squares_within, (trust,), per_column).T
    within = np.maximum(np.sqrt(squares / np.maximum(count, 1)) - spread[quiet], 0.0)
    # The spread follows as far as the least error has risen, so that nothing jumps at the onset.
    spread[quiet] += within * (1 - scales.least_error[quiet] / least[quiet])
    return replace(scales, least_error=least, spread=spread)


def _squares_within(block: Array, trust: Array, centre: Array, least: Array) -> Array:
    """Each column's sum of the squares that are too small to be errors, and its count of values."""
    sizes = np.fmax(np.abs(block - centre), 0.0)
    counted = 1 - ramp(sizes / least, *ABOUT_THE_LEAST)
    return np.column_stack([trust @ (counted * sizes**2), trust @ ~np.isnan(block)])
