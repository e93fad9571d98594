"""The correlation's eigenvectors, and how much returns have varied along each out of sample.

The eigenvalues of a scatter overstate the large modes and understate the small ones. As in the
estimator, they give way to held-out variances. Here every row is held out, since it is measured
against the modes of the rows before it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array
from ..linalg.spectral import squared_norms
from .options import Options

# Modes pool their evidence if their eigenvalues are within about this much in the logarithm,
_SLOW_BANDWIDTH = 0.2
# and more widely for the level of the last few days, which rests on fewer rows.
_FAST_BANDWIDTH = 0.35
# This share of a mode's recent level is that of all modes, since turmoil spreads.
_SHARED = 0.3
# But not from modes under this share of its size, whose level mere rounding can raise manyfold.
_LEAST_TO_SPREAD = 0.05
# This share of a mode's variance follows its recent level.
_FOLLOWING = 0.6
# In one row, a mode counts for at most this many times its predicted variance: 5σ.
_MOST_RATIO = 25.0
# One row seldom raises an eigenvalue by more than this factor.
_USUAL_GROWTH = 2.0
# The first rows' ratios describe a much noisier scatter. A weight of 3/n forgets them as n⁻³.
_EARLY_FORGETTING = 3.0
# The ratios start at 1, which counts for this many rows.
_PRIOR_ROWS = 10
# Keeps the matrix invertible where assets are exact combinations of others.
_LEAST_VARIANCE = 1e-10
# An asset with this share of variance that no other explains takes its own volatility in full.
# Rescaling one with less, such as a point of a yield curve, would break its ties to the others.
_INDEPENDENT = 0.2
# The joint model keeps this many factors. With hundreds of stocks, more do not fit any better.
MOST_FACTORS = 50
# In choosing them, no asset's specific share of variance is taken for less than this.
_LEAST_SPECIFIC = 1e-3


@dataclass(eq=False)
class Modes:
    """Of the scatter over `scale`², for the live assets. `values` ascend.

    `slow` is each mode's held-out variance over its eigenvalue, and `fast` its recent variance
    over that.
    """

    scale: Array
    values: Array
    vectors: Array
    slow: Array
    fast: Array
    independence: Array

    @classmethod
    def none(cls) -> "Modes":
        empty = np.zeros(0)
        return cls(empty, empty, np.zeros((0, 0)), empty, empty, empty)

    def renewed(self, scatter: Array, n: float) -> "Modes":
        """The modes of a scatter of `n` rows. Each takes over the ratios of its rank."""
        if not (d := len(scatter)):
            return Modes.none()
        scale = np.sqrt(np.diag(scatter))
        values, vectors = np.linalg.eigh(scatter / scale / scale[:, None])
        values = np.maximum(values, _LEAST_VARIANCE)
        # A first guess at what n rows miss, which matters until the ratios have been measured.
        values += values[-min(max(int(n // 2), 1), d)] * min(n / d, d / n)
        slow, fast = _by_rank(self.slow, d), _by_rank(self.fast, d)
        if self.values.size:
            # An eigenvalue that leaps has taken in the surprise that raised its ratios.
            leaps = np.maximum(values / _by_rank(self.values, d) / _USUAL_GROWTH, 1.0)
            slow, fast = (np.maximum(x / leaps, np.minimum(x, 1.0)) for x in (slow, fast))
        renewed = Modes(scale, values, vectors, slow, fast, np.ones(d))
        unexplained = 1 / (vectors**2 @ (1 / renewed._held_out))
        renewed.independence = np.minimum(unexplained / _INDEPENDENT, 1.0)
        return renewed

    def std(self, own: Array) -> Array:
        """Each asset's `own` σ; or as far as others explain it, its scale times a common factor."""
        changes, tied = np.log(own / self.scale), 1 - self.independence
        common = tied @ changes / max(tied.sum(), _LEAST_VARIANCE)
        return own * np.exp(tied * (common - changes))

    def variances(self) -> Array:
        """What is predicted for the next row along each mode, in units of `std`."""
        recent = (1 - _SHARED) * (self._pools[1] @ self.fast) + _SHARED * (self._spread @ self.fast)
        return self._held_out * (1 - _FOLLOWING + _FOLLOWING * recent)

    def factors(self, in_full: bool) -> tuple[Array, Array]:
        """The loadings and specific variances of what is predicted, in units of `std`."""
        variances, count = self.variances(), self.values.size
        if in_full or count <= MOST_FACTORS:
            least = variances.min()
            return self.vectors * np.sqrt(variances - least), np.full(count, least)
        # Each asset is regressed on the leading portfolios, less the noise that those hold.
        specific, portfolios = self._leading
        sizes, turns = np.linalg.eigh((portfolios.T * variances) @ portfolios)
        loadings = self.vectors @ (variances[:, None] * portfolios @ turns) / np.sqrt(sizes)
        rest = np.maximum(self.vectors**2 @ variances - squared_norms(loadings), _LEAST_VARIANCE)
        noise = np.minimum((rest / specific).sum() / (count - MOST_FACTORS) / sizes, 1.0)
        return loadings * np.sqrt(1 - noise), rest + loadings**2 @ noise

    def learn(self, squares: Array, predicted: Array, n_rows: float, options: Options) -> None:
        """Take in a row's squares along the modes."""
        held_out, (slow_pool, fast_pool) = self._held_out, self._pools
        ratios, most = squares / held_out, _MOST_RATIO * predicted / held_out
        share = max(1 - options.correlation_decays[-1], _EARLY_FORGETTING / (n_rows + _PRIOR_ROWS))
        slow = np.minimum(slow_pool @ ratios, slow_pool @ most) * (slow_pool @ self.slow)
        fast = np.minimum(fast_pool @ ratios, fast_pool @ most)
        self.slow = np.maximum(
            self.slow + share * (slow - self.slow), _LEAST_VARIANCE / self.values
        )
        self.fast = self.fast + (1 - options.mode_decay) * (fast - self.fast)

    @property
    def _held_out(self) -> Array:
        return self.values * (self._pools[0] @ self.slow)

    @cached_property
    def _leading(self) -> tuple[Array, Array]:
        """Specific variances, and along the modes, the portfolios that most exceed theirs.

        Unlike the largest modes, these include a close pair, such as two listings of one share.
        """
        specific = 1 / (self.vectors**2 @ (1 / (self.values + _LEAST_SPECIFIC)))
        whitened = self.vectors / np.sqrt(specific)[:, None]
        leading = np.linalg.eigh((whitened * self.values) @ whitened.T)[1][:, -MOST_FACTORS:]
        return specific, whitened.T @ leading

    @cached_property
    def _spread(self) -> Array:
        """For each mode, the weights of all modes' levels. Those above the average are alike."""
        least = _LEAST_TO_SPREAD * np.minimum(self.values, 1.0)
        weights = np.minimum(self.values / least[:, None], 1.0) ** 2
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _pools(self) -> tuple[Array, Array]:
        """Averages over modes. They treat equal eigenvalues alike, whose vectors are arbitrary."""
        logs = np.log(self.values)
        gaps = (logs[:, None] - logs) ** 2 / 2
        # The bound spares the exponential from underflow, which is slow.
        slow, fast = (
            np.exp(-np.minimum(gaps / width**2, 100.0))
            for width in (_SLOW_BANDWIDTH, _FAST_BANDWIDTH)
        )
        return slow / slow.sum(axis=1, keepdims=True), fast / fast.sum(axis=1, keepdims=True)


def _by_rank(ratios: Array, count: int) -> Array:
    if ratios.size in (0, count):
        return ratios if ratios.size else np.ones(count)
    return np.interp(np.linspace(1, 0, count)[::-1], np.linspace(1, 0, ratios.size)[::-1], ratios)
