"""Empirical orthogonal functions: the entry point, its result, and the result's plots."""

from .api import robust_eofs
from .plots import EOFPlots
from .result import EOFs

__all__ = ["EOFPlots", "EOFs", "robust_eofs"]
