"""The range that filled values must keep to."""

from typing import Any

import numpy as np
import xarray as xr

from .._support import is_number, warn_caller

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-np.inf, np.inf)
# That this many values have no negative among them is no accident, even on a day of rising prices.
_TELLING_COUNT = 100


def checked_bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return UNBOUNDED
    if isinstance(bounds, tuple | list | np.ndarray) and np.iterable(bounds) and len(bounds) == 2:
        low, high = (end if x is None else x for x, end in zip(bounds, UNBOUNDED, strict=True))
        plain = all(
            is_number(x) or (isinstance(x, float) and x == end)
            for x, end in zip((low, high), UNBOUNDED, strict=True)
        )
        if plain and low <= high:
            return float(low), float(high)
    raise ValueError(
        "bounds must be the lowest and the highest value, each a plain number or None, as in "
        f"bounds=(0, None), not {bounds!r}."
    )


def count_new_negatives(x: xr.DataArray, patch: xr.DataArray) -> int:
    """Of the replacements, if `x` has no negative value. Lazy data is not computed to find out."""
    if x.chunks is not None or not (count := np.count_nonzero(patch.values < 0)):
        return 0
    kept = x.values[np.isnan(patch.values)]
    return 0 if (kept < 0).any() or np.count_nonzero(kept >= 0) < _TELLING_COUNT else int(count)


def hint_at_bounds(negatives: int) -> None:
    if negatives:
        warn_caller(
            f"{negatives:,} filled values are negative, and none of the data's own is. If it "
            "cannot be negative, pass bounds=(0, None). If it can, bounds=(None, None) says so."
        )
