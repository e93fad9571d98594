"""What cannot be fitted, and the messages that say why."""

from typing import Protocol

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks
from .samples import Samples
from .scanning import Scan

# The objective holds fourth powers of the data, which must fit in a float64.
_LARGEST_VALUE = 1e60
# The same powers must not underflow.
_SMALLEST_RANGE = 1e-60
# With fewer, one sample has over 95% of the weight.
_FEWEST_EFFECTIVE_SAMPLES = 1.1


class TooLittleData(ValueError):
    """The matrix is well formed, but has too few values for an estimate."""


class Names(Protocol):
    """Describes rows and columns in the user's terms, for messages."""

    def sample(self, row: int) -> str: ...

    def feature(self, column: int) -> str: ...


def check_samples(rows: Array, kind: str) -> None:
    if rows.sum() < 2:
        raise TooLittleData(
            f"Too few samples: a covariance needs at least 2, and of {rows.size:,} there are "
            f"{rows.sum()} {kind}."
        )


def check_effective_count(samples: Samples) -> None:
    if samples.effective_count < _FEWEST_EFFECTIVE_SAMPLES:
        raise TooLittleData(
            f"One sample has {samples.shares.max():.1%} of the weight, which leaves nothing to "
            "compare it with. Use a longer halflife, or a more even sample_weight."
        )


def check_ranges(ranges: Array) -> None:
    if ranges.size and ranges.max() < _SMALLEST_RANGE:
        raise ValueError(
            f"No feature varies by more than {ranges.max():.3g}, and below {_SMALLEST_RANGE:g} "
            "the arithmetic underflows. Multiply the data by a large constant."
        )


def check_weights(weights: Array, present: Array, names: Names) -> None:
    if (bad := present & ~(np.isfinite(weights) & (weights >= 0))).any():
        column = int(bad.argmax())
        raise ValueError(
            f"weights must be finite and at least 0 wherever there is data, but {bad.sum():,} are "
            f"not. The first is {weights[column]} at {names.feature(column)}."
        )


def check_magnitudes(data: Blocks, scan: Scan, weights: Array, names: Names) -> None:
    limits = _LARGEST_VALUE / np.fmax(weights, 1.0)
    if not (np.fmax(-scan.lowest, scan.highest) > limits).any():
        return
    counts = data.gather(0, lambda block, most: (np.abs(block) > most).sum(axis=1), (), (limits,))
    row = int(np.argmax(counts > 0))
    values = data.take(np.array([row]))[0]
    column = int(np.argmax(np.abs(values) > limits))
    raise ValueError(
        f"{counts.sum():,} values are infinite or beyond ±{_LARGEST_VALUE:g}. The first is "
        f"{values[column]:g} at {names.sample(row)}, {names.feature(column)}. Replace them by NaN, "
        f"as with data.where(abs(data) < {_LARGEST_VALUE:g}), or rescale the data."
    )


def describe_gaps(data: Blocks, lacking: Array, wanted: Array, names: Names) -> str:
    """`lacking` counts each row's gaps in the `wanted` columns."""
    row = int(np.argmax(lacking > 0))
    column = int(np.argmax(np.isnan(data.take(np.array([row]))[0]) & wanted))
    return (
        f"{lacking.sum():,} values are missing (NaN) in {np.count_nonzero(lacking):,} of "
        f"{lacking.size:,} samples, the first at {names.sample(row)}, {names.feature(column)}."
    )
