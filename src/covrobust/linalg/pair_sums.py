"""T(S) = S + mean ρ′(yyᵀ − S) over all pairs y = (xᵢ − xⱼ)/√2, without visiting most of them.

Pairs among the *tame* rows, those with ‖x‖² ≤ 2τ, are first summed in closed form as if none were
clipped. No such y is much longer than √τ, so taking a clipped one out again cancels nothing large.
What is left to visit is the pairs that hold a wild row or may be clipped: the *open* pairs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array, median, slices
from .pair_terms import Pairs, TermSum, sum_terms
from .points import CLOSE_RATIO, Points
from .spectral import Eigenpairs, squared_norms

# While S's eigenvalues lie in [−slack·τ, τ], no pair with ‖y‖² ≤ (1 − slack)·τ is clipped.
_SLACK = 0.02
_CELLS_PER_BLOCK = 2**20
_CELLS_PER_GATHER = 2**22
_MOST_CACHED_PAIRS = 2**21
# From this many rows on, a sort that may reorder ties saves tens of milliseconds.
_WORTH_SIMD = 100_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """T(S), the mean Huber loss at S, and whether both are exact or sampled."""

    target: Array
    loss: float
    exact: bool


def _moments(block: Array, tame: Array, squared_radii: Array, roots: Array) -> Array:
    """The Gram matrix of the tame rows, bordered by their products with 1 and with ‖x‖².

    `roots` are the square roots of the rows' weights.
    """
    rows = np.column_stack([block, np.ones(len(block)), squared_radii])[tame] * roots[tame, None]
    return rows.T @ rows


def _pair_total(weights: Array) -> float:
    """The sum of wᵢwⱼ over i < j, without the cancellation in (Σw)² − Σw²."""
    return float(weights[1:] @ np.cumsum(weights[:-1]))


class PairSums:
    """Evaluates T(S) and the loss for one set of points and one τ."""

    def __init__(self, points: Points, tau: float) -> None:
        self._points, self._tau = points, tau
        self._n, self._size = points.rows.shape
        radii = points.squared_radii
        self._tame = radii <= 2 * tau
        self._order = np.argsort(-radii, kind="stable" if self._n < _WORTH_SIMD else None)
        self._cached_pairs: list[Pairs] | None = None

        self._weights = weights = np.ones(self._n) if points.weights is None else points.weights
        moments = points.rows.reduce(_moments, np.add, (self._tame, radii, np.sqrt(weights)))
        gram, total, weighted = moments[:-2, :-2], moments[:-2, -2], moments[:-2, -1]
        count, second, fourth = moments[-2, -2], moments[-2, -1], moments[-1, -1]
        self._all_pairs, self._tame_pairs = _pair_total(weights), _pair_total(weights[self._tame])
        self._tame_outer = (count * gram - np.outer(total, total)) / 2
        self._tame_fourth = (count * fourth + second**2 - 4 * weighted @ total) / 4
        self._tame_fourth += np.vdot(gram, gram) / 2

    def count_open(self, eigenvalues: Array) -> int:
        """How many pairs the triangle inequality cannot settle."""
        return int(self._partners(eigenvalues).sum())

    def exact(self, iterate: Eigenpairs) -> Evaluation:
        """Visit every open pair."""
        count = self.count_open(iterate.values)
        if count <= self._n // 2:
            return self.sampled(iterate, count, np.random.default_rng(0))
        matrix, loss = np.zeros((self._size, self._size)), 0.0
        total = TermSum(self._halved_rows, iterate, self._tau)
        radii = self._points.squared_radii
        for pairs in self._listed_pairs(iterate):
            extent = (radii[pairs.first] + radii[pairs.second]) / CLOSE_RATIO
            close = extent > np.maximum(pairs.squared_lengths, self._typical_radius)
            if close.any():
                first, second = pairs.first[close], pairs.second[close]
                direct = self._sum_directly(first, second, self._weights_of(first, second), iterate)
                matrix, loss, pairs = matrix + direct[0], loss + direct[1], pairs[~close]
            total.add(pairs, self._weights_of(pairs.first, pairs.second))
        return self._finish(iterate, matrix + total.matrix(), loss + total.loss, exact=True)

    def sampled(self, iterate: Eigenpairs, batch: int, rng: np.random.Generator) -> Evaluation:
        """An unbiased estimate from `batch` open pairs; exact if there are no more than that."""
        partners = self._partners(iterate.values)
        if (count := int(partners.sum())) <= batch:
            first = np.repeat(np.arange(self._n), partners)
            second = first + np.cumsum(partners)[first] - np.arange(count)
            first, second = self._order[first], self._order[second]
            sums = self._sum_directly(first, second, self._weights_of(first, second), iterate)
            return self._finish(iterate, *sums, exact=True)
        # Pairs are listed at lengths in proportion to their weights. One from each stretch of the
        # list gives every far row its share of the batch.
        weights, rows = self._weights[self._order], np.arange(self._n)
        passed = np.cumsum(weights)
        ends = np.cumsum(weights * (passed[rows + partners] - passed))
        share = ends[-1] / batch
        picks = np.minimum((np.arange(batch) + rng.random(batch)) * share, ends[-1])
        first = np.searchsorted(ends, picks)
        second = np.searchsorted(passed, passed[first] + (ends[first] - picks) / weights[first])
        second = np.minimum(np.maximum(second, first + 1), first + partners[first])
        matrix, loss = self._sum_directly(self._order[first], self._order[second], None, iterate)
        return self._finish(iterate, share * matrix, share * loss, exact=False)

    def _weights_of(self, first: Array, second: Array) -> Array | None:
        weights = self._points.weights
        return None if weights is None else weights[first] * weights[second]

    def _is_usual(self, values: Array) -> bool:
        return bool(np.all((values >= -_SLACK * self._tau) & (values <= self._tau)))

    @cached_property
    def _halved_rows(self) -> Array:
        """The rows over √2, whose differences are the pairs' y."""
        return self._points.rows.load() * math.sqrt(0.5)

    @cached_property
    def _typical_radius(self) -> float:
        return median(self._points.squared_radii)

    @cached_property
    def _usual_partners(self) -> Array:
        radii = np.sqrt(self._points.squared_radii[self._order])
        reach = math.sqrt(2 * (1 - _SLACK) * self._tau)
        beyond_reach = np.searchsorted(-radii, radii - reach)
        return np.maximum(beyond_reach - np.arange(1, self._n + 1), 0)

    def _partners(self, values: Array) -> Array:
        """With rows from far to near: how many of the next rows form open pairs with each."""
        return self._usual_partners if self._is_usual(values) else np.arange(self._n - 1, -1, -1)

    def _listed_pairs(self, iterate: Eigenpairs) -> Iterator[Pairs]:
        usual = self._is_usual(iterate.values)
        if usual and self._cached_pairs is not None:
            yield from self._cached_pairs
            return
        cache: list[Pairs] = []
        count = 0
        for pairs in self._screen(self._partners(iterate.values), usual):
            count += pairs.first.size
            if usual and count <= _MOST_CACHED_PAIRS:
                cache.append(pairs)
            yield pairs
        if usual and count <= _MOST_CACHED_PAIRS:
            self._cached_pairs = cache

    def _screen(self, partners: Array, usual: bool) -> Iterator[Pairs]:
        """The open pairs, less those that one GEMM per block shows to be too short to clip."""
        order = self._order[: partners[0] + 1]
        rows, tame = self._points.rows.take(order), self._tame[order]
        halves = self._points.squared_radii[order] / 2
        shortest = np.where(tame & usual, (1 - _SLACK) * self._tau, -np.inf)
        start, end = 0, int(np.count_nonzero(partners))
        while start < end:
            limit = start + partners[start] + 1
            stop = min(start + max(_CELLS_PER_BLOCK // int(partners[start]), 1), end)
            lengths = rows[start:stop] @ rows[start:limit].T
            np.subtract(halves[start:limit], lengths, out=lengths)
            lengths += halves[start:stop, None]
            i, j = np.nonzero(lengths > shortest[start:stop, None])
            i, j = i[i < j], j[i < j]
            squared = np.maximum(lengths[i, j], 0.0)
            yield Pairs(order[start + i], order[start + j], squared, tame[start + i])
            start = stop

    def _sum_directly(
        self, first: Array, second: Array, weights: Array | None, iterate: Eigenpairs
    ) -> tuple[Array, float]:
        matrix, loss = np.zeros((self._size, self._size)), 0.0
        shortest = (1 - _SLACK) * self._tau if self._is_usual(iterate.values) else -np.inf
        for cut in slices(first.size, max(_CELLS_PER_GATHER // self._size, 1)):
            i, j = first[cut], second[cut]
            y = self._points.differences(i, j) * math.sqrt(0.5)
            counted = self._tame[i] & self._tame[j]
            matters = ~counted | (squared_norms(y) > shortest)
            if matters.any():
                own = None if weights is None else weights[cut][matters]
                part = sum_terms(y[matters], counted[matters], own, iterate, self._tau)
                matrix, loss = matrix + part[0], loss + part[1]
        return matrix, loss

    def _finish(self, iterate: Eigenpairs, matrix: Array, loss: float, exact: bool) -> Evaluation:
        values, vectors = iterate.values, iterate.vectors
        loss += (self._tame_fourth + self._tame_pairs * (values @ values)) / 2
        loss -= np.vdot(self._tame_outer @ vectors, vectors * values)
        count = self._all_pairs
        target = (self._tame_outer + (matrix + matrix.T) / 2) / count
        return Evaluation(target, float(loss / count), exact)
