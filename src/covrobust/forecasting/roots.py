"""The square root D^½ (I + GGᵀ)^½ of a forecast Σ = D^½ (I + GGᵀ) D^½.

It turns shocks into returns. As it is symmetric but for D, each shock belongs to one asset.
"""

import numpy as np

from .._support import Array
from ..linalg.factored import FactoredCovariance
from ..linalg.spectral import left_singular, squared_norms


def orthogonal(factor: Array, noise: Array) -> FactoredCovariance:
    """With G's columns at right angles and descending, as the other functions here need."""
    root = np.sqrt(noise)[:, None]
    return FactoredCovariance(root * np.multiply(*left_singular(factor / root)), noise)


def exposures(model: FactoredCovariance, weights: Array) -> Array:
    """What each portfolio gains from each shock."""
    return _mixed(model, weights * np.sqrt(model.noise))


def returns_of(model: FactoredCovariance, shocks: Array) -> Array:
    return _mixed(model, shocks) * np.sqrt(model.noise)


def shocks_of(model: FactoredCovariance, row: Array, most: float) -> Array:
    """The inverse, up to `most` along each mode: a tie that breaks has no size in σ."""
    root = np.sqrt(model.noise)
    factor, row = model.factor / root[:, None], row / root
    gains = squared_norms(factor.T)
    modes = factor / np.sqrt(np.where(gains > 0, gains, 1.0))
    along = row @ modes
    rest = (row - modes @ along).clip(-most, most)
    return rest + modes @ (along / np.sqrt(1 + gains)).clip(-most, most)


def _mixed(model: FactoredCovariance, rows: Array) -> Array:
    """Times (I + GGᵀ)^½."""
    factor = model.factor / np.sqrt(np.where(model.noise > 0, model.noise, np.inf))[:, None]
    return rows + (rows @ factor / (1 + np.sqrt(1 + squared_norms(factor.T)))) @ factor.T
