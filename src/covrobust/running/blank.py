"""What stands in for a window or batch member that has too little data."""

from .._support import Array, CovrobustWarning
from ..estimation.report import Fit, blank_fields
from ..estimation.settings import Settings


def blank_fit(shape: tuple[int, int], weights: Array, settings: Settings, cause: str) -> Fit:
    note = f"There is too little data, so the estimate is NaN. {cause}"
    return Fit(blank_fields(shape[0], weights, settings), [CovrobustWarning(note)])
