"""Each cell's error when the leading factors of the other cells predict it.

Like the model that fills gaps, this one has the size of the data's shorter axis. Errors are
measured against their own spread in each feature and each sample, so it need not be exact.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._support import Array
from ....linalg.conditional import Conditioner
from ....linalg.spectral import squared_norms
from ...noise_scales import factors_of, left_by_factors, rescaled
from ...prepare.scaling import MAD_TO_SIGMA, mad

_MOST_FACTORS = 30
# In robust standard deviations: a larger value does not help to predict the others at first.
TRUSTED_WITHIN = 4.0
# A cell that scores above this is left out when the others are predicted again.
SUSPECT = 3.3
# From here to the trusted limit, a heavy tail shows and errors do not.
SHOULDER = 2.5
_CHECKING_ROUNDS = 2
_LARGEST = 1e8
# A sample whose typical value is further out than this is scaled down as a whole.
_ORDINARY_LEVEL = 1.5
# √n times the relative standard error of a median absolute deviation.
_MAD_ERROR = 1.17
_WINSORISED_AT = 2.5
_WINSORISED_VARIANCE = 0.978
_LEAST_NOISE = 1e-3
# The standard errors by which a sample's scale must exceed 1 to count as a volatile day.
_CHANCE, _CHANCE_IF_CROWDED = 2.0, 4.0
# Errors crowd if this share of the cells is far out, and more than are on the way there.
_CROWDED_SHARE = 0.01
_FAR_OUT = 4.5


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The precision diag(1/noise) − WWᵀ of the vectors along `axis`."""

    noise: Array
    whitened: Array
    axis: int

    @classmethod
    def of(cls, values: Array, axis: int, scale: Array | None = None) -> "FactorModel":
        """From values without gaps or wild cells. `scale` is an earlier model's noise."""
        vectors = np.moveaxis(values, axis, 0)
        scatter = vectors.T @ vectors / len(vectors)
        variances = np.maximum(np.diag(scatter), _LEAST_NOISE**2)
        scale = variances if scale is None else scale
        powers, directions = factors_of(
            rescaled(scatter, scale**-0.5), len(vectors), scale.size, _MOST_FACTORS, gradual=False
        )
        loadings = directions * np.sqrt(powers * scale[:, None])
        noise = left_by_factors(variances, squared_norms(loadings), squared_norms(directions))
        weighted = loadings / noise[:, None]
        root = np.linalg.cholesky(np.eye(powers.size) + loadings.T @ weighted)
        return cls(noise, weighted @ np.linalg.inv(root).T, axis)

    @cached_property
    def _precisions(self) -> Array:
        return 1 / self.noise - squared_norms(self.whitened)

    @cached_property
    def _conditioner(self) -> Conditioner:
        return Conditioner(np.diag(1 / self.noise) - self.whitened @ self.whitened.T)

    def predict(self, values: Array) -> Array:
        """Each cell's conditional mean, given all the others in its vector."""
        whitened, precisions = self.whitened, self._precisions[:, None]
        own = squared_norms(whitened)[:, None] / precisions
        if self.axis == 0:
            return (values @ whitened) @ (whitened / precisions).T - values * own.T
        return (whitened / precisions) @ (whitened.T @ values) - values * own

    def fill(self, values: Array) -> tuple[Array, Array]:
        """The values with their gaps filled, and how much other gaps widen each one's error."""
        found = self._conditioner.condition(np.moveaxis(values, self.axis, 0))
        widening = np.sqrt(np.maximum(found.variances * self._precisions, 1.0))
        return np.moveaxis(found.filled, 0, self.axis), np.moveaxis(widening, 0, self.axis)


@dataclass(frozen=True, eq=False)
class Scoring:
    """A model, and the scales of each sample's values and of each feature's and sample's errors.

    Where wild cells are `crowded`, they often share a sample by chance.
    """

    model: FactorModel
    levels: Array
    feature_noise: Array
    sample_noise: Array
    crowded: bool


@dataclass(frozen=True, eq=False)
class Scores:
    """`scores` are in standard deviations of the error. The rest is in the values' units."""

    expected: Array
    errors: Array
    scores: Array
    scoring: Scoring


class Scorer:
    """Scores values that are in robust standard deviations, for a model that it fits or is given.

    A given model brings its scales along the shorter axis. Those along the other are found here.
    """

    def __init__(self, values: Array, axis: int, known: Scoring | None = None) -> None:
        self._axis, self._known = axis, known
        self._levels = known.levels if known and axis == 1 else sample_levels(values)
        self._values = np.clip(values / self._levels[:, None], -_LARGEST, _LARGEST)
        self._gaps = np.isnan(values)

    def first(self) -> Scores:
        """Quick scores, which can blame a wild cell's close neighbours too."""
        trusted = np.abs(self._values) <= TRUSTED_WITHIN
        cleaned = np.where(trusted, self._values, 0.0)
        model = self._model(cleaned, None)
        # Under a given model, a vector's scores must not depend on which others share its block.
        gappy = self._gaps.any(axis=1 - self._axis if self._known else None, keepdims=True)
        for _ in range(2 if gappy.any() else 0):
            cleaned = np.where(trusted | ~gappy, cleaned, model.predict(cleaned))
            model = self._model(cleaned, None)
        return self._scored(model.predict(cleaned), model)

    def checked(self, found: Scores) -> Scores:
        """Scores with all suspects conditioned out. Only a suspect can score as wild."""
        first = found.scores
        for _ in range(_CHECKING_ROUNDS):
            suspects, model = found.scores > SUSPECT, found.scoring.model
            cleaned, widening = model.fill(np.where(suspects, np.nan, self._values))
            bounded = np.clip(cleaned, -2 * TRUSTED_WITHIN, 2 * TRUSTED_WITHIN)
            refitted = self._model(bounded, model.noise)
            if refitted is not model:
                cleaned, widening = refitted.fill(np.where(suspects, np.nan, self._values))
            found = self._scored(refitted.predict(cleaned), refitted, widening)
        limit = np.where(suspects, np.inf, SUSPECT)
        if not found.scoring.crowded:
            # What the others foretell as they stand is an event that they share, not an error.
            raw = np.where(self._gaps, cleaned, self._values)
            noise = np.outer(found.scoring.sample_noise, found.scoring.feature_noise)
            # A suspect is out of the refitted model and the rest are in it, which overstates it.
            least = np.minimum(np.abs(raw - refitted.predict(raw)) / noise, first)
            limit = np.clip(least, SUSPECT, limit)
        return replace(found, scores=np.minimum(found.scores, limit))

    def _model(self, cleaned: Array, scale: Array | None) -> FactorModel:
        return self._known.model if self._known else FactorModel.of(cleaned, self._axis, scale)

    def _scored(self, expected: Array, model: FactorModel, widening: Array | None = None) -> Scores:
        known, sizes, levels = self._known, np.abs(self._values - expected), self._levels[:, None]
        errors = sizes * levels
        if widening is not None:
            sizes /= widening
        feature_noise = known.feature_noise if known and self._axis == 0 else _error_scales(sizes)
        sizes /= feature_noise
        crowded = known.crowded if known else _is_crowded(sizes)
        if known and self._axis == 1:
            sample_noise = known.sample_noise
        else:
            sample_noise = volatilities(sizes, _CHANCE_IF_CROWDED if crowded else _CHANCE)
        sizes /= sample_noise[:, None]
        scoring = Scoring(model, self._levels, feature_noise, sample_noise, crowded)
        return Scores(expected * levels, errors, sizes, scoring)


def _is_crowded(sizes: Array) -> bool:
    far = np.count_nonzero(sizes > _FAR_OUT)
    if far <= _CROWDED_SHARE * sizes.size:
        return False
    # A volatile sample has as many cells on the way, whereas errors stand apart.
    return bool(far > 2 * (np.count_nonzero(sizes > SUSPECT) - far))


def _row_scales(sizes: Array) -> tuple[Array, Array | int]:
    """Each row's robust σ and count. By the lower median, one wild cell of two is not typical."""
    gaps = np.isnan(sizes)
    if not gaps.any():
        middle = (sizes.shape[1] - 1) // 2
        return MAD_TO_SIGMA * np.partition(sizes, middle, axis=1)[:, middle], sizes.shape[1]
    counts = np.maximum(sizes.shape[1] - gaps.sum(axis=1), 1)
    middles = np.sort(sizes, axis=1)[np.arange(len(sizes)), (counts - 1) // 2]
    return MAD_TO_SIGMA * np.nan_to_num(middles), counts


def sample_levels(values: Array) -> Array:
    return np.maximum(_row_scales(np.abs(values))[0] / _ORDINARY_LEVEL, 1.0)


def volatilities(sizes: Array, standard_errors: float = _CHANCE) -> Array:
    """Each sample's scale of errors, where it exceeds 1 by more than chance."""
    scales, counts = _row_scales(sizes)
    chance = 1 + standard_errors * _MAD_ERROR / np.sqrt(counts)
    return np.maximum(np.minimum((scales / chance) ** 2, scales * np.sqrt(chance)), 1.0)


def _error_scales(sizes: Array) -> Array:
    """A winsorised root mean square of the errors not far out: twice as efficient as a MAD."""
    rough = np.fmax(mad(sizes), _LEAST_NOISE)
    near = sizes <= TRUSTED_WITHIN * rough
    bounded = np.fmin(sizes, _WINSORISED_AT * rough) * near
    squares = np.einsum("ij,ij->j", bounded, bounded) / np.maximum(near.sum(axis=0), 1)
    return np.maximum(np.sqrt(squares) / math.sqrt(_WINSORISED_VARIANCE), _LEAST_NOISE)
