"""The name under which releases up to 0.2 pickled an estimate."""

from .results.estimate import CovarianceEstimate, _from_dataset, load

__all__ = ["CovarianceEstimate", "_from_dataset", "load"]
