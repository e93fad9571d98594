"""Each feature's seasonal mean, unmoved by wild values."""

from .api import robust_climatology

__all__ = ["robust_climatology"]
