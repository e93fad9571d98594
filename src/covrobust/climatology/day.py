"""The daily cycle: a level at each of some times of day, and straight lines between them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._support import Array
from ..labelled.time.dates import TICKS_PER_DAY, TICKS_PER_SECOND

HOURS = 24
# Samples that keep to this many times of day, as half-hourly ones do, get a level for each.
_MOST_TIMES = 48
# In days. Daily samples are 23 hours apart when the clocks change, and that is no daily cycle.
_LONGEST_STEP = 22 / 24


@dataclass(frozen=True, eq=False)
class Day:
    """The levels stand at `knots`, in days. A sample's slot is the last knot at or before it.

    `shares` has a column for that knot, and one for the next if samples fall between knots.
    """

    knots: Array
    slots: Array
    shares: Array

    @classmethod
    def flat(cls, n: int) -> Self:
        return cls(np.zeros(1), np.zeros(n, dtype=int), np.ones((n, 1)))

    @classmethod
    def of(cls, ticks: Array) -> Self:
        """The ticks are of UTC, which keeps step with the sun when the clocks change."""
        instants = np.unique(ticks)
        steps = np.diff(instants)
        if np.count_nonzero(steps < _LONGEST_STEP * TICKS_PER_DAY) < 2:
            raise ValueError(
                "A daily cycle needs several samples a day, and these dates have about one at "
                'most. Give them their times of day, or pass cycle="annual".'
            )
        if (days := (steps.sum() + np.median(steps)) / TICKS_PER_DAY) < 2:
            raise ValueError(
                f"The dates cover {days * HOURS:.3g} hours, and it takes two days to tell a daily "
                "cycle from the data. Use a longer record, or cycle=None."
            )
        # Dates that were stored as floats can be a little off their second.
        times = np.round(ticks / TICKS_PER_SECOND) * TICKS_PER_SECOND % TICKS_PER_DAY
        knots, slots = np.unique(times / TICKS_PER_DAY, return_inverse=True)
        if knots.size <= min(_MOST_TIMES, instants.size / 2):
            return cls(knots, slots, np.ones((ticks.size, 1)))
        hours, past = np.divmod(knots[slots] * HOURS, 1)
        return cls(np.arange(HOURS) / HOURS, hours.astype(int), np.column_stack([1 - past, past]))

    def bending(self, lacking: Array) -> Array:
        """(..., H, H): a penalty that draws each `lacking` level into line with its neighbours.

        Samples between the knots need not settle every level, so there it holds for all.
        """
        own, after = np.eye(self.knots.size), np.diff(self.knots, append=self.knots[0] + 1)
        share = (after / (after + np.roll(after, 1)))[:, None]
        bends = own - share * np.roll(own, 1, axis=0) - (1 - share) * np.roll(own, -1, axis=0)
        return bends.T @ (np.maximum(lacking, self.shares.shape[1] > 1)[..., None] * bends)
