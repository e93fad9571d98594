"""Empirical orthogonal functions: the entry point, its result, and the result's plots."""

from ..plotting.eofs import EOFPlots
from .api import robust_eofs
from .result import EOFs

__all__ = ["EOFPlots", "EOFs", "robust_eofs"]
