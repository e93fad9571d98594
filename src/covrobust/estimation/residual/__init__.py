"""The fourth stage: the correlations of all directions, also of those too small for Ŝ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, ramp
from ...linalg.blocks import MemoryBlocks
from ...linalg.factored import FactoredCovariance
from ...linalg.spectral import column_variances
from ..mend.result import Filled
from ..places import Places
from ..solve import Solved
from .agreement import MOST_FEATURES, factored_like, follow_sample, misses_neighbours
from .evidence import Evidence
from .local import fit_local
from .partners import add_links
from .scatter import Scatter
from .tall import TallScatter, fold_scatters
from .variances import with_variances
from .wide import Weighing, WideScatter

# Past this, the weakest factors are folded into the diagonal.
MOST_FACTOR_BYTES = 2**28
# This many are kept at any size, since the leading modes matter most.
_FEWEST_FACTORS = 10
# Twenty links for each of this many features take 150 MB.
MOST_FEATURES_WITH_PLACES = 300_000
# Without places, neighbours and partners are sought among all pairs, which takes seconds.
MOST_FEATURES_FOR_PAIRS = 5000
# Without places, neighbours are tried only below this many samples a feature. With more, factors
# can hold any matrix.
_FEW_SAMPLES = 2
# Within this many samples of d, taking anomalies can leave tall data short of full rank, which
# only the Gram matrix tells from duplicate features.
_NEARLY_SQUARE = 25
# Values that neighbours filled in suit the local model whatever the data is like. They lower its
# loss by up to about this much, which must not count. Noisy networks that are mostly gaps would
# else get that model wrongly. The price is that some smooth ones are wrongly denied it.
_OWN_ADVANTAGE = 0.2
# Models whose losses for each feature lie this near are mixed, so that no switch is a jump.
_TIED = 0.03
# Below this share of its mean square, a variance is rounding error.
_ROUNDING_OF_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Residual:
    """The `model` of the correlations, its `name`, and any limit of size that shaped it."""

    model: FactoredCovariance
    name: str
    n_folded: int = 0
    fallback: str = ""


def estimate_residual(
    filled: Filled, solved: Solved, places: Places | None, wanted: str | None
) -> Residual:
    """The `wanted` model, or by default the better one.

    Each row counts as far as the Huber threshold lets it, so this is as robust as Ŝ.
    """
    weights = filled.samples.shares * solved.pulls
    varies, scatter = _scatter(filled, weights, solved.location)
    if scatter is None:
        unrelated = FactoredCovariance(np.zeros((varies.size, 0)), np.ones(varies.size))
        return Residual(unrelated, wanted or "shrunk")
    variances = np.where(solved.variance[varies] > 0, solved.variance[varies], scatter.variances)
    evidence = Evidence.of(filled, weights, solved.location, varies, scatter.variances)
    handicap = _OWN_ADVANTAGE * filled.share
    found = _best_model(scatter, places and places.select(varies), wanted, evidence, handicap)
    model = follow_sample(found.model, scatter, evidence)
    model = with_variances(model, variances, evidence.least, found.name == "local")
    model = model.scaled(variances**-0.5)
    if not varies.all():
        factor, noise = np.zeros((varies.size, model.factor.shape[1])), np.ones(varies.size)
        factor[varies], noise[varies] = model.factor, model.noise
        model = FactoredCovariance(factor, noise, model.links.spread(varies), np.ones(varies.size))
    return replace(found, model=model)


def _best_model(
    scatter: Scatter,
    places: Places | None,
    wanted: str | None,
    evidence: Evidence,
    handicap: float,
) -> Residual:
    """Unless one is `wanted`, the local model if it has the lower held-out loss.

    Without places it is tried only where the factors plainly miss, since it is then slow.
    """
    d = scatter.variances.size
    by_place = places is not None and d <= MOST_FEATURES_WITH_PLACES and wanted != "shrunk"
    by_pairs = d <= MOST_FEATURES_FOR_PAIRS
    if wanted == "local" and (by_place or by_pairs):
        return Residual(fit_local(scatter, places if by_place else None, evidence)[0], "local")

    most = max(MOST_FACTOR_BYTES // (8 * d), _FEWEST_FACTORS)
    loadings, noise, n_folded = scatter.shrink(most)
    factors = FactoredCovariance(loadings.T, np.maximum(noise, evidence.least))

    def or_local(guide: Places | None, other: Callable[[], Residual], promise: float) -> Residual:
        """The local model, mixed with the `other` by how much lower its loss is."""
        # The held-out loss for each feature is the distance plus log det Σ / d. The factors'
        # variances are those of held-out samples, so their distance is 1.
        local, distance = fit_local(scatter, guide, evidence)
        gain = (factors.rough_log_determinant - local.rough_log_determinant) / d
        share = promise * float(ramp(gain - (distance - 1 + handicap), -_TIED, _TIED))
        share = share if d <= MOST_FEATURES else round(share)
        if share in (0, 1):
            return Residual(local, "local") if share else other()
        rest = other()
        first = Residual(local, "local") if share > 0.5 else rest
        matrix = share * local.matrix() + (1 - share) * rest.model.matrix()
        return replace(first, model=factored_like(matrix, first.model))

    def without_places() -> Residual:
        shrunk = with_variances(factors, scatter.variances, evidence.least)
        if not by_pairs:
            note = (
                f"factors alone, since links take at most {MOST_FEATURES_FOR_PAIRS:,} features "
                f"without places and neighbours at most {MOST_FEATURES_WITH_PLACES:,} features "
                "with places"
            )
            return Residual(shrunk, "shrunk", n_folded, note)

        def linked() -> Residual:
            return Residual(add_links(shrunk, scatter, evidence), "shrunk", n_folded)

        is_short = wanted is None and scatter.count < _FEW_SAMPLES * d
        promise = is_short and misses_neighbours(shrunk, scatter, evidence)
        return or_local(None, linked, promise) if promise else linked()

    return or_local(places, without_places, 1.0) if by_place else without_places()


def _scatter(filled: Filled, weights: Array, location: Array) -> tuple[Array, Scatter | None]:
    """Which features vary, and their scatter if two or more do."""
    data, samples, unseen = filled.data, filled.samples, filled.unseen
    (n, d), rounding = data.shape, _ROUNDING_OF_VARIANCE * location**2
    if data.axis == 0 and not (n - d < min(d, _NEARLY_SQUARE) and unseen is None):
        scatters = fold_scatters(filled, weights, location)
        varies = np.einsum("kjj->j", scatters) > rounding
        if not varies.all():
            scatters = scatters[:, varies][:, :, varies]
        return varies, TallScatter(scatters, samples.effective_count) if varies.sum() > 1 else None

    data = data if data.axis == 1 else MemoryBlocks(data.load(), axis=1)
    variances = data.concatenate(column_variances, (weights,)) + (unseen.variance if unseen else 0)
    if (varies := variances > rounding).sum() < 2:
        return varies, None
    data, unseen = data.select(varies, 1), unseen and unseen.select(varies)
    folds, weighing = samples.held_out_folds(data.shape[1]), Weighing.of(weights)
    return varies, WideScatter(data, samples, folds, weighing, variances[varies], unseen)
