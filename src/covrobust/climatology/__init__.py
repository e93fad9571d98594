"""Each feature's seasonal mean, unmoved by wild values, and the checked record that it leads to."""

from .api import robust_climatology
from .record import clean_record

__all__ = ["clean_record", "robust_climatology"]
