"""Spotting a missing-data code, such as −999 or 1e20, that was never decoded to NaN."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks

_COMMON_CODES = (
    99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535,
    1e15, 1e20, 1e30, 1e35, 1e36, 9.97e36, 9.96921e36, 3.4028235e38,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class FillValue:
    value: float
    rows: Array


def find_fill_values(data: Blocks, lowest: Array, highest: Array) -> list[FillValue]:
    """The data's extremes, where they recur exactly and stand apart from all other values."""
    found = []
    for extremes, value in ((lowest, np.nanmin(lowest)), (highest, np.nanmax(highest))):
        common = np.isclose(abs(value), _COMMON_CODES, rtol=1e-6, atol=0).any()
        if value == 0 or not (common or np.count_nonzero(extremes == value) > 1):
            continue
        holders, lows, highs = zip(
            *data.map(lambda block, value=value: _split_off(block, value)), strict=True
        )
        rows = np.concatenate(holders) if data.axis == 0 else np.any(holders, axis=0)
        low, high = min(lows), max(highs)
        gap = max(low - value, value - high)
        if rows.sum() > 1 and high > low and gap > (high - low) * (0.5 if common else 10):
            found.append(FillValue(float(value), rows))
    return found


def _split_off(block: Array, value: float) -> tuple[Array, float, float]:
    """Which rows hold `value`, and the range of all other values."""
    holds = block == value
    others = ~holds & ~np.isnan(block)
    low, high = block.min(where=others, initial=np.inf), block.max(where=others, initial=-np.inf)
    return holds.any(axis=1), low, high
