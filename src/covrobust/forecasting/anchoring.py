"""From the panel's joint model to the forecast: its variances are brought near the assets' own.

Rescaling each asset alone would break the ties among them, such as those of a yield curve. So the
factors and the noise change as little as they can, by damped Newton steps towards the nearest
Gaussian with the variances that are wanted.
"""

import numpy as np

from .._support import Array
from ..linalg.spectral import squared_norms

# No log σ ends farther than this from the asset's own, so any two panels agree within 10%.
BAND = 0.047
# The steps aim inside it, since they do not arrive exactly.
_AIM = 0.03
_STEPS = 2
_DAMPING = 0.3
# One step changes a log variance by about this at most, beyond which it is far from linear.
_LONGEST_STEP = 1.0
# A change in one asset's variance is mostly its own affair, so noise gives way this much sooner.
_NOISE_YIELD = 10.0
# This share of the change that all assets have in common rescales them all.
_COMMON = 0.5
# An asset without a history is taken to be more volatile than this share of the others.
_PROXY_QUANTILE = 0.9


def anchored(factor: Array, noise: Array, own: Array) -> tuple[Array, Array]:
    """For the covariance `factor` `factor`ᵀ + diag(`noise`), and the `own` variances."""
    factor, noise = factor / np.sqrt(own)[:, None], noise / own
    wanted = _within(squared_norms(factor) + noise, _AIM)
    for _ in range(_STEPS):
        variance = squared_norms(factor) + noise
        loadings, specific = factor / np.sqrt(variance)[:, None], noise / variance
        changes = np.log(wanted / variance).clip(-_LONGEST_STEP, _LONGEST_STEP)
        common = _COMMON * changes.mean()
        slopes = np.square(loadings @ loadings.T)
        slopes.flat[:: own.size + 1] += _DAMPING + _NOISE_YIELD * specific**2
        pulls = np.linalg.solve(slopes, changes - common)
        half = (loadings.T * pulls) @ loadings / 2
        # The start of the exponential series, which is never singular.
        factor = (factor + factor @ (half + half @ half / 2)) * np.exp(common / 2)
        noise = noise * np.exp(common + _NOISE_YIELD * specific * pulls)
    # What is left is rescaled after all, with as much noise as that may be wrong by.
    variance = squared_norms(factor) + noise
    wanted = _within(variance, BAND)
    doubt = variance * (1 - np.sqrt(np.minimum(variance / wanted, wanted / variance))) ** 2
    total, wanted = variance + doubt, wanted * own
    # Noise that leapt would turn the root of `roots` towards ties, along which past rows have no
    # shocks, and halve a value at risk. So such doubt gets factors of its own.
    leaps = doubt > noise
    factor = np.hstack([factor, np.sqrt(doubt[leaps]) * np.eye(own.size, dtype=bool)[:, leaps]])
    noise = (noise + doubt * ~leaps) / total * wanted
    return factor * (np.sqrt(wanted) / np.sqrt(total))[:, None], noise


def proxies(factor: Array, noise: Array, least: Array) -> tuple[Array, Array]:
    """The factors and noise of assets with these assets' median loadings, and a high variance."""
    variance = squared_norms(factor) + noise
    loadings = np.median(factor / np.sqrt(variance)[:, None], axis=0)
    specific = max(1 - loadings @ loadings, float(np.median(noise / variance)))
    high = np.maximum(np.quantile(variance, _PROXY_QUANTILE), least)
    return np.outer(np.sqrt(high), loadings), high * specific


def _within(ratios: Array, band: float) -> Array:
    return ratios.clip(np.exp(-2 * band), np.exp(2 * band))
