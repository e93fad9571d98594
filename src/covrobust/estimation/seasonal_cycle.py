"""Each feature's seasonal cycle and trend: least squares, in which a value counts by its trust."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._support import Array
from .prepare.fill_values import COMMON_APART, is_common_code
from .seasonal_trust import Excesses, SeasonalSizes, medians, rare_event_sizes
from .tail_model import Population, bins

MONTHS = 12
# The fourth has a period of three months, which follows a monsoon but not a spell of weather.
_HARMONICS = 4
# Over years this close together, a slope's information is only rounding error.
_LEAST_YEARS = 1e-4
# Features are fitted in blocks of about this many values, which bounds the temporaries.
_VALUES_AT_A_TIME = 2**19


@dataclass(frozen=True, eq=False)
class Cycle:
    """The model over n samples, which are in S seasons, with p terms.

    `bridges` (S, p, p) holds what joins the normal equations for a season without values, so that
    the curve passes smoothly through it. `years` is each sample's time, if there is a trend.
    """

    seasons: Array
    terms: Array
    bridges: Array
    years: Array | None

    @classmethod
    def constant(cls, n: int, years: Array | None) -> Self:
        return cls(np.zeros(n, dtype=int), np.ones((n, 1)), np.ones((1, 1, 1)), years)

    @classmethod
    def monthly(cls, months: Array, years: Array | None) -> Self:
        """A mean for each month. One without values lies on the cubic through the others."""
        own = np.eye(MONTHS)
        curvature = np.roll(own, 1, axis=0) - 2 * own + np.roll(own, -1, axis=0)
        cubic = curvature @ curvature
        return cls(months, own[months], own[:, :, None] * cubic / cubic[0, 0], years)

    @classmethod
    def harmonic(cls, months: Array, phases: Array, years: Array | None) -> Self:
        """`phases` are fractions of the year. A month without values has its curvature damped."""
        middles = (np.arange(MONTHS) + 0.5) / MONTHS
        before, at, after = (_harmonics(middles + k / MONTHS) for k in (-1, 0, 1))
        curvature = before - 2 * at + after
        return cls(months, _harmonics(phases), curvature[:, :, None] * curvature[:, None], years)

    def tail_counts(self, values: Array) -> Array:
        """The first pass: for each row of `values` (d, n), its histogram for `pooled_tails`."""
        counts = np.zeros((len(values), bins.COUNT))
        for rows, _, deviations in self._blocks(values):
            counts[rows] = self._excesses(deviations).counts
        return counts

    def means(self, values: Array, population: Population) -> Array:
        """The second pass: each row's mean at every sample. NaN for a row without values."""
        means = np.full(values.shape, np.nan)
        for rows, centre, deviations in self._blocks(values):
            trust = self._excesses(deviations).trust(population)
            found = np.add(*self._least_squares(deviations, trust))
            if self.years is None:  # harmonics would dip below 0 in a season without snow
                trusted = np.nan_to_num(deviations) * trust
                found = found.clip(trusted.min(axis=1)[:, None], trusted.max(axis=1)[:, None])
            means[np.ix_(rows, self._order)] = centre + found
        return means

    def _blocks(self, values: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some rows that have values, their medians, and their deviations in `_order`."""
        step = max(_VALUES_AT_A_TIME // values.shape[1], 1)
        present = np.flatnonzero(np.isfinite(values).any(axis=1))
        for start in range(0, present.size, step):
            rows = present[start : start + step]
            block = values[np.ix_(rows, self._order)].astype(float)
            block[~np.isfinite(block)] = np.nan
            _blank_fill_codes(block)
            centre = medians(block)[:, None]
            yield rows, centre, block - centre

    def _excesses(self, deviations: Array) -> Excesses:
        sizes = SeasonalSizes(deviations, self._slices)
        standard = sizes.plausible_reach(), rare_event_sizes(deviations)
        excesses = sizes.excesses(*standard)
        is_smooth = self.terms.shape[1] != len(self.bridges)
        if self.years is None and not is_smooth:
            return excesses
        # A trend, and the cycle's course within a month, have so far passed for scatter and may
        # hide errors. Monthly means stay in, since one error can move those far.
        cycle, line = self._least_squares(deviations, excesses.rough_trust)
        left = deviations - line - is_smooth * cycle
        return SeasonalSizes(left, self._slices).excesses(*standard)

    def _least_squares(self, values: Array, trust: Array) -> tuple[Array, Array | float]:
        """The cycle and the trend."""
        terms, weighted = self.terms[self._order], np.nan_to_num(values) * trust
        counts = np.column_stack([trust[:, season].sum(axis=1) for season in self._slices])
        lacking = np.maximum(1 - counts, 0.0)
        normal = np.tensordot(trust, self._products, 1) + np.tensordot(lacking, self.bridges, 1)

        def cycle_of(series: Array) -> Array:
            """Of a series that has been multiplied by the trust."""
            return np.linalg.solve(normal, (series @ terms)[:, :, None])[:, :, 0] @ terms.T

        cycle = cycle_of(weighted)
        if self.years is None:
            return cycle, 0.0
        # The slope is that on what the cycle leaves of time (Frisch and Waugh, *Partial time
        # regressions as compared with individual trends*).
        years = _within_reach(self.years[self._order], ~np.isnan(values))
        left = years - (in_cycle := cycle_of(years * trust))
        spread = (trust * (left**2 + _LEAST_YEARS**2)).sum(axis=1, keepdims=True)
        slope = ((weighted - trust * cycle) * left).sum(axis=1, keepdims=True) / spread
        return cycle - slope * in_cycle, slope * years

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.seasons, kind="stable")

    @cached_property
    def _slices(self) -> list[slice]:
        ends = np.cumsum(counts := np.bincount(self.seasons, minlength=len(self.bridges)))
        return list(map(slice, ends - counts, ends))

    @cached_property
    def _products(self) -> Array:
        terms = self.terms[self._order]
        return terms[:, :, None] * terms[:, None]


def _blank_fill_codes(values: Array) -> None:
    """Make gaps of a recurring code such as −999. Codes may be too many to pass for errors."""
    for extreme in (np.fmin, np.fmax):
        codes = extreme.reduce(values, axis=1)
        for row in np.flatnonzero(is_common_code(codes)):
            holds = values[row] == codes[row]
            others = values[row, ~holds & ~np.isnan(values[row])]
            apart = others.size and np.abs(others - codes[row]).min() > COMMON_APART * np.ptp(
                others
            )
            if apart and holds.sum() > 1:
                values[row, holds] = np.nan


def _harmonics(phases: Array) -> Array:
    angles = 2 * np.pi * np.outer(phases, np.arange(1, _HARMONICS + 1))
    return np.column_stack([np.ones(phases.size), np.cos(angles), np.sin(angles)])


def _within_reach(years: Array, seen: Array) -> Array:
    """Each feature's time since its first value. It stops one record's length beyond each end.

    Otherwise the chance slope of a station with two years would run on for a century.
    """
    first = np.where(seen, years, np.inf).min(axis=1, keepdims=True)
    length = np.where(seen, years, -np.inf).max(axis=1, keepdims=True) - first
    return np.clip(years - first, -length, 2 * length)
