"""The estimator in skfolio's form."""

from typing import Any, Self

from numpy.typing import ArrayLike

from ._support import require

require("skfolio", "skfolio", "covrobust.skfolio")

from skfolio.moments import BaseCovariance  # noqa: E402

from .sklearn import _EstimateOptions  # noqa: E402

__all__ = ["RobustCovariance"]


class RobustCovariance(_EstimateOptions, BaseCovariance):
    """`covrobust.estimate_covariance` as an skfolio covariance estimator.

    Parameters
    ----------
    model, lambda1, lambda2, solver, refit, standardize, missing, seed
        As for `covrobust.estimate_covariance`.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The estimate.
    location_ : ndarray of shape (n_assets,)
        The robust mean.
    estimate_ : CovarianceEstimate
        The full result.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> from skfolio.prior import EmpiricalPrior
    >>> from covrobust.skfolio import RobustCovariance
    >>> model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=RobustCovariance()))
    """

    # BaseCovariance reads these. The estimate is positive definite, so it needs no repair.
    assume_centered = False
    nearest = False

    def fit(self, X: ArrayLike, y: object = None, **fit_params: Any) -> Self:
        """Fit to the returns `X`, whose rows are dates. `y` is ignored."""
        if any(value is not None for value in fit_params.values()):
            raise TypeError(f"RobustCovariance.fit does not support {', '.join(fit_params)}.")
        self._set_covariance(self._estimate(X).covariance.values)
        return self
