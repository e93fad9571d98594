"""The plots of an estimate, reached through ``result.plot``."""

from .plotting.estimate import Plots

__all__ = ["Plots"]
