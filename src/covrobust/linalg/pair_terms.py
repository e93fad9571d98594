"""Summing the gradient's terms over a given list of pairs."""

from dataclasses import dataclass

import numpy as np

from .._support import EPS, Array, slices
from .routes import is_small
from .spectral import Eigenpairs, squared_norms
from .top_root import only_top_is_clipped, top_terms

_CELLS_PER_CHUNK = 2**19
# NumPy's temporaries of this many cells stay in the processor's cache.
_CELLS_PER_SLICE = 2**15


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of row numbers, with ‖y‖² and whether the sum holds the pair already, unclipped."""

    first: Array
    second: Array
    squared_lengths: Array
    counted: Array

    def __getitem__(self, which: Array | slice) -> "Pairs":
        return Pairs(
            self.first[which], self.second[which], self.squared_lengths[which], self.counted[which]
        )


def _distinct_poles(iterate: Eigenpairs) -> tuple[Array, int, Array]:
    """The poles −s and 0, moved apart by rounding errors; the index of 0; and matching columns."""
    values = np.append(iterate.values, 0.0)
    order = np.argsort(-values, kind="stable")
    poles, zero = -values[order], int(order.argmax())
    spacing = 4 * EPS * np.abs(poles).max()
    if (poles[1:] - poles[:-1] < spacing).any():
        for side, sign in ((poles[zero:], 1.0), (poles[zero::-1], -1.0)):
            ramp = spacing * np.arange(side.size)
            side[:] = sign * (np.maximum.accumulate(sign * side - ramp) + ramp)
    basis = np.zeros((len(iterate.vectors), values.size))
    basis[:, :-1] = iterate.vectors
    return poles, zero, basis[:, order]


class TermSum:
    """The sum of S + ρ′(yyᵀ − S), and of the Huber loss, over pairs with y = rowᵢ − rowⱼ."""

    def __init__(self, rows: Array, iterate: Eigenpairs, tau: float) -> None:
        self._rows = np.require(rows, requirements=["C", "W"])
        self._tau = tau
        self._poles, self._zero, self._basis = _distinct_poles(iterate)
        above = np.append(self._poles[1:], np.inf)
        self._candidates = np.flatnonzero((self._poles < -tau) | (above > tau))
        self._projections = self._rows @ self._basis
        self._row_pulls = np.zeros_like(self._rows)
        self._row_cross = np.zeros_like(self._projections)
        self._core = np.zeros((self._poles.size, self._poles.size))
        self.loss = 0.0

    def add(self, pairs: Pairs, weights: Array | None = None) -> None:
        chunk = max(_CELLS_PER_CHUNK // (self._poles.size * self._candidates.size), 2)
        plain = is_small(self._rows.size) and only_top_is_clipped(self._poles, self._tau)
        add_chunk = self._add_by_numpy if plain else self._add_by_kernels
        for cut in slices(pairs.first.size, chunk):
            add_chunk(pairs[cut], None if weights is None else weights[cut])

    def _add_by_numpy(self, pairs: Pairs, weights: Array | None) -> None:
        from scipy.sparse import csr_array

        count, size = pairs.first.size, self._poles.size
        weights = np.ones(count) if weights is None else weights
        scales, cross = np.empty(count), np.empty((count, size))
        for cut in slices(count, max(_CELLS_PER_SLICE // size, 1)):
            part = pairs[cut]
            z = self._projections.take(part.first, 0) - self._projections.take(part.second, 0)
            scales[cut], losses, shares, vectors = top_terms(
                z, part.squared_lengths, part.counted, self._poles, self._zero, self._tau
            )
            np.multiply(vectors, -(shares * weights[cut])[:, None], out=cross[cut])
            self._core += cross[cut].T @ vectors
            self.loss += float(losses @ weights[cut])

        # Each row of the incidence matrix takes one pair's difference, among the rows in use.
        ends = np.column_stack([pairs.first, pairs.second]).ravel()
        used = np.bincount(ends, minlength=len(self._rows)) > 0
        signs, columns = np.tile([1.0, -1.0], count), (np.cumsum(used) - 1)[ends]
        incidence = csr_array((signs, columns, np.arange(0, ends.size + 1, 2)))
        self._row_cross[used] += incidence.T @ cross
        pulls = incidence @ self._rows[used]
        pulls *= (scales * weights)[:, None]
        self._row_pulls[used] += incidence.T @ pulls

    def _add_by_kernels(self, pairs: Pairs, weights: Array | None) -> None:
        from .jit import run_threaded
        from .pair_kernels import pair_terms, scatter_terms

        count, size, slots = pairs.first.size, self._poles.size, self._candidates.size
        scales, losses, cross = np.zeros(count), np.zeros(count), np.zeros((count, size))
        vectors, signs = np.zeros((count, slots, size)), np.zeros((count, slots))

        def fill(start: int, stop: int) -> None:
            cut = slice(start, stop)
            part = pairs[cut]
            pair_terms(
                self._projections, part.first, part.second, part.squared_lengths, part.counted,
                self._poles, self._zero, self._candidates, self._tau,
                scales[cut], losses[cut], cross[cut], vectors[cut], signs[cut],
            )  # fmt: skip

        run_threaded(fill, count, (size + 20) * slots * 4)
        if weights is not None:
            for term in (scales, losses, cross.T, signs.T):
                term *= weights
        scatter_terms(
            self._rows, pairs.first, pairs.second, scales, cross, self._row_pulls, self._row_cross
        )
        clipped = vectors[signs != 0]
        self._core += (clipped.T * signs[signs != 0]) @ clipped
        self.loss += float(losses.sum())

    def matrix(self) -> Array:
        """The sum, up to an antisymmetric part."""
        mixed = 2 * (self._rows.T @ self._row_cross) + self._basis @ self._core
        return self._rows.T @ self._row_pulls + mixed @ self._basis.T


def sum_terms(
    y: Array, counted: Array, weights: Array | None, iterate: Eigenpairs, tau: float
) -> tuple[Array, float]:
    """The same sums for explicit vectors y, each taken as a pair with the origin."""
    count = y.shape[0]
    total = TermSum(np.vstack([y, np.zeros(y.shape[1])]), iterate, tau)
    total.add(Pairs(np.arange(count), np.full(count, count), squared_norms(y), counted), weights)
    return total.matrix(), total.loss
