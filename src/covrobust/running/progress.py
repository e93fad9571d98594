"""The name under which `forecasting` imports the progress bars."""

from .._progress import show_progress, steps

__all__ = ["show_progress", "steps"]
