"""The estimator in scikit-learn's form."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._support import Array, require
from .api import estimate_covariance
from .estimation.settings import Options
from .result import CovarianceEstimate

require("sklearn", "sklearn", "covrobust.sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.covariance import EmpiricalCovariance  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["RobustCovariance"]


class _EstimateOptions(Options, BaseEstimator):
    """The options and the fit that the scikit-learn and skfolio estimators share."""

    def _estimate(self, X: ArrayLike) -> CovarianceEstimate:
        samples = validate_data(self, X, ensure_all_finite="allow-nan", ensure_min_samples=2)
        if isinstance(X, pd.DataFrame):
            samples = pd.DataFrame(samples, X.index, X.columns)
        self.estimate_ = estimate_covariance(samples, **self.get_params(deep=False))
        self.location_ = self.estimate_.location.values
        return self.estimate_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


class RobustCovariance(_EstimateOptions, EmpiricalCovariance):
    """`covrobust.estimate_covariance` as a scikit-learn covariance estimator.

    Parameters
    ----------
    model, lambda1, lambda2, solver, refit, standardize, missing, seed
        As for `covrobust.estimate_covariance`.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimate and its inverse.
    location_ : ndarray of shape (n_features,)
        The robust mean.
    support_ : ndarray of shape (n_samples,)
        True for the samples in the final solve.
    estimate_ : CovarianceEstimate
        The full result.

    Examples
    --------
    >>> from covrobust import simulate
    >>> from covrobust.sklearn import RobustCovariance
    >>> X = simulate.scenario(200, 10, fraction=0.05)["data"].values
    >>> int(RobustCovariance().fit(X).support_.sum())
    190
    """

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit to `X`, whose rows are samples. `y` is ignored."""
        estimate = self._estimate(X)
        self.covariance_ = estimate.covariance.values
        self.precision_ = estimate.precision.values
        self.support_ = estimate.outlier_score.notnull().values
        if estimate.diagnostics.n_set_aside:
            self.support_ &= ~estimate.is_outlier.values
        return self

    def get_precision(self) -> Array:
        """The inverse of the covariance."""
        check_is_fitted(self)
        return self.precision_

    def mahalanobis(self, X: ArrayLike) -> Array:
        """The squared Mahalanobis distance of each row of `X`."""
        check_is_fitted(self)
        samples = validate_data(self, X, reset=False, ensure_all_finite="allow-nan")
        return self.estimate_.mahalanobis(samples).values

    def score(self, X_test: ArrayLike, y: object = None) -> float:
        """The mean Gaussian log-likelihood of the rows, over the varying features each one has."""
        distances = self.mahalanobis(X_test)
        samples = validate_data(self, X_test, reset=False, ensure_all_finite="allow-nan")
        seen = ~np.isnan(samples) & (np.diag(self.covariance_) > 0)
        patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
        volumes = [
            np.linalg.slogdet(2 * np.pi * self.covariance_[np.ix_(p, p)])[1] for p in patterns
        ]
        return -float(np.nanmean(distances + np.array(volumes)[pattern_of.ravel()])) / 2
