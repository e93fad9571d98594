"""From each value's error to its score and its trust. Arrays are features × samples."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array, ramp
from ..trust import Tail, TrustCurve, count_scores
from .look import Look
from .neighbours import Around
from .sizes import MOST_OVER_MEAN, clipped_means, quiet_level

# Its quantiles are means over many scores, or its shape would flicker from one window to the next.
_TAIL = Tail(top=0.04, shapes=(-0.05, 0.3), least_step=0.3, jumps=5.0, reach=0.15, averaged=1.0)
# Scores are in σ, so their tail starts not much nearer than a Gaussian's, whatever is dry.
_IN_SIGMAS = replace(_TAIL, least_top=1.7)
# A model that has learnt the errors predicts them, so the start distrusts too readily. It has
# no model to sharpen them either, so its tail rests on lower quantiles, which they do not reach.
_BOLD = Tail(top=0.08, shapes=(0.02, 0.02), least_step=0.3, wariness=3.0)
# In the feature's own σ: an error under the first size harms nothing, and keeps its trust.
HARMLESS = (1.0, 2.0)
# In σ of its sample: a value is set free for a closer look from the second size on.
SUSPECT = (4.0, 3.0)
# No sample is this many times as volatile as the rest, even if most of its values say so.
MOST_VOLATILE = 25.0
# A value takes the blame as its error passes these shares of the largest around it.
_BLAMED = (0.8, 1.0)
# This many values give the expected sizes to about 1%.
_MOST_FOR_SIZES = 20_000
# In mean errors. No error is expected to be smaller.
_LEAST_EXPECTED = 0.1
# Nor one under this share of the others in its sample, although the fit may have had no loud days.
_OF_LEVEL = 0.9
# A Gaussian's σ over its mean size, so that scores are in σ.
_SIGMA = 1.2533


@dataclass(frozen=True, eq=False)
class Gauge:
    """Each feature's σ (`spread`), its errors' usual size (`scale`), and those `around` it."""

    spread: Array
    scale: Array
    around: Around

    def without_suspects(self, look: Look) -> Array:
        """The trust without the largest errors, which else spill over and excuse themselves."""
        sizes = np.abs(look.errors) / self.scale[:, None]
        level = np.clip(_SIGMA * clipped_means(sizes, look.known, 0), 1, MOST_VOLATILE)
        trust = np.minimum(ramp(sizes / level, *SUSPECT), look.trust + 1 - look.known)
        return self.revised(look, trust, sizes)

    def signs(self, look: Look, sizes: Array) -> list[Array]:
        """What foretells a large error: others in its sample, a large prediction, and large
        values, errors or gaps around it. That keeps crashes, snow and sea ice.
        """
        level = _level_of_others(sizes, look.known)
        beside = level + look.trust * (np.minimum(sizes, MOST_OVER_MEAN * level) - level)
        predicted, values = (
            np.abs(x) / self.spread[:, None] for x in (look.given - look.errors, look.values)
        )
        return [
            level,
            predicted,
            *map(self.around.mean, (values, beside, (1 - look.known) * level)),
        ]

    def revised(self, look: Look, trust: Array, sizes: Array) -> Array:
        """The new `trust`, but for errors that do no harm or may be a neighbour's fault.

        One wild value makes those around it look wrong, so only the worst loses its trust at once.
        """
        j, i = np.nonzero(trust < 1)
        worst, revised = self.around.largest(sizes * look.trust, j, i), look.known.copy()
        blame = np.maximum(ramp(sizes[j, i] / worst, *_BLAMED), 1 - look.trust[j, i])
        harm = ramp(np.abs(look.errors[j, i]) / self.spread[j], *HARMLESS)
        revised[j, i] *= 1 - (1 - trust[j, i]) * blame * harm
        return revised


@dataclass(frozen=True, eq=False)
class Yardstick:
    """All that judging a value takes. The size to expect of its error has these `weights` on a
    constant and on the gauge's signs.
    """

    gauge: Gauge
    weights: Array
    curve: TrustCurve

    def may_doubt(self, look: Look) -> Array:
        """Which samples have a value that lacks trust, or could come to, whatever its signs."""
        least = min(*SUSPECT, self.curve.onset * self.weights[0]) * self.gauge.scale
        least = np.maximum(least, HARMLESS[0] * self.gauge.spread)[:, None]
        return np.max((np.abs(look.errors) > least) | (look.trust < look.known), axis=0)

    def judge(self, look: Look) -> tuple[Array, Array]:
        """The values' new trust, and their scores."""
        sizes = np.abs(look.errors) / self.gauge.scale[:, None]
        scores = _scored(sizes, self.gauge.signs(look, sizes), self.weights)
        return self.gauge.revised(look, self.curve(scores), sizes), scores


def judge_values(look: Look, counted: Array, gauge: Gauge) -> tuple[Array, Array, Yardstick]:
    """The values' new trust and their errors' expected sizes, by a yardstick that is fitted to
    those that are `counted`.
    """
    signs = gauge.signs(look, sizes := np.abs(look.errors) / gauge.scale[:, None])
    weights = _size_weights(sizes, counted * look.trust, signs)
    scores = sizes / (expected := _expected(signs, weights, sizes.shape))
    curve = TrustCurve.of(count_scores(scores, counted), _IN_SIGMAS)
    expected *= gauge.scale[:, None]
    return gauge.revised(look, curve(scores), sizes), expected, Yardstick(gauge, weights, curve)


def sudden_trust(
    look: Look, sudden: Array, left: Array, counted: Array, yardstick: Yardstick
) -> Array:
    """By the `sudden` part of each error, which the samples before and after do not foretell, and
    which has the share `left` of the variance.
    """
    gauge = yardstick.gauge
    sizes = np.abs(sudden) / (gauge.scale[:, None] * np.sqrt(left))
    scores = _scored(sizes, gauge.signs(look, sizes), yardstick.weights)
    trust = TrustCurve.of(count_scores(scores, counted), _IN_SIGMAS)(scores)
    # A spike also makes the values before and after it look sudden.
    beside = np.pad(sizes * look.trust, ((0, 0), (1, 1)))
    blame = ramp(sizes / (np.maximum(beside[:, :-2], beside[:, 2:]) + 1e-9), *_BLAMED)
    return gauge.revised(replace(look, errors=sudden), 1 - (1 - trust) * blame, sizes)


def first_trust(look: Look, counted: Array, around: Around | None) -> tuple[Array, Array]:
    """From the values' own sizes, beside those of their samples and of the places around. Also the
    sizes to expect.
    """
    sizes = np.abs(look.given)
    signs = [_level_of_others(sizes, look.known)]
    if around is not None:
        # An event is shared with its sign, while two errors side by side need not be.
        beside = around.mean(look.given.clip(-MOST_VOLATILE, MOST_VOLATILE))
        signs.append((beside * look.given.clip(-1, 1)).clip(0))
    scores = sizes / (
        expected := _expected(signs, _size_weights(sizes, counted, signs), sizes.shape)
    )
    return look.known * TrustCurve.of(count_scores(scores, counted), _BOLD)(scores), expected


def _level_of_others(sizes: Array, known: Array) -> Array:
    """For each value, the mean size of the others in its sample, which errors cannot raise much."""
    usual = np.minimum(quiet_level(sizes, known, 0), MOST_VOLATILE)
    level = np.minimum(sizes, MOST_OVER_MEAN * usual)
    level = (level.sum(axis=0) - level) / np.maximum(known.sum(axis=0) - 1, 1)
    return np.minimum(level, MOST_VOLATILE)


def _size_weights(sizes: Array, counted: Array, signs: list[Array]) -> Array:
    """The size to expect of an error, as a non-negative regression on a constant and the `signs`.

    Errors count by their ratio to the fitted size, which is clipped so that wild ones count little.
    """
    from scipy.optimize import nnls

    step = 1 + 2 * (sizes.size // (2 * _MOST_FOR_SIZES))
    picked = [x.ravel()[::step] for x in np.broadcast_arrays(sizes, counted, *signs)]
    sizes, roots = picked[0].copy(), np.sqrt(picked[1])
    terms = np.array([np.ones(sizes.size), *picked[2:]])
    fitted = terms.sum(axis=0)
    fitted *= (np.minimum(sizes, MOST_OVER_MEAN) @ roots + 1e-9) / (fitted @ roots + 1e-9)
    for _ in range(3):
        design = terms * (roots / fitted)
        gram = design @ design.T
        root = np.linalg.cholesky(gram + np.diag(1e-9 * np.diag(gram) + 1e-9))
        target = design @ (np.minimum(sizes / fitted, MOST_OVER_MEAN) * roots)
        weights = nnls(root.T, np.linalg.solve(root, target))[0]
        weights[0] += _LEAST_EXPECTED
        fitted = weights @ terms
    return _SIGMA * weights


def _scored(sizes: Array, signs: list[Array], weights: Array) -> Array:
    return sizes / _expected(signs, weights, sizes.shape)


def _expected(signs: list[Array], weights: Array, shape: tuple[int, ...]) -> Array:
    expected = np.full(shape, weights[0])
    for weight, sign in zip(weights[1:], signs, strict=True):
        expected += weight * sign
    return np.maximum(expected, _OF_LEVEL * signs[0], out=expected)
