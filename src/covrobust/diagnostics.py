"""The name under which releases up to 0.2 pickled the diagnostics."""

from .results.diagnostics import Diagnostics

__all__ = ["Diagnostics"]
