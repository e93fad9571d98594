"""What the samples before and after say of a value's error. Arrays are features × samples."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, median, ramp

# Time counts as the errors' lag-one correlation, less its standard error, passes these.
_PERSISTENT = (0.1, 0.25)
# A feature's correlation is drawn towards the pooled one as by this many samples.
_POOLED = 30
# The prior σ of its weights about the pooled ones.
_LEEWAY = 0.15
_LONGEST_MEMORY = 0.999


def steps_between(times: Array, usual: float | None = None) -> Array:
    """For ascending times, how many `usual` steps each lies after the last.

    It is infinite for the first, and for a tie, since parallel runs are not one series.
    """
    spans = np.diff(times, prepend=times[:1]).astype(float)
    steps = np.rint(spans / (usual or usual_step(times))).clip(1)
    return np.where((spans > 0) & (np.append(spans[1:], 1) > 0), steps, np.inf)


def usual_step(times: Array) -> float:
    spans = np.diff(np.unique(times)).astype(float)
    return median(spans) if spans.size else np.inf


def carried(terms: Array, kept: Array) -> Array:
    """yₜ = termsₜ + keptₜ · yₜ₋₁ along the last axis, as one bidiagonal solve."""
    from scipy.linalg.lapack import dtbtrs

    band = np.zeros((*kept.shape, 2))
    band[:, :-1, 1] = -kept[:, 1:]
    sides = terms.reshape(-1, kept.size).T
    return dtbtrs(band.reshape(-1, 2).T, sides, "L", diag="U")[0].T.reshape(terms.shape)


@dataclass(frozen=True, eq=False)
class Persistence:
    """Five `terms` for each feature. The first is its errors' lag-one correlation ρ.

    The next three regress an error on the samples to either side: on their errors, on how far their
    predictions differ from its own, and on the values' slope towards it. The last is the share of
    the variance that this leaves.
    """

    terms: Array

    @classmethod
    def none(cls, d: int) -> "Persistence":
        return cls(np.repeat([[0.0], [0], [0], [0], [1]], d, axis=1))

    @classmethod
    def of(cls, errors: Array, predicted: Array, trust: Array, steps: Array) -> "Persistence":
        linked = (trust[:, 1:] * trust[:, :-1]) * (steps[1:] == 1)
        counted, own = linked[:, 1:] * linked[:, :-1], errors[:, 1:-1]
        counts, beside = counted.sum(axis=1), errors[:, :-2] + errors[:, 2:]
        variance = np.vecdot(own * counted, own) + 1e-300
        squares = np.vecdot(np.square(errors[:, :-2]) + np.square(errors[:, 2:]), counted)
        lagged = np.vecdot(own * counted, beside) / (variance + squares / 2)
        pooled = lagged @ counts / (counts.sum() + 1e-9)
        lagged = (counts * lagged + _POOLED * pooled) / (counts + _POOLED)
        say = ramp(lagged - np.maximum(counts, counts.mean() + 1e-9) ** -0.5, *_PERSISTENT)
        terms = cls.none(len(errors)).terms
        if not (some := np.flatnonzero(say)).size:
            return cls(terms)
        slopes = np.pad(np.diff(errors + predicted) * linked, ((0, 0), (1, 1)))[some]
        signs = [beside[some], np.diff(predicted[some], 2), slopes[:, :-3] - slopes[:, 3:]]
        design = np.stack([own[some], *signs], axis=1)
        moments = (design * counted[some, None]) @ design.mT / variance[some, None, None]
        weights = say[some, None] * _shrunk_weights(moments, counts[some])
        # Each weight that was fitted to few samples adds to the error in new ones.
        left = _left(moments, weights) * (1 + 3 / (counts[some] + 1)) + np.exp(-counts[some] / 3)
        memory = np.minimum(lagged[some], _LONGEST_MEMORY)
        terms[:, some] = memory, *weights.T, left.clip(1e-6, 1)
        return cls(terms)

    @classmethod
    def plain(cls, series: Array, trust: Array, steps: Array) -> "Persistence":
        """An autoregression of order one for each of the centred `series`, from itself alone."""
        linked = (trust[:, 1:] * trust[:, :-1]) * (steps[1:] == 1)
        now, last = series[:, 1:], series[:, :-1]
        lagged = 2 * np.vecdot(now * last, linked) / (np.vecdot(now**2 + last**2, linked) + 1e-300)
        say = ramp(lagged - (linked.sum(axis=1) + 1e-9) ** -0.5, *_PERSISTENT)
        memory = np.minimum(say * lagged, _LONGEST_MEMORY)
        terms = [memory + memory**3, memory, 0 * memory, 0 * memory, 1 - memory**2]
        return cls(np.array(terms) / (1 + memory**2))

    def foretold(
        self, errors: Array, predicted: Array, trust: Array, steps: Array
    ) -> tuple[Array, Array]:
        """Each value's error as the nearest trusted ones of its feature suggest, and the share of
        the variance that is left. Across a gap they fade as in an autoregression of order one.
        """
        found, left = np.zeros(errors.shape), np.ones(errors.shape)
        if not (some := np.flatnonzero(self.terms[0] > 0)).size or not steps.size:
            return found, left
        memory, on_error, on_change, on_slope, least = self.terms[:, some, None]
        errors, predicted, trust = errors[some], predicted[some], trust[some]
        plain, sides = on_error * errors + on_change * predicted, []
        for way, lags in (np.s_[:, :], steps), (np.s_[:, ::-1], np.append(np.inf, steps[:0:-1])):
            sure, decay = trust[way], memory**lags
            slope = np.diff((errors + predicted)[way], prepend=0) * _last(sure) * (lags == 1)
            given = np.array([_last(sure), _last(sure * (plain[way] + on_slope * slope))])
            reach, total = carried(decay * given, decay * (1 - given[0]))
            sides += [reach[way] ** 2, total[way] - on_change * reach[way] * predicted]
        before, from_before, after, from_after = sides
        both, alone = 1 - before * after, (1 - memory**2) / (1 + memory**2)
        found[some] = (from_before * (1 - after) + from_after * (1 - before)) / both
        found[some] *= memory + 1 / memory
        left[some] = least + (1 - least) * ((1 - before) * (1 - after) / both - alone) / (1 - alone)
        return found, left


def _last(values: Array) -> Array:
    """Those of the sample before."""
    return np.pad(values[:, :-1], ((0, 0), (1, 0)))


def _shrunk_weights(moments: Array, counts: Array) -> Array:
    """From each feature's moments of its target and its three signs."""
    grams, sides, usual = moments[:, 1:, 1:], moments[:, 1:, 0], np.zeros(3)
    noise = np.ones(counts.size)
    for _ in range(3):
        ridges = noise[:, None] / (counts[:, None] + 1) / _LEEWAY**2
        system = grams + ridges[:, None] * np.eye(3)
        weights = np.linalg.solve(system, (sides + ridges * usual)[..., None])[..., 0]
        usual, noise = counts @ weights / (counts.sum() + 1e-9), _left(moments, weights) + 1e-6
    return weights


def _left(moments: Array, weights: Array) -> Array:
    mix = np.column_stack([np.ones(len(weights)), -weights])
    return np.einsum("ja,jab,jb->j", mix, moments, mix).clip(0)
