"""The second stage: finding what is wrong in the data."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...linalg.blocks import Blocks, MemoryBlocks
from ...linalg.span import FeatureSpace, coordinates_for
from ...solvers.running import needs_features
from ..settings import Settings
from .rows import outlier_scores


@dataclass(frozen=True, eq=False)
class Screened:
    data: Blocks
    space: FeatureSpace
    scores: Array
    kept: Array


def screen(
    data: Blocks,
    settings: Settings,
    missing_share: Array,
    gap_covariance: Array | None = None,
    scores: Array | None = None,
) -> Screened:
    """Score the rows of a matrix without gaps, unless `scores` are given."""
    whole = needs_features(settings.solver)
    space = coordinates_for(MemoryBlocks(data.load(), axis=0) if whole else data)
    if scores is None:
        floor = gap_covariance if gap_covariance is not None and gap_covariance.ndim == 2 else None
        scores = outlier_scores(space.points, data.shape[1], settings.seed, missing_share, floor)
    return Screened(data, space, scores, (scores <= 1) | (not settings.refit))
