"""The plots of an estimate, reached through ``result.plot``, and that of a checked record."""

from .plotting.estimate import Plots
from .plotting.record import record

__all__ = ["Plots", "record"]
