"""The conditional means and covariances of the gaps in centred Gaussian rows."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array
from .conditional_batches import condition_in_stacks
from .routes import is_small, working_on
from .spectral import triangular_inverse

# A row that lacks this many of the least observed entries, all in a run, uses the shared factor.
_LONG_RUN = 48
# Successive rows are tried in groups of this many, which in a network lack much the same stations.
_GROUP = 64
# A group costs about as much as this many rows with as many gaps as it has entries.
_GROUP_COST = 3
# From this many gaps in a row on, LAPACK is faster than the kernel.
_MANY_GAPS = 64
# Each row has a matrix over its gaps. This many of its entries are as much work as one value.
_ENTRIES_PER_VALUE = 16


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Rows with their gaps filled, and the weighted sum of the gaps' conditional covariances.

    `variances` holds each cell's conditional variance, and `mean_variances` that of each row's
    product with the given shares. A `Conditioner` with an order gives neither.
    """

    filled: Array
    covariance: Array
    variances: Array
    mean_variances: Array


class Conditioner:
    """Conditions on the observed entries, for one dense precision matrix.

    `rarest_first` lists the entries from the least observed to the most. Late listings then lack
    leading runs of that order, and one Cholesky factor serves them all.
    """

    def __init__(self, precision: Array, rarest_first: Array | None = None) -> None:
        self.precision, self._order = np.ascontiguousarray(precision), rarest_first

    def fill(self, rows: Array) -> Array:
        """The rows with conditional means in place of NaN."""
        return self._condition(rows, np.zeros(0), np.zeros(0)).filled

    def condition(
        self, rows: Array, weights: Array | None = None, shares: Array | None = None
    ) -> Conditioned:
        weights = np.ones(len(rows)) if weights is None else weights
        shares = np.zeros(rows.shape[1]) if shares is None else shares
        return self._condition(rows, np.array(weights, float), np.array(shares, float))

    def _condition(self, rows: Array, weights: Array, shares: Array) -> Conditioned:
        gaps = np.ascontiguousarray(np.isnan(rows))
        lacking = np.count_nonzero(gaps, axis=1)
        with working_on(max(gaps.size, int(lacking @ lacking) // _ENTRIES_PER_VALUE)):
            return self._by_parts(rows, gaps, lacking, weights, shares)

    def _by_parts(
        self, rows: Array, gaps: Array, lacking: Array, weights: Array, shares: Array
    ) -> Conditioned:
        """Each route sets `lacking` to 0 for the rows that it has done."""
        count, size = rows.shape
        filled = np.ascontiguousarray(np.where(gaps, 0.0, rows))
        moments = bool(weights.size)
        found = Conditioned(
            filled,
            np.zeros((size, size)),
            np.zeros((count * moments, size)),
            np.zeros(count * moments),
        )
        if self._order is not None and lacking.max(initial=0) >= _LONG_RUN:
            lacking[self._condition_groups(lacking, gaps, weights, found)] = 0
            runs = np.logical_and.accumulate(gaps[:, self._order], axis=1).sum(axis=1)
            nested = np.flatnonzero((runs >= _LONG_RUN) & (2 * runs > lacking) & (lacking > 0))
            if nested.size:
                self._condition_nested(nested, runs[nested], gaps, weights, found)
                lacking[nested] = 0
            if (many := np.flatnonzero(lacking >= _MANY_GAPS)).size:
                sides, own = -filled[many] @ self.precision, weights[many] if moments else weights
                means, covariance = _solve_blocks(self.precision, gaps[many], sides, own)
                filled[many] += means
                found.covariance[:] += covariance
                lacking[many] = 0
        if lacking.any():
            self._condition_each(lacking, gaps, weights, shares, found)
        return found

    def _condition_each(
        self, lacking: Array, gaps: Array, weights: Array, shares: Array, found: Conditioned
    ) -> None:
        size, visit = gaps.shape[1], np.flatnonzero(lacking)
        # Rows with the same gaps become neighbours, and share a factor.
        visit = visit[np.argsort(gaps[visit] @ np.cos(np.arange(size)), kind="stable")]
        if is_small(gaps.size):
            # Only the kernel goes on where rounding leaves a block short of positive definite.
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._by_numpy(visit, gaps, weights, shares, found)
        return self._by_kernel(visit, lacking, gaps, weights, shares, found)

    def _by_numpy(
        self, visit: Array, gaps: Array, weights: Array, shares: Array, found: Conditioned
    ) -> None:
        gradients = found.filled[visit] @ self.precision
        own = weights[visit] if weights.size else weights
        means, covariance, variances, mean_variances = condition_in_stacks(
            self.precision, gaps[visit], gradients, own, shares
        )
        found.filled[visit] += means
        if weights.size:
            found.covariance[:] += covariance
            found.variances[visit], found.mean_variances[visit] = variances, mean_variances

    def _by_kernel(
        self,
        visit: Array,
        lacking: Array,
        gaps: Array,
        weights: Array,
        shares: Array,
        found: Conditioned,
    ) -> None:
        from .conditional_kernel import condition_rows
        from .jit import run_threaded

        size, most = gaps.shape[1], int(lacking.max())
        gradients, triangles = found.filled @ self.precision, {}

        def run(start: int, stop: int) -> None:
            triangles[start] = np.zeros((size * bool(weights.size),) * 2)
            condition_rows(
                self.precision, gaps, gradients, visit[start:stop], most, weights, shares,
                found.filled, triangles[start], found.variances, found.mean_variances,
            )  # fmt: skip

        run_threaded(run, visit.size, int(np.mean(lacking[visit] ** 3.0)) // 8)
        if weights.size:
            lower = np.sum([triangles[start] for start in sorted(triangles)], axis=0)
            found.covariance[:] += lower + np.tril(lower, -1).T

    def _condition_groups(
        self, lacking: Array, gaps: Array, weights: Array, found: Conditioned
    ) -> Array:
        """Leaves out at once what all rows of a group lack, if that saves work. Gives those rows.

        With K the inverse of Σ among a row's values, its mean is ΣKx and its covariance Σ − ΣKΣ.
        """
        done, size = np.zeros(len(gaps), dtype=bool), gaps.shape[1]
        solved, inverses = np.zeros(gaps.shape), np.zeros((size, size))
        for rows in (slice(k, k + _GROUP) for k in range(0, len(gaps), _GROUP)):
            kept = np.flatnonzero(~gaps[rows].all(axis=0))
            left = lacking[rows] - (size - kept.size)
            if (
                np.sum(lacking[rows] ** 3.0 - left**3.0) <= _GROUP_COST * kept.size**3.0
                or not kept.size
            ):
                continue
            root = triangular_inverse(np.linalg.cholesky(self._covariance[kept][:, kept]))
            precision, own = root.T @ root, weights[rows] if weights.size else weights
            values = np.where(gaps[rows], np.nan, found.filled[rows])[:, kept]
            part = Conditioner(precision)._condition(values, own, np.zeros(kept.size))
            solved[rows, kept], done[rows] = part.filled @ precision, True
            if weights.size:
                some = np.flatnonzero(np.isnan(values).any(axis=0))
                lost = precision[:, some] @ part.covariance[some][:, some] @ precision[some]
                inverses[np.ix_(kept, kept)] += own.sum() * precision - lost
        if done.any():
            means = solved[done] @ self._covariance
            found.filled[done] = np.where(gaps[done], means, found.filled[done])
        if done.any() and weights.size:
            explained = self._covariance @ inverses @ self._covariance
            unseen = weights[done].sum() * self._covariance - (explained + explained.T) / 2
            lacked = weights[done] @ gaps[done] > 0
            found.covariance[:] += unseen * np.outer(lacked, lacked)
        return done

    @cached_property
    def _covariance(self) -> Array:
        assert self._order is not None
        inverse = self._factors[1][:, np.argsort(self._order)]
        return inverse.T @ inverse

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """L and L⁻¹, where LLᵀ is the precision with the rarest entries first."""
        assert self._order is not None
        lower = np.linalg.cholesky(self.precision[np.ix_(self._order, self._order)])
        return lower, triangular_inverse(lower)

    def _condition_nested(
        self, rows: Array, runs: Array, gaps: Array, weights: Array, found: Conditioned
    ) -> None:
        """The entries of xL are independent, and those past a run do not involve it."""
        assert self._order is not None
        (lower, inverse), cells = self._factors, np.ix_(rows, self._order)
        lacking, known = gaps[cells], found.filled[cells]
        in_run = np.arange(len(lower)) < runs[:, None]
        innovations = np.where(in_run, 0.0, known @ lower)
        further, unseen = lacking & ~in_run, []
        for k in np.flatnonzero(further.any(axis=1)):
            basis = np.linalg.qr((lower[further[k]] * ~in_run[k]).T)[0]
            innovations[k] -= basis @ (innovations[k] @ basis)
            if weights.size:
                unseen.append(basis.T * np.sqrt(weights[rows[k]]))
        found.filled[cells] = np.where(lacking, innovations @ inverse, known)
        if weights.size:
            longest = runs.max()
            roots = np.sqrt(weights[rows] @ in_run[:, :longest])[:, None] * inverse[:longest]
            if unseen:
                roots = np.vstack([roots, np.vstack(unseen) @ inverse])
            found.covariance[np.ix_(self._order, self._order)] += roots.T @ roots


def _solve_blocks(matrix: Array, masks: Array, sides: Array, weights: Array) -> tuple[Array, Array]:
    """For the matrix's block in each mask: its inverse times that row of `sides`, and the weighted
    sum of those inverses. Both are 0 outside the masks, and so is the sum without `weights`.
    """
    from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

    solved, total = np.zeros(sides.shape), np.zeros(matrix.shape)
    for alike in rows_by_pattern(masks):
        places = np.flatnonzero(masks[alike[0]])
        cells = np.array(alike)[:, None], places
        entries = places[:, None] * len(matrix) + places
        factor, failed = dpotrf(matrix.take(entries).T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The model of the gaps is not positive definite.")
        solved[cells] = dpotrs(factor, sides[cells].T, lower=True)[0].T
        if weights.size:
            inverse = dpotri(factor, lower=True, overwrite_c=True)[0]
            np.add.at(total.ravel(), entries.ravel(), weights[alike].sum() * inverse.T.ravel())
    return solved, total + np.triu(total, 1).T


def rows_by_pattern(gaps: Array) -> list[list[int]]:
    """The rows that have gaps, in groups that have the same ones."""
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(gaps.any(axis=1)):
        patterns.setdefault(np.packbits(gaps[row]).tobytes(), []).append(int(row))
    return list(patterns.values())
