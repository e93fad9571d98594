"""The estimator in scikit-learn's form."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._support import Array, require
from .api import estimate_covariance
from .estimation.settings import Options
from .labelled.layout import Layout
from .labelled.reading.inputs import read_input
from .labelled.reading.sample_weights import matched_weights
from .labelled.time.dates import is_dated
from .linalg.conditional import rows_by_pattern
from .result import CovarianceEstimate

require("sklearn", "sklearn", "covrobust.sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.covariance import EmpiricalCovariance  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["RobustCovariance"]


class _EstimateOptions(Options, BaseEstimator):
    """The options and the fit that the scikit-learn and skfolio estimators share."""

    def _validated(self, X: ArrayLike, reset: bool = True, fewest: int = 2) -> Any:
        """`X` as numbers, with its labels if it has any."""
        values = validate_data(
            self, X, reset=reset, ensure_all_finite="allow-nan", ensure_min_samples=fewest
        )
        return pd.DataFrame(values, X.index, X.columns) if isinstance(X, pd.DataFrame) else values

    def _estimate(self, samples: Any, sample_weight: Array | None) -> CovarianceEstimate:
        options = self.get_params(deep=False)
        return estimate_covariance(samples, sample_weight=sample_weight, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


def _row_weights(sample_weight: Any, samples: Any) -> Array | None:
    """By position, as scikit-learn has it, unless both the weights and the rows have dates."""
    if sample_weight is None:
        return None
    sides = (sample_weight, samples)
    if not all(isinstance(s, pd.Series | pd.DataFrame) and is_dated(s.index) for s in sides):
        sample_weight = np.asarray(sample_weight)
    array, sample, _ = read_input(samples, None, ())
    return matched_weights(sample_weight, Layout.of(array, sample, ()))[0].copy()


class RobustCovariance(_EstimateOptions, EmpiricalCovariance):
    """`covrobust.estimate_covariance` as a scikit-learn covariance estimator.

    Parameters
    ----------
    model, lambda1, lambda2, solver, refit, residual, cells, standardize, missing, min_periods
        As for `covrobust.estimate_covariance`.
    halflife, seed
        Likewise. A duration needs a DataFrame indexed by dates.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimate and its inverse, formed when they are first used.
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

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to `X`, whose rows are samples, each with its `sample_weight`. `y` is ignored."""
        samples = self._validated(X)
        self.estimate_ = estimate = self._estimate(samples, _row_weights(sample_weight, samples))
        for name in ("covariance_", "precision_"):
            self.__dict__.pop(name, None)
        self.location_ = estimate.location.values
        self.support_ = estimate.outlier_score.notnull().values
        if estimate.diagnostics.n_set_aside:
            self.support_ &= ~estimate.is_outlier.values
        return self

    @cached_property
    def covariance_(self) -> Array:
        check_is_fitted(self)
        return self.estimate_.covariance.values

    @cached_property
    def precision_(self) -> Array:
        check_is_fitted(self)
        return self.estimate_.precision.values

    def get_precision(self) -> Array:
        """The inverse of the covariance."""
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
        model = self.estimate_._members[0]
        seen = ~np.isnan(samples) & (model.noise > 0)
        for alike in rows_by_pattern(seen):
            features = seen[alike[0]]
            volume = model.log_determinant_of(features) + np.log(2 * np.pi) * features.sum()
            distances[alike] += volume
        return -float(np.nanmean(distances)) / 2
