"""Labelled samples with a known covariance and known outliers, for experiments and tests."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from ._support import Array, check_choice, check_integer, is_number

__all__ = ["paper_experiment", "scenario"]

_Shifts = Callable[[np.random.Generator, Array, Array, float], Array]


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _directed(parallel: bool) -> _Shifts:
    def shifts(rng: np.random.Generator, clean: Array, bad: Array, size: float) -> Array:
        leading = np.linalg.svd(clean, full_matrices=False)[2][0]
        other = rng.standard_normal(leading.size)
        direction = leading if parallel else _unit(other - (other @ leading) * leading)
        return np.outer(size * rng.standard_normal(bad.size), direction)

    return shifts


# Each kind's Vⱼ, and its default size.
_PAPER_OUTLIERS: dict[str, tuple[_Shifts, float]] = {
    "constant": (lambda rng, clean, bad, size: np.full_like(clean[bad], size), 10.0),
    "spherical": (lambda rng, clean, bad, size: size * rng.standard_normal(clean[bad].shape), 10.0),
    "erasing": (lambda rng, clean, bad, size: size * clean[bad], -50.0),
    "orthogonal": (_directed(parallel=False), 60.0),
    "parallel": (_directed(parallel=True), 60.0),
}


def _spiked(d: int, floor: float = 0.01) -> Array:
    return np.concatenate([[10.0, 1.0], np.full(d, floor)])[:d]


_SPECTRA: dict[str, Callable[[int], Array]] = {
    "spiked": _spiked,
    "factors": lambda d: np.concatenate([[0.3 * d, 0.06 * d, 0.04 * d], np.full(d, 0.6)])[:d],
    "decaying": lambda d: 1 / np.arange(1.0, d + 1),
    "flat": np.ones,
}


def _student(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    freedom = 4.5
    mixing = (freedom - 2) / rng.chisquare(freedom, (shape[0], 1))
    return rng.standard_normal(shape) * np.sqrt(mixing)


def _lognormal(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    growth = math.exp(0.7**2)
    return (rng.lognormal(0.0, 0.7, shape) - math.sqrt(growth)) / math.sqrt(growth * (growth - 1))


_DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "student": _student,
    "lognormal": _lognormal,
}


def paper_experiment(
    outliers: str = "constant",
    *,
    n: int = 100,
    d: int = 200,
    n_outliers: int = 3,
    size: float | None = None,
    as_printed: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """One sample from the experiments of Minsker and Wang: Gaussian rows, a few with Vⱼ added.

    Parameters
    ----------
    outliers : {"constant", "spherical", "erasing", "orthogonal", "parallel"}
        Vⱼ is (size, …, size); N(0, size²·I); size·Zⱼ; or N(0, size²) along one direction that is
        orthogonal or parallel to the sample's first principal component.
    n, d, n_outliers : int
        The numbers of samples, features and corrupted samples.
    size : float, optional
        By default 10, 10, −50, 60 and 60.
    as_printed : bool
        Use Σ = diag(10, 1, 0.1, …) and constant outliers of 100, as the paper prints them. The
        default, diag(10, 1, 0.01, …) and 10, is the set-up that gives the paper's results.
    seed : int
        The same seed gives the same sample.

    Returns
    -------
    xarray.Dataset
        ``data`` (time, feature), the true ``covariance`` and ``is_outlier`` (time).
    """
    check_choice("outliers", outliers, _PAPER_OUTLIERS)
    _check_shape(n, d)
    check_integer("n_outliers", n_outliers, 0)
    if n_outliers > n:
        raise ValueError(f"n_outliers must be at most n = {n}, not {n_outliers}.")
    rng = np.random.default_rng(seed)
    variances = _spiked(d, 0.1 if as_printed else 0.01)
    data = rng.standard_normal((n, d)) * np.sqrt(variances)
    bad = rng.choice(n, n_outliers, replace=False)
    shifts, default_size = _PAPER_OUTLIERS[outliers]
    if size is None:
        size = 100.0 if as_printed and outliers == "constant" else default_size
    data[bad] += shifts(rng, data, bad, size)
    return _labelled(data, np.diag(variances), bad)


def scenario(
    n: int,
    d: int,
    *,
    spectrum: str = "factors",
    distribution: str = "gaussian",
    outliers: str = "cluster",
    fraction: float = 0.0,
    distance: float = 30.0,
    seed: int = 0,
) -> xr.Dataset:
    """A sample whose covariance Σ has random eigenvectors, with heavy tails or outliers to order.

    Parameters
    ----------
    n, d : int
        The numbers of samples and features.
    spectrum : {"factors", "spiked", "decaying", "flat"}
        Σ's eigenvalues: (0.3d, 0.06d, 0.04d, 0.6, …); (10, 1, 0.01, …); 1/k; or all 1.
    distribution : {"gaussian", "student", "lognormal"}
        Gaussian; multivariate t with 4.5 degrees of freedom; or independent log-normal (σ = 0.7)
        scores along Σ's eigenvectors. Each has covariance Σ.
    outliers : {"cluster", "noise"}
        The corrupted samples share one shift in a random direction, or each get spherical noise.
    fraction : float
        The share of samples that is corrupted.
    distance : float
        The length of the shift, or the noise's root-mean-square length, in units of √(tr Σ).
    seed : int
        The same seed gives the same sample.

    Returns
    -------
    xarray.Dataset
        ``data`` (time, feature), the true ``covariance`` and ``is_outlier`` (time).

    Examples
    --------
    >>> int(scenario(100, 20, fraction=0.05).is_outlier.sum())
    5
    """
    _check_shape(n, d)
    check_choice("spectrum", spectrum, _SPECTRA)
    check_choice("distribution", distribution, _DISTRIBUTIONS)
    check_choice("outliers", outliers, ("cluster", "noise"))
    if not (is_number(fraction) and 0 <= fraction <= 1):
        raise ValueError(f"fraction must be between 0 and 1, not {fraction!r}.")
    rng = np.random.default_rng(seed)
    variances = _SPECTRA[spectrum](d)
    loadings = np.linalg.qr(rng.standard_normal((d, d)))[0] * np.sqrt(variances)
    data = _DISTRIBUTIONS[distribution](rng, (n, d)) @ loadings.T
    bad = rng.choice(n, round(fraction * n), replace=False)
    if outliers == "cluster":
        shifts = _unit(rng.standard_normal(d))
    else:
        shifts = rng.standard_normal((bad.size, d)) / math.sqrt(d)
    data[bad] += distance * math.sqrt(variances.sum()) * shifts
    return _labelled(data, loadings @ loadings.T, bad)


def _check_shape(n: int, d: int) -> None:
    check_integer("n", n, 2)
    check_integer("d", d, 1)


def _labelled(data: Array, covariance: Array, bad: Array) -> xr.Dataset:
    times, features = np.arange(data.shape[0]), np.arange(data.shape[1])
    return xr.Dataset(
        {
            "data": (("time", "feature"), data),
            "covariance": (("feature", "feature_2"), covariance),
            "is_outlier": ("time", np.isin(times, bad)),
        },
        coords={"time": times, "feature": features, "feature_2": features},
    )
