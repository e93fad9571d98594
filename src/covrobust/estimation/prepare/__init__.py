"""The part of the data that can be fitted, and the centre and the units in which that is done."""

from dataclasses import dataclass

from ..._support import Array
from ...linalg.blocks import Blocks, MemoryBlocks
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS
from ..settings import Settings
from .cleaning import Cleaned
from .samples import Samples
from .scaling import measure_scales


@dataclass(frozen=True, eq=False)
class Prepared:
    """The rows with any trust, as `given`. The `samples`' weights include that trust.

    The fit works on (given − `median`) · `weights` / `unit`. So weights apply after standardising,
    which would otherwise undo them.
    """

    given: Blocks
    samples: Samples
    median: Array
    weights: Array
    unit: Array

    @property
    def centre(self) -> Array:
        return self.median * self.weights

    @property
    def factor(self) -> Array:
        return self.weights / self.unit


def prepare(cleaned: Cleaned, given: Blocks, trust: Array, settings: Settings) -> Prepared:
    """`given` is the cleaned data, with gaps for the values that are doubted."""
    data, samples = given.select(trust > 0, 0), cleaned.samples.trusted(trust)
    if data.axis == 0 and data.shape[0] <= MOST_SAMPLES_FOR_ALL_PAIRS:
        data = MemoryBlocks(data.load(), axis=0)
    median, unit = measure_scales(data, cleaned.bounds, samples, trust[trust > 0], settings)
    return Prepared(data, samples, median, cleaned.weights[cleaned.varying], unit)
