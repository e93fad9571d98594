"""The working model as a precision, and the one operation that fills and judges with it.

Arrays are features × samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._support import Array, ramp

# A sample is settled once its free values are this near their solution, in conditional variances.
_SETTLED = 0.003
_MOST_STEPS = 40
# Up to this many features, products are quicker with the whole matrix.
MOST_FOR_DENSE = 256


@dataclass(frozen=True, eq=False)
class Precision:
    """P = Bᵀ(I − GGᵀ)B. The sparse `root` B whitens what neighbours leave of each feature, and the
    `modes` G, of singular values under 1, take out what those innovations share.

    With `sweeps`, B is lower triangular, and large enough to repay compiled sweeps along it.
    """

    root: Any
    modes: Array
    sweeps: bool = False

    @cached_property
    def _transposed(self) -> Any:
        return self.root.T

    @cached_property
    def _low_rank(self) -> Array:
        return self._transposed @ self.modes

    @cached_property
    def diagonal(self) -> Array:
        """As a column."""
        if len(self.modes) <= MOST_FOR_DENSE:
            return np.diag(self._dense).clip(1e-12)[:, None]
        sparse, shared = self._sparse_diagonal, np.vecdot(self._low_rank, self._low_rank)
        return np.maximum(sparse - shared, 1e-12 * sparse)[:, None]

    @cached_property
    def _sparse_diagonal(self) -> Array:
        return np.bincount(self.root.indices, self.root.data**2, len(self.modes))

    @cached_property
    def _dense(self) -> Array:
        root = self.root.toarray()
        low_rank = root.T @ self.modes
        return root.T @ root - low_rank @ low_rank.T

    def times(self, columns: Array) -> Array:
        if len(columns) <= MOST_FOR_DENSE:
            return self._dense @ columns
        product = self._transposed @ (self.root @ columns)
        product -= self._low_rank @ (self._low_rank.T @ columns)
        return product

    def conditioned(self, guess: Array, given: Array, trust: Array) -> tuple[Array, Array]:
        """Each sample's most likely values x, and Px, from a `guess` at them.

        A given value of trust t has noise of (1 − t)/t times its conditional variance. So it is
        fixed at t = 1, free at t = 0, and alone it keeps the share t of its error.
        """
        values = np.where(trust == 1, given, guess)
        pulls = self.times(values)
        if (active := np.flatnonzero(trust.min(axis=0) < 1)).size:
            own = np.s_[:, active if active.size < trust.shape[1] else slice(None)]
            stiffness = self._stiffness(trust[own])
            force = stiffness * (given[own] - values[own]) - pulls[own]
            values[own] += self._moves(force, trust[own], stiffness)
            pulls[own] = self.times(values[own])
        return values, pulls

    def drawn_errors(self, trust: Array, noise: Array) -> tuple[Array, Array]:
        """Errors with the covariance that `conditioned` leaves, from white `noise`.

        Also an estimate of each one's variance, which is exact where free values are unrelated.
        """
        if not noise.size:
            return noise, noise
        stiffness = self._stiffness(trust)
        force = self._transposed @ (noise - self._halved @ (self.modes.T @ noise))
        errors, alone = self._moves(force.copy(), trust, stiffness), (1 - trust) / self.diagonal
        return errors, alone * (1 - trust) + (errors - alone * force) ** 2

    @cached_property
    def _halved(self) -> Array:
        """H, for which I − HGᵀ is the root of I − GGᵀ."""
        values, vectors = np.linalg.eigh(self.modes.T @ self.modes)
        return self.modes @ (vectors / (1 + np.sqrt(1 - values.clip(0, 1))) @ vectors.T)

    def _stiffness(self, trust: Array) -> Array:
        return self.diagonal * trust / np.where(trust < 1, 1 - trust, np.inf)

    def _give(self, trust: Array) -> list[Array]:
        """What `_eased` needs to know of each value."""
        if not self.sweeps:
            return [(1 - trust) / self.diagonal]
        from ...linalg.sweeps_kernel import shares_and_variances

        diagonal, root = self.diagonal[:, 0], self.root
        arrays = np.ascontiguousarray(trust), diagonal, diagonal / self._sparse_diagonal
        return list(shares_and_variances(root.indptr, root.indices, root.data, *arrays))

    def _eased(self, force: Array, give: list[Array]) -> Array:
        """The preconditioner: roughly the moves that answer the `force`."""
        if not self.sweeps:
            return force * give[0]
        from ...linalg.sweeps_kernel import swept

        root = self.root
        return swept(root.indptr, root.indices, root.data, *give, np.ascontiguousarray(force))

    def _moves(self, force: Array, trust: Array, stiffness: Array) -> Array:
        """Solves (P + stiffness) move = force among each sample's free values, by conjugate
        gradients. Each sample stops by itself, so that none depends on the others, and its last
        steps fade out, so that one step more is no jump.
        """
        give, active = self._give(trust), np.arange(trust.shape[1])
        (found, moves), direction = np.zeros((2, *force.shape)), self._eased(force, give)
        size, goal = _products(force, direction), _SETTLED * (1 - trust).sum(axis=0)
        taken, is_stiff = np.ones(size.size), stiffness.any()
        for _ in range(_MOST_STEPS):
            pushed = self.times(direction)
            if is_stiff:
                pushed += stiffness * direction
            step = size / np.maximum(_products(direction, pushed), 1e-300)
            pushed *= step
            force -= pushed
            moves += np.multiply(direction, taken * step, out=pushed)
            eased = self._eased(force, give)
            size, before = _products(force, eased), size
            taken = np.minimum(taken, ramp(size / goal, 0.5, 1.5))
            if not (going := taken > 0).any():
                break
            size *= going
            direction *= size / np.maximum(before, 1e-300)
            direction += eased
            if going.mean() < 0.5:
                found[:, active] = moves
                state = active, taken, size, goal, moves, direction, force, stiffness, *give
                active, taken, size, goal, moves, direction, force, stiffness, *give = (
                    x.compress(going, -1) for x in state
                )
        found[:, active] = moves
        return found


def _products(first: Array, second: Array) -> Array:
    return np.einsum("ji,ji->i", first, second)
