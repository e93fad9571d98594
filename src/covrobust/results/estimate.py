"""The name under which release 0.3 pickled an estimate."""

from ..result import CovarianceEstimate, _from_dataset

__all__ = ["CovarianceEstimate", "_from_dataset"]
