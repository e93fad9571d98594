"""Each feature's seasonal cycle and trend: least squares, in which a value counts by its trust."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._support import Array
from ..estimation.prepare.scaling import medians
from ..estimation.trust import LOG_SCORES
from .codes import blank_codes
from .day import Day
from .scores import seasonal_scores, tail_counts, trust_in

MONTHS = 12
# The fourth has a period of three months, which follows a monsoon but not a spell of weather.
_HARMONICS = 4
# Over years this close together, a slope's information is only rounding error.
_LEAST_YEARS = 1e-4
# Features are fitted in blocks of about this many values, which bounds the temporaries.
_VALUES_AT_A_TIME = 2**19


@dataclass(frozen=True, eq=False)
class Survey:
    """The `counts` of some features' scores, and the `codes` for missing data found among them.

    A few years of one feature cannot tell a heavy tail from errors, but those of many can.
    """

    counts: Array
    codes: frozenset[float]

    @classmethod
    def pooled(cls, parts: Iterable[Self]) -> Self:
        counts, codes = np.zeros(LOG_SCORES.size), set[float]()
        for part in parts:
            counts += part.counts
            codes |= part.codes
        return cls(counts, frozenset(codes))


@dataclass(frozen=True, eq=False)
class Cycle:
    """The model over n samples, which are in S seasons, with p terms.

    `bridges` (S, p, p) holds what joins the normal equations for a season without values, so that
    the curve passes smoothly through it. `years` is each sample's time, if there is a trend.
    Each knot of the `day` has its own p terms, and a cell is one slot of the day in one season.
    """

    seasons: Array
    terms: Array
    bridges: Array
    years: Array | None
    day: Day

    @classmethod
    def constant(cls, n: int, years: Array | None, day: Day) -> Self:
        return cls(np.zeros(n, dtype=int), np.ones((n, 1)), np.ones((1, 1, 1)), years, day)

    @classmethod
    def monthly(cls, months: Array, years: Array | None, day: Day) -> Self:
        """A mean for each month. One without values lies on the cubic through the others."""
        own = np.eye(MONTHS)
        curvature = np.roll(own, 1, axis=0) - 2 * own + np.roll(own, -1, axis=0)
        cubic = curvature @ curvature
        return cls(months, own[months], own[:, :, None] * cubic / cubic[0, 0], years, day)

    @classmethod
    def harmonic(cls, months: Array, phases: Array, years: Array | None, day: Day) -> Self:
        """`phases` are fractions of the year. A month without values has its curvature damped."""
        middles = (np.arange(MONTHS) + 0.5) / MONTHS
        before, at, after = (_harmonics(middles + k / MONTHS) for k in (-1, 0, 1))
        curvature = before - 2 * at + after
        bridges = curvature[:, :, None] * curvature[:, None]
        return cls(months, _harmonics(phases), bridges, years, day)

    @property
    def unknowns(self) -> int:
        return self.day.knots.size * self.terms.shape[1]

    def survey(self, values: Array) -> Survey:
        """The first pass, over some rows of `values` (d, n)."""
        return Survey.pooled(
            Survey(tail_counts(self._scores(block)), codes)
            for _, block, codes in self._blocks(values, frozenset())
        )

    def means(self, values: Array, survey: Survey) -> Array:
        """The second pass: each row's mean at every sample. NaN for a row without values."""
        means = np.full(values.shape, np.nan)
        for rows, block, _ in self._blocks(values, survey.codes):
            trust = trust_in(self._scores(block), survey.counts) * ~np.isnan(block)
            centre = medians(block.T)[:, None]
            found = self._least_squares(block - centre, trust)
            if self.years is None:  # harmonics would dip below 0 in a season without snow
                trusted = np.nan_to_num(block - centre) * trust
                found = found.clip(trusted.min(axis=1)[:, None], trusted.max(axis=1)[:, None])
            means[np.ix_(rows, self.order)] = centre + found
        return means

    def _blocks(
        self, values: Array, known_codes: frozenset[float]
    ) -> Iterator[tuple[Array, Array, frozenset[float]]]:
        """Some rows that have values, those values in `order`, and the codes that became gaps."""
        step = max(_VALUES_AT_A_TIME // max(values.shape[1], self.unknowns**2), 1)
        present = np.flatnonzero(np.isfinite(values).any(axis=1))
        for start in range(0, present.size, step):
            rows = present[start : start + step]
            block = values[np.ix_(rows, self.order)].astype(float)
            block[~np.isfinite(block)] = np.nan
            codes = blank_codes(block, known_codes)
            yield rows, block, frozenset(codes)

    def _scores(self, block: Array) -> Array:
        times = None if self.years is None else self.years[self.order]
        return seasonal_scores(block, self._slices, times)

    def _least_squares(self, values: Array, trust: Array) -> Array:
        """The cycle plus the trend."""
        weighted, normal = np.nan_to_num(values) * trust, self.information(trust)

        def cycle_of(series: Array) -> Array:
            """Of a series that has been multiplied by the trust."""
            return self.curves(np.linalg.solve(normal, self.sums(series)[:, :, None])[:, :, 0])

        cycle = cycle_of(weighted)
        if self.years is None:
            return cycle
        # The slope is that on what the cycle leaves of time (Frisch and Waugh, *Partial time
        # regressions as compared with individual trends*).
        years = _within_reach(self.years[self.order], ~np.isnan(values))
        left = years - (in_cycle := cycle_of(years * trust))
        spread = (trust * (left**2 + _LEAST_YEARS**2)).sum(axis=1, keepdims=True)
        slope = ((weighted - trust * cycle) * left).sum(axis=1, keepdims=True) / spread
        return cycle + slope * (years - in_cycle)

    def information(self, trust: Array, bridged: float = 1.0) -> Array:
        """Each row's normal equations. Here and below, samples are in `order`."""
        normal = bridged * self._bridging(trust)
        for cell, used, terms in self._cells:
            products = terms[:, :, None] * terms[:, None]
            normal[:, used[:, None], used] += np.tensordot(trust[:, cell], products, 1)
        return normal

    def sums(self, series: Array) -> Array:
        sums = np.zeros((len(series), self.unknowns))
        for cell, used, terms in self._cells:
            sums[:, used] += series[:, cell] @ terms
        return sums

    def curves(self, coefficients: Array) -> Array:
        return np.hstack([coefficients[:, used] @ terms.T for _, used, terms in self._cells])

    def variances(self, covariances: Array) -> Array:
        """Of the `curves`, from those of their coefficients."""
        parts = ((covariances[:, used[:, None], used], terms) for _, used, terms in self._cells)
        return np.hstack([np.vecdot(terms @ own, terms) for own, terms in parts])

    def _bridging(self, trust: Array) -> Array:
        """An empty season is bridged along the year, and any other empty cell along the day.

        So far as its slot has values in other seasons, the day's shape is carried over from those.
        """
        counts = np.column_stack([trust[:, cell].sum(axis=1) for cell in self._slices])
        counts = counts.reshape(len(trust), len(self.bridges), knots := self.day.knots.size)
        lacking = np.maximum(1 - counts.sum(axis=2), 0.0)
        bridging = np.kron(np.eye(knots), np.tensordot(lacking, self.bridges, 1))
        if knots > 1:
            empty, shape = (
                np.maximum(1 - counts, 0.0) - lacking[:, :, None],
                np.eye(knots) - 1 / knots,
            )
            carried = empty * np.minimum(counts, 1).mean(axis=1, keepdims=True)
            both = np.tensordot(self.day.bending(empty), self._mean_products, (1, 0))
            both += np.tensordot(shape @ (carried[..., None] * shape), self.bridges, (1, 0))
            bridging += both.swapaxes(2, 3).reshape(bridging.shape)
        return bridging

    @cached_property
    def _mean_products(self) -> Array:
        own = (self.terms[self.seasons == season] for season in range(len(self.bridges)))
        return np.array([terms.T @ terms / max(len(terms), 1) for terms in own])

    @cached_property
    def order(self) -> Array:
        return np.lexsort((self.day.slots, self.seasons))

    @cached_property
    def _slices(self) -> list[slice]:
        """Each cell's samples, in `order`."""
        shape = len(self.bridges), self.day.knots.size
        cells = np.ravel_multi_index((self.seasons, self.day.slots), shape)
        ends = np.cumsum(counts := np.bincount(cells, minlength=np.prod(shape)))
        return list(map(slice, ends - counts, ends))

    @cached_property
    def _cells(self) -> list[tuple[slice, Array, Array]]:
        """For each cell: its samples, the few unknowns that bear on them, and their terms."""
        terms = self.day.shares[self.order, :, None] * self.terms[self.order, None]
        terms, size = terms.reshape(len(terms), -1), self.terms.shape[1]
        return [
            (
                cell,
                (k * size + np.arange(terms.shape[1])) % (self.day.knots.size * size),
                terms[cell],
            )
            for k, cell in enumerate(self._slices)
        ]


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
